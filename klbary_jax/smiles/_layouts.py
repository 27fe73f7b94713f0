"""The roles of a table's columns, choosing an asset and a maturity, and tables with one quote a row."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._tables import DATE_NAMES, EXPIRY_NAMES, cells, find_label, tidy

ROLES = {
    "date": DATE_NAMES,
    "asset": ("secid", "id", "ticker", "symbol", "asset", "underlying", "pair", "permno"),
    "days": ("days", "tenor", "maturity", "dte", "ttm", "days to expiry", "days to maturity"),
    "expiry": EXPIRY_NAMES,
    "vol": ("impl volatility", "implied volatility", "implied vol", "impl vol", "iv", "vol", "volatility", "sigma"),
    "delta": ("delta",),
    "moneyness": ("moneyness", "mnes"),
    "side": ("cp flag", "cp", "call put", "put call", "option type", "type"),
}


def find_roles(names: list[str], columns: Mapping[str, str]) -> dict[str, str]:
    named = lambda role: tidy(columns[role]) if tidy(columns[role]) in names else None
    found = {role: named(role) if role in columns else find_label(names, aliases) for role, aliases in ROLES.items()}
    return {role: name for role, name in found.items() if name is not None}


class Quotes(NamedTuple):
    rows: np.ndarray  # each quote's row in the table
    points: np.ndarray  # a put's delta is negative
    vols: np.ndarray
    axis: str


def choose_asset(available: list[str], asset: Any) -> str:
    shown = ", ".join(name.upper() for name in available[:12]) + (", ..." if len(available) > 12 else "")
    if asset is None and len(available) > 1:
        raise ValueError(f"The table has several assets ({shown}). Choose one with `asset=`.")
    if asset is None:
        return available[0]
    plain = lambda name: re.sub(r"^0+|\.0+$|[/ ]", "", tidy(name))
    for name in available:
        if plain(name) == plain(asset):
            return name
    raise ValueError(f"`asset` {asset!r} is not in the table, which has {shown}.")


def choose_days(available: list[float], days: Any, notes: list[str]) -> float:
    shown = ", ".join(f"{value:.4g}" for value in available[:20])
    if days is None:
        if len(available) > 1:
            raise ValueError(f"The table has several maturities ({shown} days). Choose one with `days=`.")
        return available[0]
    try:
        wanted = cells.maturity(days)
    except ValueError:
        raise ValueError(f"`days` must be a number of days or a tenor such as '2M', not {days!r}.") from None
    nearest = min(available, key=lambda value: abs(value - wanted))
    if not abs(nearest - wanted) <= 0.04 * wanted:
        raise ValueError(f"No maturity is near `days` = {days}; the table has {shown} days.")
    if nearest != wanted:
        notes.append(f"Took the maturity of {nearest:.4g} days for {days} (`days=`).")
    return nearest


def choose_expiries(dates: np.ndarray, expiries: np.ndarray, days: Any, notes: list[str]) -> np.ndarray:
    """The rows of a chain to keep: on each date, those of the expiry that is nearest to `days`, if it is near."""
    maturities = (expiries - dates) / np.timedelta64(1, "D")
    if not (known := maturities >= 0).any():
        raise ValueError("No quote has an expiry on or after its date.")
    if not known.all():
        notes.append(f"Dropped {np.sum(~known):,} rows with no expiry, or one that had passed.")
    span = lambda rows: " to ".join(f"{each:.0f}" for each in sorted({maturities[rows].min(), maturities[rows].max()}))
    by_date = lambda values: pd.Series(np.where(known, values, np.nan)).groupby(dates)
    if days is None and by_date(maturities).nunique().max() == 1:
        notes.append(f"Each date has one expiry, {span(known)} days away (`days=`).")
        return known
    choose_days(list(np.unique(maturities[known])), days, [])
    wanted = cells.maturity(days)
    gaps = np.abs(maturities - wanted - 1e-6)  # of two that are as near, the later
    kept = (gaps == by_date(gaps).transform("min").to_numpy()) & (gaps <= 0.04 * wanted + 1e-5)
    lacking = np.unique(dates[known]).size - np.unique(dates[kept]).size
    notes.append(
        f"Took the expiries {span(kept)} days away for {days} (`days=`)"
        + (f", and dropped {lacking:,} dates that have none within 4%." if lacking else ".")
    )
    return kept


def in_units(points: np.ndarray, axis: str, notes: list[str]) -> np.ndarray:
    if np.nanmax(np.abs(points), initial=0) > (1 if axis == "delta" else 10):
        notes.append(f"Divided the {axis} values by 100.")
        return points / 100
    return points


def one_quote_a_row(table: pd.DataFrame, roles: dict[str, str], axis: str | None, notes: list[str]) -> Quotes:
    axis = axis or ("delta" if "delta" in roles else "moneyness")
    if axis not in roles:
        raise ValueError(f"The table has no {axis} column. Name it with `columns=`, such as {{'{axis}': 'name'}}.")
    points = in_units(cells.numbers(table[roles[axis]]), axis, notes)
    if axis == "delta" and "side" in roles:
        sides = cells.labels(table[roles["side"]])
        points = np.where(sides.isin(["p", "put", "puts"]), -np.abs(points), points)
    return Quotes(np.arange(len(table)), points, cells.numbers(table[roles["vol"]]), axis)

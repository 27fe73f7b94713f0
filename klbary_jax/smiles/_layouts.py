"""The roles of a table's columns, choosing an asset and a maturity, and tables with one quote a row."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._tables import DATE_NAMES, cells, find_label, tidy

ROLES = {
    "date": DATE_NAMES,
    "asset": ("secid", "id", "ticker", "symbol", "asset", "underlying", "pair", "permno"),
    "days": ("days", "tenor", "maturity", "dte", "ttm", "days to expiry", "days to maturity"),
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

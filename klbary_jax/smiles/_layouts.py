"""Recognising a table's layout, and turning each into one list of quotes."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._tables import cells, tidy

ROLES = {
    "date": ("date", "dates", "quote date", "trade date", "as of", "as of date", "timestamp", "datetime", "datum"),
    "asset": ("secid", "id", "ticker", "symbol", "asset", "underlying", "pair", "permno"),
    "days": ("days", "tenor", "maturity", "dte", "ttm", "days to expiry", "days to maturity"),
    "vol": ("impl volatility", "implied volatility", "implied vol", "impl vol", "iv", "vol", "volatility", "sigma"),
    "delta": ("delta",),
    "moneyness": ("moneyness", "mnes"),
    "side": ("cp flag", "cp", "call put", "put call", "option type", "type"),
}


def find_roles(names: list[str], columns: Mapping[str, str]) -> dict[str, str]:
    key = lambda name: re.sub(r"\(.*\)|\[.*\]|[^\w]", "", name)
    present, found = {key(name): name for name in reversed(names)}, {}
    for role, aliases in ROLES.items():
        if role in columns:
            matches = [name for name in names if name == tidy(columns[role])]
        else:
            matches = [present[key(alias)] for alias in aliases if key(alias) in present]
        if matches:
            found[role] = matches[0]
    return found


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
    plain = lambda name: re.sub(r"^0+|\.0+$|/", "", tidy(name))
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


def _in_units(points: np.ndarray, axis: str, notes: list[str]) -> np.ndarray:
    if np.nanmax(np.abs(points), initial=0) > (1 if axis == "delta" else 10):
        notes.append(f"Divided the {axis} values by 100.")
        return points / 100
    return points


def one_quote_a_row(table: pd.DataFrame, roles: dict[str, str], axis: str | None, notes: list[str]) -> Quotes:
    axis = axis or ("delta" if "delta" in roles else "moneyness")
    if axis not in roles:
        raise ValueError(f"The table has no {axis} column. Name it with `columns=`, such as {{'{axis}': 'name'}}.")
    points = _in_units(cells.numbers(table[roles[axis]]), axis, notes)
    if axis == "delta" and "side" in roles:
        sides = cells.labels(table[roles["side"]])
        points = np.where(sides.isin(["p", "put", "puts"]), -np.abs(points), points)
    return Quotes(np.arange(len(table)), points, cells.numbers(table[roles["vol"]]), axis)


_POINT = re.compile(r"(?P<before>[a-z]*) ?(?P<number>-?\d*[.,]?\d+(?:e[+-]?\d+)?) ?%? ?(?P<after>[a-z ]*)")
_WORDS = {"", "d", "delta", "c", "dc", "call", "p", "dp", "put", "iv", "vol", "x", "m", "k", "dcall", "dput"}


def one_smile_a_row(table: pd.DataFrame, roles: dict[str, str], axis: str | None, notes: list[str]) -> Quotes | None:
    found = {}
    for name in table.columns:
        match = _POINT.fullmatch(name)
        words = {match["before"], match["after"].replace(" ", "")} if match else set()
        if match and words <= _WORDS and match["after"] != "m":
            found[name] = cells.number(match["number"]) * (
                -1 if words & {"p", "dp", "put", "dput"} and match["number"][0] != "-" else 1
            )
    if not found:
        return None
    points = np.array(list(found.values()))
    if axis is None:
        scaled = points / (100 if np.abs(points).max() > 3 else 1)
        axis = "moneyness" if scaled.max() >= 1 else "delta"
        notes.append(f"Read the column names as {axis} (`axis=`).")
    points, names = _in_units(points, axis, notes), list(found)
    if "atm" in table.columns:
        points, names = np.append(points, 0.5 if axis == "delta" else 1.0), [*names, "atm"]
    if ignored := [name for name in table.columns if name not in (*names, *roles.values())]:
        notes.append(f"Ignored the columns {ignored[:12]}, which name no delta or moneyness.")
    return _stacked(points, [cells.numbers(table[name]) for name in names], axis)


def _stacked(points: np.ndarray, columns: list[np.ndarray], axis: str) -> Quotes:
    count = len(columns[0])
    return Quotes(np.tile(np.arange(count), len(points)), np.repeat(points, count), np.concatenate(columns), axis)


_TICKER = re.compile(rf"(?P<asset>[a-z]{{6}})(?:v|(?P<delta>\d\d)(?P<kind>[rb]))(?P<tenor>{cells.TENOR})(?: .*)?")
_KINDS = {"rr": "r", "riskreversal": "r", "bf": "b", "fly": "b", "butterfly": "b"}


def _fx_column(name: str) -> tuple[str, float, str, int] | None:
    """The asset, days (0 if unstated), kind and delta that a column's name gives."""
    if match := _TICKER.fullmatch(name):
        return (match["asset"], cells.maturity(match["tenor"]), match["kind"] or "atm", int(match["delta"] or 50))
    tenor = re.search(rf"(?<!\d){cells.TENOR}(?![a-z])", name)
    rest = re.sub(r"vol|delta|[^a-z\d]", "", name.replace(tenor[0], "") if tenor else name)
    days = cells.maturity(tenor[0]) if tenor else 0.0
    if rest == "atm":
        return "", days, "atm", 50
    match = re.fullmatch(r"(\d*)d?([a-z]+?)(\d*)d?", rest)
    if match and match[2] in _KINDS and (match[1] or match[3]):
        return "", days, _KINDS[match[2]], int(match[1] or match[3])
    return None


def fx_columns(table: pd.DataFrame) -> dict[str, tuple[str, float, str, int]]:
    found = {name: parsed for name in table.columns if (parsed := _fx_column(name))}
    return found if any(kind != "atm" for _, _, kind, _ in found.values()) else {}


def fx_quotes(table: pd.DataFrame, found: dict[str, tuple[str, float, str, int]], notes: list[str]) -> Quotes:
    columns = {(kind, delta): cells.numbers(table[name]) for name, (_, _, kind, delta) in found.items()}
    if ("atm", 50) not in columns:
        raise ValueError(
            "The table has risk reversals or butterflies, but no at-the-money volatility at this maturity."
        )
    points, vols = [0.5], [np.where(columns["atm", 50] > 0, columns["atm", 50], np.nan)]
    for delta in sorted({delta for kind, delta in columns if kind != "atm"}):
        if ("r", delta) not in columns or ("b", delta) not in columns:
            notes.append(f"Dropped the {delta}-delta quotes, which need both a risk reversal and a butterfly.")
            continue
        points += [delta / 100, 1 - delta / 100]
        vols += [vols[0] + columns["b", delta] + side * columns["r", delta] / 2 for side in (1, -1)]
    notes.append("Used the usual approximation for FX: call = ATM + BF + RR/2 and put = ATM + BF - RR/2.")
    return _stacked(np.array(points), vols, "delta")

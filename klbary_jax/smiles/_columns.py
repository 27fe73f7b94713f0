"""Tables with one smile a row: a column for each point, or FX quotes of risk reversals and butterflies."""

import collections
from typing import Any

import numpy as np
import pandas as pd

from .._tables import cells
from ._layouts import Quotes, choose_asset, choose_days, in_units
from ._names import Parts

_USUAL_DELTA = 25.0
_USUAL_DAYS = {7, 10, 14, 21, 30, 45, 60, 90, 91, 120, 150, 180, 182, 270, 360, 365, 720, 730}

Named = dict[str, Parts]


def is_fx(named: Named) -> bool:
    return any(parts.kind in ("rr", "bf") for parts in named.values())


def quote_columns(named: Named) -> Named:
    """Those that belong to a smile. A stray name with a number in it is no asset's."""
    if is_fx(named):
        found = {name: parts for name, parts in named.items() if parts.kind != "vol"}
        stated = {parts[:2] for parts in found.values() if parts.kind == "atm"}
        plain = {name: parts for name, parts in named.items() if parts.kind == "vol" and parts.point is None}
        wanted = {parts[:2] for parts in found.values()} - stated
        atms = {name: parts for name, parts in plain.items() if parts[:2] in wanted or not stated}
        return {name: parts._replace(kind="atm") for name, parts in atms.items()} | found
    points = {name: parts for name, parts in named.items() if parts.point is not None and parts.kind == "vol"}
    counts = collections.Counter(parts.asset for parts in points.values())
    assets = {asset for asset, count in counts.items() if count > 1 or asset is None}
    said = {parts.asset for parts in points.values() if parts.says_vol} & assets
    assets = {None} if counts[None] > 1 else said or assets
    atms = {name: parts for name, parts in named.items() if parts.kind == "atm" and parts.asset in (None, *assets)}
    points = {name: parts for name, parts in points.items() if parts.asset in assets}
    return points and points | atms


def _select(named: Named, field: str, wanted: Any, notes: list[str]) -> Named:
    """Keep one asset or one maturity. Names that state none belong to it, if it is the only one."""
    stated = sorted({getattr(parts, field) for parts in named.values()} - {None})
    if not stated:
        return named
    chosen = choose_asset(stated, wanted) if field == "asset" else choose_days(stated, wanted, notes)
    kept = {name: parts for name, parts in named.items() if getattr(parts, field) == chosen}
    taken = {parts._replace(**{field: None}, says_vol=False) for parts in kept.values()}
    bare = {
        name: parts
        for name, parts in named.items()
        if getattr(parts, field) is None and parts._replace(says_vol=False) not in taken
    }
    if bare and len(stated) == 1:
        what = chosen.upper() if isinstance(chosen, str) else f"{chosen:.4g} days"
        notes.append(f"Took {list(bare)[:12]} to be for {what}, as the other columns are.")
        return kept | bare
    if bare:
        others = "assets" if field == "asset" else "maturities"
        notes.append(f"Ignored {list(bare)[:12]}, which could belong to any of several {others}.")
    return kept


def _values(table: pd.DataFrame, named: Named, keys: dict[str, Any], notes: list[str]) -> list[tuple[Any, np.ndarray]]:
    """Each quote's column. A bid and an ask give their mean, where there is no mid."""
    sides: dict[Any, dict[str | None, list[str]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for name, key in keys.items():
        sides[key][named[name].side].append(name)
    if any(None not in each for each in sides.values()):
        notes.append("Took the mean of bid and ask, or the one that is there, where there is no mid.")
    read = lambda name: cells.numbers(table[name])
    mids = [(key, read(name)) for key, each in sides.items() for name in each.get(None, ())]
    pairs = {
        key: [name for names in each.values() for name in names] for key, each in sides.items() if None not in each
    }
    return mids + [(key, np.mean(list(map(read, names)), axis=0)) for key, names in pairs.items()]


def _stacked(points: np.ndarray, columns: list[np.ndarray], axis: str) -> Quotes:
    count = len(columns[0])
    return Quotes(np.tile(np.arange(count), len(points)), np.repeat(points, count), np.concatenate(columns), axis)


def _fx_deltas(named: Named, notes: list[str]) -> dict[str, tuple[str, float]]:
    percent = lambda point: round(abs(point) * (100 if abs(point) < 1 else 1), 6)
    stated = lambda kind: {percent(each.point) for each in named.values() if each.kind == kind and each.point}
    keys = {}
    for name, parts in named.items():
        if parts.kind == "atm" or parts.point:
            keys[name] = parts.kind, 50.0 if parts.kind == "atm" else percent(parts.point)
            continue
        unmatched = stated("bf" if parts.kind == "rr" else "rr") - stated(parts.kind)
        delta, why = (
            (unmatched.pop(), "as its partner is") if len(unmatched) == 1 else (_USUAL_DELTA, "the market's default")
        )
        notes.append(f"Took {name!r} to be at {delta:g} delta, {why}.")
        keys[name] = parts.kind, delta
    return keys


def _fx_quotes(table: pd.DataFrame, named: Named, notes: list[str]) -> Quotes:
    keys, columns = _fx_deltas(named, notes), {}
    for key, values in _values(table, named, keys, notes):
        if key in columns and not np.array_equal(columns[key], values, equal_nan=True):
            raise ValueError(
                f"The columns {[name for name in keys if keys[name] == key]} name the same quote. Remove one."
            )
        columns[key] = values
    if ("atm", 50) not in columns:
        raise ValueError(
            "The table has risk reversals or butterflies, but no at-the-money volatility at this maturity."
        )
    points, vols = [0.5], [np.where(columns["atm", 50] > 0, columns["atm", 50], np.nan)]
    for delta in sorted({delta for kind, delta in columns if kind != "atm"}):
        if ("rr", delta) not in columns or ("bf", delta) not in columns:
            notes.append(f"Dropped the {delta:g}-delta quotes, which need both a risk reversal and a butterfly.")
            continue
        points += [delta / 100, 1 - delta / 100]
        vols += [vols[0] + columns["bf", delta] + side * columns["rr", delta] / 2 for side in (1, -1)]
    notes.append("Used the usual approximation for FX: call = ATM + BF + RR/2 and put = ATM + BF - RR/2.")
    return _stacked(np.array(points), vols, "delta")


def _point_quotes(table: pd.DataFrame, named: Named, axis: str | None, notes: list[str]) -> Quotes:
    found = _values(
        table, named, {name: None if each.kind == "atm" else each.point for name, each in named.items()}, notes
    )
    points = np.array([np.nan if point is None else point for point, _ in found])
    if np.nanmin(points, initial=0) <= -100 and not np.any(points > 0):
        points = -points  # the hyphen was a separator
    if axis is None:
        said = {parts.axis for parts in named.values()} - {None}
        scaled = points / (100 if np.nanmax(np.abs(points), initial=0) > 3 else 1)
        reaches_one = np.nanmax(scaled, initial=0) >= 1
        if {30, 60} <= set(points) <= _USUAL_DAYS or {30, 90} <= set(points) <= _USUAL_DAYS:
            raise ValueError(f"The columns {list(named)[:12]} look like maturities. If they are points, pass `axis=`.")
        if said == {"moneyness", "delta"}:
            raise ValueError("Some column names give a delta and others a moneyness. Keep one kind.")
        axis = "moneyness" if reaches_one or said == {"moneyness"} else "delta"
        notes.append(f"Read the column names as {axis} (`axis=`).")
    points = np.nan_to_num(in_units(points, axis, notes), nan=0.5 if axis == "delta" else 1.0)
    return _stacked(points, [values for _, values in found], axis)


def one_smile_a_row(
    table: pd.DataFrame, named: Named, asset: Any, days: Any, axis: str | None, notes: list[str]
) -> Quotes:
    fx = is_fx(named)
    named = _select(_select(named, "asset", asset, notes), "days", days, notes)
    return _fx_quotes(table, named, notes) if fx else _point_quotes(table, named, axis, notes)

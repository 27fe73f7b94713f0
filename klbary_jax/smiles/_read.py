"""From a table of quotes to a history of smiles."""

import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .._tables import Header, cells, dated_rows, is_date, read_dates, read_table, tidy
from . import _layouts
from ._columns import is_fx, one_smile_a_row, quote_columns
from ._layouts import Quotes
from ._names import read_names

_MOST_POINTS = 200


class Smiles(NamedTuple):
    """A history of smiles at one maturity.

    Attributes:
        dates: Ascending.
        points: Ascending call deltas, or moneyness as strike over spot.
        vols: Decimal volatilities, dates by points; NaN where there is no quote.
        axis: `"delta"` or `"moneyness"`.
        notes: What was assumed, merged or dropped, with the argument that overrides each guess.
    """

    dates: np.ndarray
    points: np.ndarray
    vols: np.ndarray
    axis: str
    notes: tuple[str, ...]


def _select_rows(
    table: pd.DataFrame, roles: dict[str, str], asset: Any, days: Any, dayfirst: bool | None, notes: list[str]
) -> pd.DataFrame:
    """Drop empty rows and repeated headers, and keep one asset and one maturity."""
    table = dated_rows(table, roles["date"], notes)
    if "asset" in roles:
        names = cells.labels(table[roles["asset"]])
        table = table[names == _layouts.choose_asset(list(names.categories), asset)]
    column = roles.get("days", roles.get("expiry"))
    serial = lambda cell: "days" not in roles and re.fullmatch(r"\d{5}(\.0*)?", tidy(cell))  # a spreadsheet's date
    if column is not None and any(is_date(cell) or serial(cell) for cell in table[column].unique()[:20]):
        both = read_dates(pd.concat([table[roles["date"]].astype(object), table[column].astype(object)]), dayfirst, [])
        table = table[_layouts.choose_expiries(both[: len(table)], both[len(table) :], days, notes)]
    elif column is not None:
        maturities = cells.numbers(table[column], cells.maturity)
        if np.isnan(maturities).all():
            raise ValueError(f"The column {column!r} holds no maturities.")
        if np.isnan(maturities).any():
            notes.append(f"Dropped {np.isnan(maturities).sum():,} rows with no maturity.")
        table = table[
            maturities == _layouts.choose_days(list(np.unique(maturities[~np.isnan(maturities)])), days, notes)
        ]
    return table


def _quotes(
    table: pd.DataFrame, roles: dict[str, str], asset: Any, days: Any, axis: str | None, notes: list[str]
) -> Quotes:
    others = [name for name in table.columns if name not in roles.values() or name == roles.get("vol")]
    named = quote_columns(read_names(others))
    long = "vol" in roles and ("delta" in roles or "moneyness" in roles or not named)
    for name, value in (("asset", asset), ("days", days)):
        stated = not long and any(getattr(parts, name) is not None for parts in named.values())
        if value is not None and not stated and name not in roles and (name, "expiry" in roles) != ("days", True):
            notes.append(f"The table has no {name} column, so all of it was taken for {name} = {value} (`columns=`).")
    if long:
        return _layouts.one_quote_a_row(table, roles, axis, notes)
    unknown = [name for name in others if name not in named]
    advice = (
        f"Understood the columns {[*roles.values(), *named][:20]}, but not {unknown[:20]}. Say what they are with "
        "`columns=`, such as {'ATM': 'name'}, {'RR25 3M': 'name'}, {'90%': 'name'} or {'vol': 'name'}."
    )
    if not named:
        raise ValueError(f"No volatilities were found. {advice}")
    if is_fx(named) and len(kinds := {parts.kind for parts in named.values()}) < 3 and (unknown or "atm" not in kinds):
        raise ValueError(f"FX quotes need an at-the-money volatility, a risk reversal and a butterfly. {advice}")
    if unknown:
        notes.append(f"Ignored the columns {unknown[:12]}, which name no quote (`columns=`).")
    return one_smile_a_row(table, named, asset, days, axis, notes)


def _renamed(table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    """With tidy names, and with the names that `columns` gives to quotes."""
    names = [tidy(name) for name in table.columns]
    if absent := [name for name in columns.values() if tidy(name) not in names]:
        raise ValueError(f"`columns` names {absent[0]!r}, which is not among {names[:12]}.")
    quotes = {tidy(name): tidy(meaning) for meaning, name in columns.items() if meaning not in _layouts.ROLES}
    if unknown := set(quotes.values()) - set(read_names([*quotes.values()])):
        raise ValueError(
            f"`columns` takes {', '.join(_layouts.ROLES)}, or a quote such as ATM, RR25, 25P or 90%; "
            f"not {unknown.pop()!r}."
        )
    table = table.set_axis([quotes.get(name, name) for name in names], axis=1)
    if {"vol", "delta"} <= _layouts.find_roles(list(table.columns[table.columns.duplicated()]), {}).keys():
        raise ValueError(
            "The volatility and the delta each appear twice, as when calls and puts stand side by side. Put the puts' "
            "rows below the calls', with one column each for the date, the expiry, the delta and the volatility."
        )
    if table.columns.has_duplicates:
        raise ValueError(
            f"The column {table.columns[table.columns.duplicated()][0]!r} appears twice. Remove or rename one."
        )
    return table


def _in_decimals(vols: np.ndarray, percent: bool | None, notes: list[str]) -> np.ndarray:
    typical = np.median(vols)
    if percent is None:
        if 2 < typical < 3:
            raise ValueError(
                f"A typical volatility is {typical:.3g}, which could be in percent or not. Pass `percent=`."
            )
        percent = bool(typical >= 3)
        notes.append(f"Read the volatilities as {'percent' if percent else 'decimals'} (`percent=`).")
    if vols.max() > 30 * typical or vols.min() < typical / 30:
        odd = vols[np.argmax(np.abs(np.log(vols / typical)))]
        raise ValueError(
            f"A volatility of {odd:g} stands among others near {typical:.3g}. "
            "Put all of them in percent or all in decimals, or empty that cell."
        )
    return vols / 100 if percent else vols


def _merged(quotes: pd.DataFrame, duplicates: str | None, notes: list[str]) -> pd.DataFrame:
    """One volatility for each date and call delta."""
    groups = quotes.groupby(["date", "point"], sort=False)["vol"]
    clashes = (groups.max() - groups.min()).loc[lambda spread: spread > 1e-9]
    if len(clashes) and duplicates is None:
        date, point = clashes.index[0]
        raise ValueError(
            f"There are conflicting duplicate quotes, first on {date:%Y-%m-%d} at {point:g}. "
            "Pass `duplicates=` as 'mean', 'first' or 'last'."
        )
    if extra := len(quotes) - groups.ngroups:
        notes.append(f"Merged {extra:,} duplicate quotes (`duplicates=`).")
    single = groups.agg(duplicates or "first").reset_index()
    if (single["point"] < 0).any():
        single["point"] = (single["point"] + (single["point"] < 0)).round(8)
        both = single.duplicated(["date", "point"]).sum()
        notes.append(
            "Mapped each put's delta to 1 + delta"
            + (f", and averaged {both:,} calls and puts that met." if both else ".")
        )
    if (count := single["point"].nunique()) > _MOST_POINTS:
        raise ValueError(
            f"The quotes lie at {count:,} different points; the limit is {_MOST_POINTS}. "
            "Put them on a fixed grid first."
        )
    return single.groupby(["date", "point"])["vol"].mean().unstack("point").sort_index(axis=1)


def read_smiles(
    source: Any,
    *,
    days: float | str | None = None,
    asset: Any = None,
    percent: bool | None = None,
    dayfirst: bool | None = None,
    axis: Literal["delta", "moneyness"] | None = None,
    duplicates: Literal["mean", "first", "last"] | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Smiles:
    """Read implied volatilities laid out as one quote a row, one smile a row, or FX quotes.

    Whatever is left out is worked out from the table and recorded in `.notes`. Where the table allows two
    readings, the error names the argument to pass.

    Args:
        source: A text or Parquet file of up to 1 GB, an Excel workbook of up to 50 MB, or a DataFrame. Text may be
            compressed.
        days: The maturity. It finds one within 4%, so 60 finds 60.8 and 2M; or each date's nearest expiry.
        asset: The id, ticker or currency pair.
        percent: Whether volatilities are in percent.
        dayfirst: Whether 01/02/2024 is in February.
        axis: What the points are.
        duplicates: What to do with different quotes for the same date and point.
        columns: Your names for any of `date`, `asset`, `days`, `expiry`, `vol`, `delta`, `moneyness` and `side`, or for
            a quote that is named as we would read it: `{"ATM": "level", "RR25": "skew", "BF25": "wings"}`.
        encoding: Of a text file.
        sheet: Of a workbook.
    """
    names, notes = dict(columns or {}), []
    for name, value, allowed in (
        ("axis", {axis}, ("delta", "moneyness")),
        ("duplicates", {duplicates}, ("mean", "first", "last")),
    ):
        if unknown := value - {None, *allowed}:
            raise ValueError(f"`{name}` takes {', '.join(allowed)}; not {unknown.pop()!r}.")
    is_header = lambda row: sum(map(bool, row)) >= 3 and "date" in _layouts.find_roles(row, names)
    header = Header(is_header, "date" not in names, "`columns=`, such as {'date': 'as of'}")
    table = _renamed(read_table(source, header, encoding, sheet, notes), names)
    roles = _layouts.find_roles(list(table.columns), names)
    if "date" not in roles:
        raise header.missing(list(table.columns))
    table = _select_rows(table, roles, asset, days, dayfirst, notes)
    quotes = _quotes(table, roles, asset, days, axis, notes)
    dates = read_dates(table[roles["date"]], dayfirst, notes)

    size = np.abs(quotes.points)
    usable = (quotes.vols > 0) & ((size > 0) & (size < 1) if quotes.axis == "delta" else quotes.points > 0)
    if not usable.any():
        raise ValueError("The table has no usable quotes for this `asset` and `days`.")
    if not usable.all():
        notes.append(f"Dropped {np.sum(~usable):,} quotes that were missing, not positive or out of range.")
    vols = _in_decimals(quotes.vols[usable], percent, notes)
    frame = pd.DataFrame({"date": dates[quotes.rows[usable]], "point": quotes.points[usable].round(7), "vol": vols})
    wide = _merged(frame, duplicates, notes)
    return Smiles(
        wide.index.to_numpy().astype("datetime64[D]"),
        wide.columns.to_numpy(float),
        wide.to_numpy(float),
        quotes.axis,
        tuple(notes),
    )

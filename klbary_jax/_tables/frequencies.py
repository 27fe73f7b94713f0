"""Tables that hold periods of several lengths: stacked in one column, or with the parts of each year across."""

import typing

import numpy as np
import pandas as pd

from .cells import cell_at
from .dates import Stamp, are_years
from .labels import tidy
from .periods import MONTHS_IN, Frequency, read_part
from .series import holds_numbers

_FREQUENCIES: tuple[Frequency, ...] = typing.get_args(Frequency)  # the longest periods first


def frequencies_of(stamps: list[Stamp]) -> list[Frequency]:
    """The frequencies of those stamps that label periods, the longest periods first."""
    present = {stamp.frequency for stamp in stamps}
    return [frequency for frequency in _FREQUENCIES if frequency in present]


def _months_covered(stamps: list[Stamp], frequency: Frequency) -> set[int]:
    starts = [12 * moment.year + moment.month for moment, each in stamps if moment and each == frequency]
    return {start + month for start in starts for month in range(MONTHS_IN.get(frequency, 1))}


def of_one_frequency(dates: pd.Series, stamps: list[Stamp], wanted: Frequency | None) -> np.ndarray:
    """Which rows of a series to keep, given each row's cell and stamp.

    They are those of the `wanted` frequency. By default, longer periods give way to shorter ones within them.
    """
    if wanted is not None:
        return np.array([stamp.frequency == wanted for stamp in stamps])
    present = frequencies_of(stamps)
    overlapped = set()
    covered: set[int] = set()
    for frequency in reversed(present):
        months = _months_covered(stamps, frequency)
        if months & covered:
            overlapped.add(frequency)
        covered |= months
    if not overlapped:
        return np.ones(len(stamps), bool)

    shortest = [row for row, stamp in enumerate(stamps) if stamp.frequency == present[-1]]
    if len(shortest) == 1:
        raise ValueError(
            f"{cell_at(dates, shortest[0])}, the only {present[-1]} among longer periods. "
            "Mend the cell, or pass `frequency=`."
        )
    return np.array([stamp.frequency not in overlapped for stamp in stamps])


def with_parts_stacked(table: pd.DataFrame, date: str, notes: list[str]) -> pd.DataFrame:
    """A table of years down and all their months or quarters across, with those in one column `value`.

    Any other table stays as it is.
    """
    if table.columns.has_duplicates or not are_years(table[date].unique()[:20]):
        return table
    parts = {name: read_part(tidy(name)) for name in table.columns}
    for frequency in ("month", "quarter"):
        names = [name for name, part in parts.items() if part and part.frequency == frequency]
        if len(names) != 12 // MONTHS_IN[frequency]:
            continue
        notes.append(f"Read the columns {names[0]} to {names[-1]} as the {frequency}s of one series.")
        labels = [name for name in table.columns.drop([date, *names]) if not holds_numbers(table[name])]
        blocks = []
        for name in names:
            block = table[labels].copy()
            block[date] = [f"{tidy(year)[:4]} {name}" for year in table[date]]
            block["value"] = table[name].astype(object)
            blocks.append(block)
        stacked = pd.concat(blocks).sort_index(kind="stable")
        return stacked[[bool(tidy(cell)) for cell in stacked["value"]]]
    return table

"""Names for series that stand in rows, from the labels beside them and the titles above them."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from .cells import by_distinct
from .labels import tidy


def as_names(column: pd.Series) -> np.ndarray:
    """A column's cells as names, each as it was first spelled. A blank stands for the name above it."""
    spellings: dict[str, str | None] = {"": None}

    def first_spelling(cell: Any) -> str | None:
        name = unicodedata.normalize("NFC", str(cell)).strip().removesuffix(".0")
        return spellings.setdefault(tidy(cell).rstrip("."), name)

    codes, names = by_distinct(column, first_spelling)
    return pd.Series(np.array(names, object)[codes], dtype=object).ffill().fillna("").to_numpy(object)


def section_titles(table: pd.DataFrame, has_data: np.ndarray) -> np.ndarray:
    """For each row with data, the first cell of the nearest row above that has text but no data."""
    titles = np.full(len(table), "", object)
    for row, cells in zip(np.flatnonzero(~has_data), table[~has_data].to_numpy(object), strict=True):
        titles[row] = next((cell for cell in cells if tidy(cell)), "")
    return as_names(pd.Series(titles))[has_data]


def distinguishing(groups: np.ndarray, candidates: list[np.ndarray]) -> tuple[list[int], bool]:
    """A few of the `candidates` that tell apart the rows within each group, and whether they tell all of them apart.

    The candidate that tells most rows apart is taken first, and the earliest of those that do so equally.
    """
    codes = [pd.factorize(candidate)[0] for candidate in candidates]
    groups = pd.factorize(groups)[0]
    chosen: list[int] = []
    while codes and groups.max() + 1 < len(groups):
        refined = [pd.factorize(groups * (code.max() + 1) + code)[0] for code in codes]
        best = int(np.argmax([each.max() for each in refined]))
        if refined[best].max() == groups.max():
            break
        chosen.append(best)
        groups = refined[best]
    return sorted(chosen), groups.max() + 1 == len(groups)


def joined_names(columns: list[np.ndarray]) -> list[str]:
    """One name for each row, from its labels in these columns."""
    return [" ".join(filter(None, parts)) for parts in zip(*columns, strict=True)]

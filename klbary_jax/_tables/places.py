"""A table's first rows before its header is known, and the place of a header among them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .labels import tidy

Row = Sequence[Any]

HEAD_ROWS = 50  # among which the header is looked for


class Place(NamedTuple):
    """A header that was found."""

    last: int  # the last row above the data
    names: list[Any]
    note: str | None = None
    is_across: bool = False  # whether the names are dates, and each row is a series


def text_at(row: Row, column: int) -> str:
    """A row's tidy cell, which is empty beyond its end."""
    return tidy(row[column]) if column < len(row) else ""


def filled_in(row: Row, but: int | None = None) -> list[int]:
    """The columns in which a row holds something."""
    return [column for column, cell in enumerate(row) if column != but and tidy(cell)]


def spread(row: Row, width: int) -> list[str]:
    """A row whose cells also stand for the blanks to their right, as merged cells do."""
    cells = [""]
    for column in range(width):
        cells.append(str(row[column]).strip() if text_at(row, column) else cells[-1])
    return cells[1:]

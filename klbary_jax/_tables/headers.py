"""Finding the row that names a table's columns, among titles above it and rows of metadata below it."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .dates import are_years, is_date
from .labels import EXPIRY_NAMES, YEAR_NAMES, find_label, tidy

_TIME_WORD = re.compile(r"(|day|week|month|quarter|year|period|time|obs|tag|monat|jahr|zeit|index)s?")

Row = Sequence[Any]


class Place(NamedTuple):
    """A header that was found."""

    last: int  # the last row above the data
    names: list[Any]
    note: str | None = None


def _is_filled(row: Row, like: Row) -> bool:
    """Whether it has a name over each cell of `like` that holds something, the first aside."""
    return len(row) == len(like) and all(
        tidy(name) or not tidy(cell) for name, cell in zip(row[1:], like[1:], strict=True)
    )


class Header(NamedTuple):
    """How a reader knows its header."""

    fits: Callable[[list[str]], bool]  # given a row's tidy cells
    may_guess: bool  # that dates in the first column are the dates, whatever it is called
    argument: str  # that names the column of dates

    def missing(self, first: Any) -> ValueError:
        return ValueError(
            f"No header with a date column was found; the table starts with {first!r:.120}. "
            f"Name it with {self.argument}."
        )

    def named(self, cells: Row) -> list[Any] | None:
        """A column of years will do for the dates."""
        names = [tidy(cell) for cell in cells]
        year = find_label(names, YEAR_NAMES) if self.may_guess else None
        return list(cells) if self.fits(names) or self.fits(["date" if n == year else n for n in names]) else None

    def guessed(self, cells: Row, below: Sequence[Row]) -> list[Any] | None:
        """The row above the first date, with that column called date."""
        rows = [row for row in below if any(map(tidy, row))][:3]
        if (
            not (self.may_guess and rows and len(rows[0]) == len(cells) > 1)
            or is_date(cells[0])
            or are_years(cells[:1])
        ):
            return None
        if not (is_date(rows[0][0]) or (len(rows) > 1 and are_years([row[0] for row in rows]))):
            return None
        # An expiry is no date of the quote, so it keeps its name.
        return list(cells) if find_label([tidy(cells[0])], EXPIRY_NAMES) else ["date", *cells[1:]]

    def _above_dates(self, rows: Sequence[Row], last: int) -> Place | None:
        if (names := self.guessed(rows[last], rows[last + 1 :])) is None:
            return None
        data, first = next(row for row in rows[last + 1 :] if any(map(tidy, row))), last
        while first and len(rows[first - 1]) == len(data) and any(map(tidy, rows[first - 1][1:])):
            first -= 1
        full = [row for row in rows[first : last + 1] if _is_filled(row, data) and not tidy(row[0]).endswith(":")]
        if full and not any(map(tidy, rows[last][1:])):
            # Levels of names, over a row that names the index: as pandas writes them.
            joined = (
                " ".join(str(cell).strip() for cell in column).strip() for column in list(zip(*full, strict=True))[1:]
            )
            return Place(last, ["date", *joined])
        if (
            not full
            or full[0] is rows[last]
            or (full[-1] is rows[last] and _TIME_WORD.fullmatch(tidy(rows[last][0])))
            or names[0] != "date"
        ):
            return Place(last, names)
        count = last - next(i for i, row in enumerate(rows) if row is full[0])
        return Place(last, ["date", *full[0][1:]], f"Left out {count} rows of metadata under the header.")

    def find(self, rows: Sequence[Row], guess: bool) -> Place | None:
        for i, cells in enumerate(rows):
            place = self._above_dates(rows, i) if guess else Place(i, list(cells))
            if place is None or not self.named(["date", *place.names[1:]] if guess else cells):
                continue
            # Names that run over several lines are most complete in the last.
            below, filled = rows[i + 1] if i + 1 < len(rows) else [], lambda row: sum(bool(tidy(cell)) for cell in row)
            if guess or not (self.named(below) and filled(below) > filled(cells)):
                return place
        return None

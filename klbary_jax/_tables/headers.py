"""Finding the row that names a table's columns, among titles above it and rows of metadata below it.

A row with a name for the dates is the header. Failing that, the dates are looked for first, down a column or across a
row, and the names are taken from above them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .across import dates_across
from .dates import may_be_date
from .down import dates_elsewhere, dates_first, dates_under_time_word, sure_dates_first
from .labels import DATE_NAMES, YEAR_NAMES, find_label, tidy
from .places import Place, Row, filled_in, text_at

Search = Callable[[Sequence[Row]], Place | None]


def _is_remark(cells: Row, below: Sequence[Row]) -> bool:
    """Whether a row that holds a name for dates heads no column of them: "As of,2024-01-02" or "Year,2019,2020"."""
    filled = filled_in(cells)
    if len(filled) < 2 or not all(may_be_date(cells[column]) for column in filled[1:]):
        return False
    return len(filled) == 2 or not any(may_be_date(text_at(row, filled[0])) for row in below)


class Header(NamedTuple):
    """How a reader knows its header."""

    fits: Callable[[list[str]], bool]  # given a row's tidy cells
    may_guess: bool  # where the dates are, if no column has a usual name for them
    argument: str  # that names the column of dates

    def missing(self, first: Any) -> ValueError:
        """The error for a table with no header."""
        return ValueError(
            f"No header with a date column was found; the table starts with {first!r:.120}. "
            f"Name it with {self.argument}."
        )

    def is_header(self, cells: Row) -> bool:
        """Whether a row names the columns that the reader needs. A column of years will do for the dates."""
        names = [tidy(cell) for cell in cells]
        year = find_label(names, YEAR_NAMES) if self.may_guess else None
        return self.fits(names) or self.fits([DATE_NAMES[0] if name == year else name for name in names])

    def _named(self, rows: Sequence[Row]) -> Place | None:
        for row, cells in enumerate(rows):
            if not self.is_header(cells) or (self.may_guess and _is_remark(cells, rows[row + 1 :])):
                continue
            # Names that run over several lines are most complete in the last.
            below = rows[row + 1] if row + 1 < len(rows) else []
            if not (self.is_header(below) and len(filled_in(below)) > len(filled_in(cells))):
                return Place(row, list(cells))
        return None

    def _fitting(self, search: Search) -> Search:
        """The search, less what it finds with too few columns for the reader."""

        def checked(rows: Sequence[Row]) -> Place | None:
            place = search(rows)
            is_fit = place and (place.is_across or self.is_header([DATE_NAMES[0], *place.names[1:]]))
            return place if is_fit else None

        return checked

    def searches(self) -> list[Search]:
        """The ways to find the header among a table's first rows, the surest first."""
        if not self.may_guess:
            return [self._named]
        guesses = (dates_under_time_word, sure_dates_first, dates_across, dates_elsewhere, dates_first)
        return [self._named, *map(self._fitting, guesses)]

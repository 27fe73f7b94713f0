"""Reading dates as people and spreadsheets spell them."""

import datetime
import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .cells import by_distinct, cell_at, is_missing
from .labels import tidy
from .periods import YEAR, Frequency, full_year, read_period, without_footnote
from .spellings import DoubtfulDate, matching, respell
from .words import english_month, translations, words_in

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ t]\d\d:\d\d(?::\d\d)?(?:z|[+-]\d\d:\d\d)?)?")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_NUMERIC = re.compile(_WEEKDAY + r"(\d{1,2})([/.\- ]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?:(?: |t|, ?)(.*))?")
_YEAR_FIRST = re.compile(r"\d{4} ?[/.\- ] ?\d\d? ?[/.\- ] ?\d\d?(?!\d)|\d{8}")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]")
_NEARLY_A_CENTURY = 90  # years
_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)


class Stamp(NamedTuple):
    """What one cell says: a moment in its own time zone, and a frequency if it is the start of a labelled period."""

    moment: datetime.datetime | None
    frequency: Frequency | None


def _day_first(texts: list[str], notes: list[str], remedy: str) -> bool:
    """Whether dates such as 01/02/2024 have the day first, as a number above 12 or the use of dots shows."""
    matches = matching(_NUMERIC, texts)
    if not matches:
        return False
    day_first = [match[0] for match in matches if int(match[1]) > 12]
    month_first = [match[0] for match in matches if int(match[3]) > 12]
    if day_first and month_first:
        raise DoubtfulDate(
            day_first[0], f"has the day first, but {month_first[0]!r} has the month first. Write them all one way."
        )
    if not (day_first or month_first) and matches[0][2] != ".":
        raise DoubtfulDate(matches[0][0], f"could have the day or the month first. {remedy}")
    notes.append(f"Read dates with the {'month' if month_first else 'day'} first (`dayfirst=`).")
    return not month_first


def _numeric_day(match: re.Match[str], dayfirst: bool) -> datetime.datetime:
    """A day whose year comes last, perhaps with a time."""
    day = int(match[1] if dayfirst else match[3])
    month = int(match[3] if dayfirst else match[1])
    moment = datetime.datetime(full_year(match[4]), month, day)
    if not (match[5] and re.match(r"\d\d?:\d\d", match[5])):
        return moment
    time = re.sub(r" (?![ap]m)[a-z]+$", "", match[5])
    return pd.Timestamp(f"{moment:%Y-%m-%d} {time.upper()}")


def _states_a_day(text: str) -> bool:
    """Whether a year, a month and a day are all there, in a clear order. Otherwise pandas would guess."""
    text = re.sub(r"(?<!\d)\d\d?:\d[\d:.]*", "", text)
    if _YEAR_FIRST.search(text):
        return True
    names_month = any(map(english_month, words_in([text])))
    return names_month and len(re.findall(r"\d+", text)) >= 2


def _day(text: str, dayfirst: bool) -> datetime.datetime:
    """The day, and any time, in a tidy English cell. It raises a `ValueError` if there is none."""
    if re.fullmatch(r"\d{5}([.,]\d*)?", text):
        seconds = int(86400 * float(text.replace(",", ".")) + 0.5)
        return _SPREADSHEET_EPOCH + datetime.timedelta(seconds=seconds)
    numeric = _NUMERIC.fullmatch(text)
    if numeric:
        return _numeric_day(numeric, dayfirst)
    text = _EAST_ASIAN.sub(r"\1-\2-\3", text)
    if not _states_a_day(text):
        raise ValueError(text)
    moment = pd.Timestamp(text.upper())
    if re.search(r"\d{4}", text):
        return moment
    return moment.replace(year=full_year(f"{moment.year % 100:02}"))


def _stamp(text: str, dayfirst: bool) -> Stamp:
    """What a tidy English cell says. It raises a `ValueError` if that is no date."""
    if _ISO.fullmatch(text):
        return Stamp(datetime.datetime.fromisoformat(text.upper()), None)
    if is_missing(text):
        return Stamp(None, None)
    text = re.sub(r"^(\d{6}|\d{8})[.,]0*$", r"\1", text)
    period = None if _NUMERIC.fullmatch(text) else read_period(text)
    return Stamp(_day(text, dayfirst), None) if period is None else Stamp(*period)


def is_year(cell: Any) -> bool:
    """Whether a cell is a number that could be a year."""
    return bool(re.fullmatch(rf"{YEAR}(\.0*)?", without_footnote(tidy(cell))))


def are_years(cells: Any) -> bool:
    """Whether all the cells that hold anything could be years."""
    texts = [text for text in map(tidy, cells) if not is_missing(text)]
    return bool(texts) and all(map(is_year, texts))


def is_date(cell: Any) -> bool:
    """Whether a cell is a date and could be nothing else, as a year or a five-digit number could."""
    text = tidy(cell)
    if re.fullmatch(r"[-+]?\d{1,5}([.,]\d*)?", text):
        return bool(re.fullmatch(rf"{YEAR}\.(0[1-9]|1[0-2]?)", text))
    if not re.search(r"\d\d", text) or len(text) > 60:
        return False
    text = translations(without_footnote(text))[0]
    for dayfirst in (False, True):
        try:
            return _stamp(text, dayfirst).moment is not None
        except (ValueError, OverflowError):
            continue
    return False


def may_be_date(cell: Any) -> bool:
    """Whether a cell is a date, or a number that would be one among its like: 2001, 20014, 2001.25 or 04.2001."""
    return bool(re.fullmatch(rf"{YEAR}([1-4]|\.\d*)?|\d\d\.{YEAR}", tidy(cell))) or is_date(cell)


def _across_centuries(stamps: list[Stamp], column: pd.Series, codes: np.ndarray) -> list[Stamp]:
    """Stamps with two-digit years, in the centuries that their order shows: Dec-46 comes just before Jan-47."""
    moments = {code: stamp.moment for code, stamp in enumerate(stamps) if stamp.moment is not None}
    order = list(moments)
    if sum(moments[first] > moments[second] for first, second in itertools.pairwise(order)) > len(order) / 2:
        order.reverse()
    falls = [moments[first].year - moments[second].year for first, second in itertools.pairwise(order)]
    if max(falls, default=0) < _NEARLY_A_CENTURY:
        return stamps

    count = int(np.argmax(falls)) + 1
    if moments[order[-1]].year < 2000:
        place = cell_at(column, int(np.argmax(codes == order[count])))
        raise ValueError(f"{place}, whose century is not clear. Write four-digit years.")
    stamps = list(stamps)
    for code in order[:count]:
        stamps[code] = stamps[code]._replace(moment=moments[code].replace(year=moments[code].year - 100))
    return stamps


def read_stamps(
    column: pd.Series, dayfirst: bool | None, notes: list[str], remedy: str = "Pass `dayfirst=`."
) -> tuple[np.ndarray, list[Stamp]]:
    """Each row's code, and what each distinct cell says."""
    texts = {cell: tidy(cell) for cell in column.unique()}
    # Most dates are in ISO form, which needs no study.
    unusual = [text for text in dict.fromkeys(texts.values()) if not _ISO.fullmatch(text)]
    try:
        spelled = respell(unusual, tidy(column.name), notes)
        is_day_first = _day_first(list(spelled.values()), notes, remedy) if dayfirst is None else dayfirst
    except DoubtfulDate as doubt:
        cells = [cell for cell, text in texts.items() if doubt.text in (text, *translations(without_footnote(text)))]
        row = int(np.argmax(column.isin(cells)))
        raise ValueError(f"{cell_at(column, row)}, which {doubt}") from None

    def stamp_of(cell: Any) -> Stamp:
        text = texts.get(cell) or tidy(cell)
        return _stamp(spelled.get(text, text), is_day_first)

    codes, stamps = by_distinct(column, stamp_of)
    if not any(re.search(r"\d{4}", text) for text in texts.values()):
        stamps = _across_centuries(stamps, column, codes)

    # Among days, a year alone is more likely a damaged cell than a period.
    years = [code for code, stamp in enumerate(stamps) if stamp.frequency == "year"]
    if years and any(stamp.moment and not stamp.frequency for stamp in stamps):
        row = int(np.argmax(codes == years[0]))
        raise ValueError(f"{cell_at(column, row)}, which is a year among days. Mend or empty the cell.")
    return codes, stamps


def read_moments(
    column: pd.Series, dayfirst: bool | None, notes: list[str], remedy: str = "Pass `dayfirst=`."
) -> tuple[np.ndarray, list[Any]]:
    """Each row's code, and each distinct cell as a datetime or `None`. A period stands for its first day."""
    codes, stamps = read_stamps(column, dayfirst, notes, remedy)
    return codes, [stamp.moment for stamp in stamps]


def read_dates(column: pd.Series, dayfirst: bool | None, notes: list[str]) -> np.ndarray:
    """Each row's day, in its own time zone."""
    codes, moments = read_moments(column, dayfirst, notes)
    return np.array([moment and moment.date() for moment in moments], "datetime64[D]")[codes]

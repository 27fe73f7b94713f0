"""Spellings of dates that only their whole column explains.

2001.1 may be January, October or a first quarter, and 20214 a quarter or a spreadsheet's day in 1955. Each rule here
takes a column's distinct tidy cells in their order, and gives a plain spelling for those that it explains.
"""

import itertools
import re

from .periods import ROMAN, YEAR, without_footnote
from .words import english_month, translations, words_in

Respelled = dict[str, str]

_MOSTLY = 0.8
_MONTH_ROUNDING = 0.07  # in months: a fraction of a year to two decimals is this near to its month


class DoubtfulDate(ValueError):
    """A cell with two readings. The reader adds its row to the message."""

    def __init__(self, text: str, doubt: str) -> None:
        super().__init__(doubt)
        self.text = text


def matching(pattern: str | re.Pattern[str], texts: list[str]) -> list[re.Match[str]]:
    """The matches of those texts that fit a pattern in full."""
    return list(filter(None, map(re.compile(pattern).fullmatch, texts)))


def _in_english(texts: list[str]) -> Respelled:
    """Months in other languages, and labels with a footnote."""
    context = words_in(texts)
    respelled = {}
    for text in texts:
        readings = translations(without_footnote(text), context)
        if len(readings) > 1:
            raise DoubtfulDate(text, f"could be {' or '.join(map(str.title, readings))}. Write the months as numbers.")
        respelled[text] = readings[0]
    return respelled


def _check_short_years(texts: list[str]) -> None:
    """Refuse Nov-12 if it could be the 12th of November. Days are at most 31, and differ from one row to the next."""
    numbers = {}
    for text in texts:
        match = re.fullmatch(r"([a-z]+)\W*(\d\d)|(\d\d)\W*([a-z]+)", text)
        if match and english_month(match[1] or match[4]):
            numbers[text] = int(match[2] or match[3])
    could_be_days = all(1 <= number <= 31 for number in numbers.values())
    repeats = any(first == second for first, second in itertools.pairwise(numbers.values()))
    if numbers and could_be_days and not repeats:
        raise DoubtfulDate(next(iter(numbers)), "could be a month, or a day with no year. Write four-digit years.")


def _check_split_years(texts: list[str]) -> None:
    """Refuse financial years such as 2010-11, 2011-12, which would pass for months."""
    matches = matching(rf"({YEAR}) ?[/\-\u2013] ?(\d\d)", texts)
    if len(matches) > 1 and all((int(match[1]) + 1) % 100 == int(match[2]) for match in matches):
        raise DoubtfulDate(
            matches[0][0], f"looks like a financial year. Write the day it starts, such as {matches[0][1]}-04-01."
        )


def _are_consecutive(periods: list[tuple[int, int]], per_year: int) -> bool:
    """Whether these pairs of a year and a number mostly follow one another, if a year has `per_year` periods."""
    counts = sorted(per_year * year + number for year, number in periods)
    steps = [later - earlier for earlier, later in itertools.pairwise(counts)]
    return steps.count(1) > len(steps) / 2


def _five_digit_quarters(texts: list[str], name: str, notes: list[str]) -> Respelled:
    """Quarters written yyyyq. A spreadsheet's days of the 1950s look the same, but end in any digit."""
    digits = {text: text[:5] for text in texts if re.fullmatch(r"\d{5}(\.0*)?", text)}
    quarters = {text: each for text, each in digits.items() if re.fullmatch(rf"{YEAR}[1-4]", each)}
    if not quarters or len(quarters) < _MOSTLY * len(digits):
        return {}

    first = next(iter(quarters))
    are_consecutive = _are_consecutive([(int(each[:4]), int(each[4])) for each in quarters.values()], 4)
    spans_years = len({each[:4] for each in quarters.values()}) > 1
    is_named = re.search(r"yq|qtr|quart|trim|\bq\b", name)
    if not is_named and not (are_consecutive and spans_years):
        raise DoubtfulDate(
            first,
            f"could be a quarter or a spreadsheet's day. Write it as {first[:4]}Q{first[4]}, or as year-month-day.",
        )
    for text in digits:
        if text not in quarters:
            raise DoubtfulDate(text, f"is no quarter, as {first} is. Mend or empty the cell.")
    notes.append(f"Read dates such as {first} as quarters.")
    return {text: f"{each[:4]} q{each[4]}" for text, each in quarters.items()}


def _fractional_years(texts: list[str], notes: list[str]) -> Respelled:
    """Years with a fraction, as R writes them: 2001, 2001.25, 2001.5."""
    years = {text: float(text.replace(",", ".")) for text in texts if re.fullmatch(rf"{YEAR}([.,]\d*)?", text)}
    months = {text: 12 * (year % 1) for text, year in years.items()}
    has_wholes = any(month == 0 for month in months.values())
    has_halves = any(month == 6 for month in months.values())
    has_quarters = any(month in (3, 9) for month in months.values())
    has_thirds = any(re.search(r"[.,]\d\d[1-9]", text) for text in years)  # which take three decimals or more
    are_months = all(abs(month - round(month)) < _MONTH_ROUNDING for month in months.values())
    if not are_months or not (has_thirds or has_quarters or (has_wholes and has_halves)):
        return {}
    notes.append("Read the dates as years with a fraction.")
    return {text: f"{text[:4]} m{round(month) + 1}" for text, month in months.items()}


def _periods_in_year(matches: list[re.Match[str]]) -> int:
    """Whether numbers with no unit count halves (2), quarters (4) or months (12)."""
    written = {match["number"] for match in matches}
    marks = {match["mark"] for match in matches}
    periods = [(int(match["year"]), ROMAN.get(match["number"]) or int(match["number"])) for match in matches]
    numbers = {number for _, number in periods}
    spans_years = len({year for year, _ in periods}) > 1

    # 2001-04 is a month by the standard, though 2001:04 is a quarter in some econometric programs.
    if any(each.startswith("0") for each in written) and marks != {":"}:
        return 12
    if spans_years and max(numbers) in (2, 4) and _are_consecutive(periods, max(numbers)):
        return max(numbers)
    is_roman = written <= ROMAN.keys()
    is_one_year = written == set("1234") and marks <= set(".,:")
    return 4 if max(numbers) <= 4 and (is_roman or is_one_year) else 12


def _numbered_periods(texts: list[str], notes: list[str]) -> Respelled:
    """A year and a number with no unit: 2001.4, 2001:04, 4/2001, 2001 IV. Where the numbers start again shows it."""
    number = rf"(?P<number>\d\d?|{'|'.join(ROMAN)})"
    year = rf"(?P<year>{YEAR})"
    year_first = matching(rf"{year}(?P<mark>[ .,:/\-]*){number}", texts)
    matches = year_first + matching(rf"{number}(?P<mark>[ .:/\-]+){year}", texts)
    # Digits alone are months, as in 200104; and a spreadsheet writes the year 2001 as 2001.0.
    matches = [match for match in matches if not match[0].isdecimal() and match["number"].strip("0")]
    if not matches:
        return {}

    per_year = _periods_in_year(matches)
    if per_year != 12:
        unit = "quarter" if per_year == 4 else "half"
        notes.append(f"Read dates such as {matches[0][0].upper()} as {'quarters' if per_year == 4 else 'half-years'}.")
        return {match[0]: f"{match['year']} {unit} {match['number']}" for match in matches}

    # A spreadsheet takes 2001.10 for a number, and drops its zero.
    written = {match["number"] for match in matches if match["mark"] in (".", ",")}
    if "1" not in written or len(written) == 1 or written & {"10", *"23456789"}:
        return {}
    notes.append("Read dates that end in .1 as October.")
    return {match[0]: f"{match['year']} m10" for match in matches if match["number"] == "1"}


def respell(texts: list[str], name: str, notes: list[str]) -> Respelled:
    """A spelling that explains itself for each of the distinct tidy cells of the column called `name`."""
    english = _in_english(texts)
    plain = list(english.values())
    _check_short_years(plain)
    _check_split_years(plain)
    explained = (
        _five_digit_quarters(plain, name, notes) or _fractional_years(plain, notes) or _numbered_periods(plain, notes)
    )
    return {text: explained.get(each, each) for text, each in english.items()}

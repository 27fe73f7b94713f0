"""Labels of periods that explain themselves: 2023, 2023-H2, 4T2023, 2023M11, Nov-98, 2023-W05.

A label is split into numbers and words, so their order and what separates them do not matter.
"""

import datetime
import re
from typing import Literal, NamedTuple

from .words import english_month, translations

Frequency = Literal["year", "half", "quarter", "month", "week"]

YEAR = r"(?:1[89]|2[01])\d\d"
ROMAN = {numeral: number for number, numeral in enumerate("i ii iii iv v vi vii viii ix x xi xii".split(), 1)}
MONTHS_IN: dict[Frequency, int] = {"year": 12, "half": 6, "quarter": 3, "month": 1}

_YEARS_AHEAD = 20  # a year of two digits that would lie further ahead is of the last century

_UNIT_WORDS: dict[Frequency, str] = {
    "half": "h s hy hj sem half semester semestre halbjahr halvår półrocze pololetí полугодие",
    "quarter": "q t k kv kw qr qtr tr tri trim quarter quartal trimestre trimestrul kvartal kwartaal kwartał vj "
    "vierteljahr čtvrtletí negyedév çeyrek ç кв квартал 季 季度 四半期 분기",
    "month": "m mm month 月 월",
    "week": "w wk week",
}
_UNITS: dict[str, Frequency] = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}

# Endings of ordinals, joining words, and words for the year itself.
_FILLERS = frozenset("st nd rd th er e re ère eme ème o a ° do de del of y yr cy year г r 年 年第 第 년".split())

_TOKEN = re.compile(r"\d+|[^\d\s.,/:'\u2019()\-\u2013]+")
_FLAG = r"\d|[a-fprs]|(?:note|prel|prov|est|rev|proj|forecast)[\w. ]*|yr\d\w*"
_FOOTNOTE = re.compile(rf" ?(?:[(\[](?:{_FLAG})[)\]]|[*\u2020]+|(?<=[\d ])[pfr])$")


class Period(NamedTuple):
    """The period that a label names."""

    start: datetime.datetime
    frequency: Frequency


def without_footnote(text: str) -> str:
    """A tidy label less a mark such as `*`, `(p)` or `[note 3]`."""
    return _FOOTNOTE.sub("", text)


def full_year(digits: str) -> int:
    """The year that two or four digits stand for."""
    if len(digits) != 2:
        return int(digits)
    year = 2000 + int(digits)
    return year - 100 if year > datetime.date.today().year + _YEARS_AHEAD else year


def _period(year: int, frequency: Frequency, number: int) -> Period:
    """A year's numbered period. It raises a `ValueError` if the year has no such period."""
    if frequency == "week":
        return Period(datetime.datetime.fromisocalendar(year, number, 1), frequency)
    month = (number - 1) * MONTHS_IN[frequency] + 1
    return Period(datetime.datetime(year, month, 1), frequency)


def _split_year(tokens: list[str]) -> tuple[int, list[str]] | None:
    """The year among a label's tokens, and the others. Two digits are a year only beside a word."""
    years = [token for token in tokens if re.fullmatch(YEAR, token)]
    if not years and not all(map(str.isdecimal, tokens)):
        years = [token for token in tokens if re.fullmatch(r"\d\d", token)]
    if len(years) != 1:
        return None
    return full_year(years[0]), [token for token in tokens if token != years[0]]


def _within_year(year: int, tokens: list[str]) -> Period | None:
    """The period that a label names with these tokens beside its year."""
    months = [english_month(token) for token in tokens]
    match months:
        case []:
            return _period(year, "year", 1)
        case [int(month)]:
            return _period(year, "month", month)
        case [int(first), int(last)] if last - first == 2:
            return Period(datetime.datetime(year, first, 1), "quarter")

    units: list[Frequency] = [_UNITS[token] for token in tokens if token in _UNITS]
    numbers = [int(token) if token.isdecimal() else ROMAN.get(token) for token in tokens if token not in _UNITS]
    match units, numbers:
        case [unit], [int(number)]:
            return _period(year, unit, number)
        case [], [int(month)]:
            return _period(year, "month", month)
    return None


def read_period(text: str) -> Period | None:
    """The period that a tidy English label names, or `None` if it names none. A number with no unit is a month."""
    text = re.sub(rf"^({YEAR})(0[1-9]|1[0-2])$", r"\1 m\2", text)
    text = re.sub(rf"^({YEAR})[ .]([1-4])/4$", r"\1 q\2", text)  # as in Korea
    text = re.sub(
        rf"^x?({YEAR})(jj00|\.0*)?$", r"\1", text
    )  # as R, Statistics Netherlands and spreadsheets write years
    text = re.sub(r"(?<![a-z])([qt])(iv|i{1,3})(?![a-z])", r"\1 \2", text)  # as in Spain's 2023TIV
    tokens = [token for token in _TOKEN.findall(text) if token not in _FILLERS]
    split = _split_year(tokens)
    if split is None:
        return None
    try:
        return _within_year(*split)
    except ValueError:
        return None


def read_part(text: str) -> Period | None:
    """The period in an arbitrary year that a label with no year names, such as Q3, M11 or März."""
    if not text or len(text) > 20 or re.search(r"\d{3}|\d\W+\d", text) or not re.search(r"[^\W\d]", text):
        return None
    if re.fullmatch(r"\d+ ?[dwmy]", text):  # a tenor
        return None
    unit = " q" if text in ROMAN and ROMAN[text] <= 4 else ""
    period = read_period(f"2000 {translations(text)[0]}{unit}")
    return None if period is None or period.frequency == "year" else period

"""The months that words name, in the languages that statistics are published in.

The vocabulary is dateparser's. Its parser is not used, since that takes milliseconds for a date and seconds for a cell
that is none, and fills in what it does not understand: it reads "T4 2023" as April.
"""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from .labels import tidy

MONTHS = "january february march april may june july august september october november december".split()
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday".split()
_ENGLISH = {name[:length]: number for number, name in enumerate(MONTHS, 1) for length in (3, None)} | {"sept": 9}

# With all of dateparser's 200 languages, too many mistyped words would be a month in one of them.
_LANGUAGES = (
    "en es fr de de-AT pt it nl ca gl eu da sv nb nn fi is et lv lt pl cs sk sl hr sr sr-Cyrl mk bg ru uk be ro hu sq "
    "el tr he ar id ms"
).split()
_MOST_WORDS = 6  # in a date; a longer text is a remark

_WORD = re.compile(r"[^\W\d_]+")
_TOKEN = re.compile(rf"\d+:[\d:.]+(?: ?[+-]\d\d:?\d\d)?|\d+|{_WORD.pattern}")  # a time of day, a number or a word


class Language(NamedTuple):
    """One language's words for dates."""

    months: dict[str, int]
    fillers: frozenset[str]  # weekdays, and words such as "de" or "year" that add nothing to a date


def _unaccented(text: str) -> str:
    """Tidy text less its accents, which capitals and exports often lose."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))


@functools.cache
def _languages() -> list[Language]:
    try:
        from dateparser.languages.loader import default_loader
    except ModuleNotFoundError:
        raise ModuleNotFoundError("Dates in words need dateparser, which the `smiles` extra installs.") from None

    languages = []
    for name in _LANGUAGES:
        words = default_loader.get_locale(name).info
        months = {
            _unaccented(tidy(word)).strip("."): number for number, key in enumerate(MONTHS, 1) for word in words[key]
        }
        phrases = [phrase for key in ("skip", "year", *_WEEKDAYS) for phrase in words.get(key, ())]
        languages.append(Language(months, words_in(map(tidy, phrases))))
    return languages


@functools.lru_cache(maxsize=4096)
def _knowing(word: str) -> list[Language]:
    """The languages in which the word is a month."""
    return [language for language in _languages() if word in language.months]


def english_month(word: str) -> int | None:
    """The number of the month that a word names in English."""
    return _ENGLISH.get(word)


def words_in(texts: Iterable[str]) -> frozenset[str]:
    """The words of a column, which show its language."""
    return frozenset(_WORD.findall(_unaccented(" ".join(texts))))


@functools.lru_cache(maxsize=4096)
def _months_named(word: str, context: frozenset[str]) -> set[int]:
    """The months that a word can name, in those languages that know most of the words around it."""
    known = [len(context & language.months.keys()) for language in _knowing(word)]
    return {language.months[word] for language, count in zip(_knowing(word), known, strict=True) if count == max(known)}


def translations(text: str, context: frozenset[str] = frozenset()) -> list[str]:
    """Each way to put a tidy date into English: "15 de março de 2020" becomes "15 march 2020".

    Text that is English already, or in no known language, comes back as it is. There are two ways if languages
    disagree and the words in `context` do not settle it: "listopad" is November in Polish and October in Croatian.
    """
    if not _WORD.search(text):
        return [text]
    tokens = _TOKEN.findall(_unaccented(text))
    words = [token for token in tokens if token.isalpha()]
    is_english = all(word in _ENGLISH or len(word) < 3 for word in words) and not {"de", "er"} & set(words)
    if is_english and text.isascii():
        return [text]

    # Beside a year alone, IV may be a quarter, and two months are a range.
    has_day = len(tokens) - len(words) > 1
    names = [word for word in words if len(word) > 2 and (has_day or word.strip("ivx"))][:_MOST_WORDS]
    choices = itertools.chain(itertools.combinations(names, 1), itertools.combinations(names, 2))
    for chosen in choices:
        others = set(words) - set(chosen)
        if not any(others <= each.fillers and set(chosen) <= each.months.keys() for each in _knowing(chosen[0])):
            continue
        options = [
            [MONTHS[month - 1] for month in sorted(_months_named(token, context))] if token in chosen else [token]
            for token in tokens
            if token not in others
        ]
        return [" ".join(reading) for reading in itertools.product(*options)]
    return [text]

"""Labels as people type them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

DATE_NAMES = (
    *("date", "dates", "quote date", "trade date", "as of", "as of date", "timestamp", "datetime", "datum"),
    *("observation date", "time period", "fecha"),
)
YEAR_NAMES = ("year", "yr", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "år", "rok", "год", "年")
EXPIRY_NAMES = (
    "expiration",
    "expiry",
    "exdate",
    "expiration date",
    "expiry date",
    "exp date",
    "expire date",
    "maturity date",
)

_TIME_WORD = re.compile(
    r"(day|week|month|quarter|qtr|year|period|time|obs|index|yyyy(mm|q)?|ref date|tag|monat|quartal|jahr|zeit(raum)?"
    r"|p[eé]riode|perioden|per[ií]odo|trimestre|mois|m[eê]s|data|datum|date|tid)s?"
)
_METADATA = re.compile(
    r"((data )?sources?|units?( of .*)?|frequency|(series |data )?type|(series )?(id|code)|mnemonic|cdid|idbank|notes?"
    r"|(publication|release) date|(last )?updated?|as of|quelle|einheit|unité|unidad(es|e)?|fuente|fonte) ?:?"
)
_TIDY = re.compile(r"[0-9a-z.:/+-]*")  # as most dates and numbers are
_UNIT = re.compile(r"%|per ?cent|index|in .*|\d{4} ?= ?100|\(.*\)|\[.*\]")


def is_unit(cell: str) -> bool:
    """Whether a tidy cell gives a unit and no name."""
    return bool(_UNIT.fullmatch(cell))


def is_time_word(name: str) -> bool:
    """Whether a tidy name is one that columns of dates often have, though other columns have it too."""
    return bool(_TIME_WORD.fullmatch(name))


def is_metadata(label: str) -> bool:
    """Whether a tidy label starts a row that describes the columns without naming them."""
    return bool(_METADATA.fullmatch(label))


def tidy(name: Any) -> str:
    """A label in lower case, with single spaces."""
    if isinstance(name, str) and _TIDY.fullmatch(name):
        return str(name)
    text = "" if pd.api.types.is_scalar(name) and pd.isna(name) else str(name)
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return re.sub(r"[\s_]+", " ", re.sub("[\ufeff\u200b]", "", text)).strip(" '\"#").lower()


def _key(name: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|[^\w]", "", name)


def find_label(names: Iterable[str], aliases: Iterable[str]) -> str | None:
    """The one among tidy `names` that is the earliest of `aliases`, whatever its punctuation or unit in brackets."""
    present = {_key(name): name for name in reversed(list(names))}
    return next((present[_key(alias)] for alias in aliases if _key(alias) in present), None)

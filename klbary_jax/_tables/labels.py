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
YEAR_NAMES = ("year", "yr", "jahr")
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


def tidy(name: Any) -> str:
    """A label in lower case, with single spaces."""
    text = "" if not isinstance(name, tuple) and pd.isna(name) else str(name)
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return re.sub(r"[\s_]+", " ", re.sub("[\ufeff\u200b]", "", text)).strip(" '\"#").lower()


def find_label(names: Iterable[str], aliases: Iterable[str]) -> str | None:
    """The one among tidy `names` that is the earliest of `aliases`, whatever its punctuation or unit in brackets."""
    key = lambda name: re.sub(r"\(.*\)|\[.*\]|[^\w]", "", name)
    present = {key(name): name for name in reversed(list(names))}
    return next((present[key(alias)] for alias in aliases if key(alias) in present), None)

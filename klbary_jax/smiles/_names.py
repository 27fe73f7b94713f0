"""A column's name as a set of parts (asset, tenor, kind, point), in any order and with any separator."""

import collections
import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

from .._tables import cells

_WORDS = {
    word: meaning
    for meaning, words in {
        "atm": "atm atmf atms atmv dns atthemoney",
        "rr": "rr riskreversal riskrev reversal",
        "bf": "bf bfly fly butterfly str strangle",
        "call": "c call calls",
        "put": "p put puts",
        "delta": "delta dlt",
        "moneyness": "mny mnes money moneyness k",
        "days": "day days",
        "w": "w wk week weeks",
        "months": "mo mth mths month months",
        "y": "y yr yrs year years",
        "vol": "iv ivol vol vols volatility sigma",
        "bid": "bid",
        "ask": "ask offer",
        "other": "price strike volume oi premium rate fwd forward spot yield gamma vega theta unnamed level lag weight",
        "": "imp impl implied df mid x pct px last close risk at the curncy comdty index equity bgn bgnl cmpn us fx",
        **{letter: letter for letter in "dmvrb"},
    }.items()
    for word in words.split()
}
_TOKEN = re.compile(r"\d*[.,]?\d+(?:e[+-]?\d+)?|[^\W\d]+")
_UNITS = {"days": "d", "d": "d", "w": "w", "months": "m", "m": "m", "y": "y"}
_FX_DELTAS = {5, 10, 15, 25, 35}
_LONGEST = 120  # letters in a name


class Parts(NamedTuple):
    """What a name says. What it leaves out is `None`."""

    asset: str | None
    days: float | None
    kind: str  # "atm", "rr", "bf", or "vol" for a plain volatility
    point: float | None  # a put's delta is negative
    axis: str | None
    says_vol: bool
    side: str | None  # "bid" or "ask"


class _Number(NamedTuple):
    value: float
    before: str
    after: str


@functools.lru_cache(maxsize=1024)
def _meanings(run: str) -> tuple[str, ...] | None:
    """Letters as the fewest known words."""
    if not run or run in _WORDS:
        return (_WORDS[run],) if run else ()
    splits = [
        (_WORDS[run[:i]], *rest) for i in range(1, len(run)) if run[:i] in _WORDS and (rest := _meanings(run[i:]))
    ]
    return min(splits, key=len, default=None)


def _split(run: str, after_number: bool) -> tuple[list[str], str | None]:
    """Its words, and what is left as an asset. A ticker such as BRK or PM is not spelled out of single letters."""
    whole = _meanings(run)
    singles = 0 if whole is None else sum(word in ("call", "put", "moneyness", "w", "y", *"dmvrb") for word in whole)
    if whole is not None and (
        len(whole) == 1
        or singles < len(whole)
        or len(run) > len(whole)
        or after_number
        or run in ("dc", "dp", "cd", "pd")
    ):
        return list(whole), None
    # A currency pair has six letters. Any other asset is cut only from a word of several letters.
    for start, end in [(0, 6), (len(run) - 6, len(run)), (1, 7)] * (len(run) >= 6):
        before, after = _meanings(run[:start]), _meanings(run[end:])
        if before is not None and after is not None and (after_number or start != 1) and not _cut(run, after_number):
            return [*before, "asset", *after], run[start:end]
    return _cut(run, after_number) or (["asset"], run)


def _cut(run: str, after_number: bool) -> tuple[list[str], str] | None:
    for size in range(2, len(run) - 1):
        if (after := _meanings(run[size:])) and after[0] in ("atm", "rr", "bf", "vol") and len(run) - size > 1:
            if not (after_number and len(run[:size]) == 7 and run[0] in _UNITS):
                return ["asset", *after], run[:size]
    return None


def _read(name: str) -> tuple[list[str], list[str], list[_Number]]:
    """Its words, its assets and its numbers."""
    name = re.sub(r"\bo/n\b|\bovernight\b", "1day", name.replace("\u03b4", "d").replace("\u2206", "d"))
    name = re.sub(
        r"\b([a-z]{3})[/ ]([a-z]{3})(?=v?\b|v?\d)",
        lambda m: m[0] if any(map(_meanings, m.groups())) else m[1] + m[2],
        name,
    )
    if re.search(r"[a-z]\.|\.[a-z]", name):  # dots are separators here
        name = re.sub(r"(?<=[a-z])\.|\.(?=\d+[dwmy](?![a-z]{2}))", " ", name)
    name = re.sub(r"(?<![\d.])(\d{2,3})[ p](5)(?= |%|$)", r"\1.\2", name)  # 97_5
    name = re.sub(r"(?<=rr|bf)( ?(?:25|10))(\d\d?[wmy])", r"\1 \2", name)  # RR251M
    ticker = re.match(r"([a-z&]{1,5})\d+[a-ce-lnoqs-uxz]?(?= .*(\d|atm))", name)  # SX5E, N225
    assets, name = ([ticker[0]], name[ticker.end() :]) if ticker and _meanings(ticker[1]) is None else ([], name)
    tokens: list[str | float] = []
    matches = list(_TOKEN.finditer(name))
    lone = sum(not match[0].isalpha() for match in matches) == 1 and name.count("-") == 1
    for match in matches:
        if match[0].isalpha():
            words, asset = _split(match[0], name[: match.start()][-1:].isdigit())
            tokens, assets = tokens + words, assets if asset is None else [*assets, asset]
        else:
            prefix = name[: match.start()]
            signed = prefix.endswith("-") and (lone or prefix == "-" or prefix.endswith(" -"))
            tokens.append(cells.number(match[0]) * (-1 if signed else 1))
    word = lambda i: token if 0 <= i < len(tokens) and isinstance(token := tokens[i], str) else ""
    numbers = [_Number(token, word(i - 1), word(i + 1)) for i, token in enumerate(tokens) if isinstance(token, float)]
    return [token for token in tokens if isinstance(token, str)], assets, numbers


def _kind(words: list[str], numbers: list[_Number]) -> str | None:
    kinds = {word for word in words if word in ("atm", "rr", "bf")}
    # Bloomberg's single letters, which mean this only in its order.
    kinds |= {number.after * 2 if number.after == "r" else "bf" for number in numbers if number.after in ("r", "b")}
    if "v" in words and all(number.after in _UNITS for number in numbers) and not kinds:
        kinds.add("atm")
    if not kinds and {"r", "b"} & set(words):
        return None
    return None if len(kinds) > 1 or "other" in words else kinds.pop() if kinds else "vol"


def _tenor_slot(kind: str, numbers: list[_Number], family: list[list[_Number]], atm_days: set[float]) -> int | None:
    """Which number is the tenor, or -1 for none. `family` has the numbers of all names of this pattern."""
    sure = [i for i, number in enumerate(numbers) if number.after in _UNITS and number.after != "d"]
    if len(sure) == 2:
        # In 90M_2M the first is moneyness: no option lasts that long.
        sure = [i for i in sure if not (numbers[i].after == "m" and any(each[i].value == 100 for each in family))]
    if sure or not numbers:
        return sure[0] if len(sure) == 1 else None if sure else -1
    if len(numbers) == 1:
        value, _, after = numbers[0]
        dated = (kind == "atm" and value != 50) or (kind != "vol" and value in atm_days - _FX_DELTAS)
        return 0 if dated and after in ("d", "") else -1
    values = [{each[i].value for each in family} for i in range(2)]
    marks = ("delta", "moneyness", "call", "put")
    for is_point in (
        lambda i: numbers[i].value < 0 or numbers[i].after in marks,
        lambda i: numbers[i].before in marks,
        lambda i: kind != "vol" and values[i] <= _FX_DELTAS,
        lambda i: len(values[i]) > 1 == len(values[1 - i]),
        lambda i: bool(values[i] & {1, 100, 50, 0.5}),
    ):
        if len(points := [i for i in range(2) if is_point(i)]) == 1:
            return 1 - points[0]
    return None


def read_names(names: Iterable[str]) -> dict[str, Parts]:
    """The parts of each tidy name that could be a quote's."""
    read = {name: _read(name) for name in names if len(name) <= _LONGEST}
    kinds = {name: _kind(words, numbers) for name, (words, _, numbers) in read.items()}
    pattern = lambda name: (len(read[name][2]), *(number.after in _UNITS for number in read[name][2]))
    families = collections.defaultdict(list)
    for name in read:
        families[pattern(name)] += [read[name][2]] * (kinds[name] is not None)
    atm_days = {number.value for name in read if kinds[name] == "atm" for number in read[name][2]}
    found = {}
    for name, (words, assets, numbers) in read.items():
        if (kind := kinds[name]) is None or len(numbers) > 2 or len(assets) > 1:
            continue
        if (slot := _tenor_slot(kind, numbers, families[pattern(name)], atm_days)) is None:
            continue
        days = (
            None if slot < 0 else cells.maturity(f"{abs(numbers[slot].value):f}{_UNITS.get(numbers[slot].after, 'd')}")
        )
        others = [number for i, number in enumerate(numbers) if i != slot]
        point = None if not others else -abs(others[0].value) if "put" in words else others[0].value
        is_delta = {"delta", "call", "put"} & set(words) or any(
            "d" in (each.after, each.before) for each in others if slot < 0 or each.after == "d"
        )
        axis = "moneyness" if "moneyness" in words else "delta" if is_delta else None
        side = next((word for word in words if word in ("bid", "ask")), None)
        if kind != "vol" or point is not None or "vol" in words:
            found[name] = Parts(next(iter(assets), None), days, kind, point, axis, "vol" in words, side)
    return found

"""Reading a table from text, whatever its encoding and separator."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from .dates import is_date
from .headers import Header
from .places import HEAD_ROWS, Place
from .streams import open_bytes

_SEPARATORS = "\t;|, "
_LONG = 2**23  # bytes, beyond which cells are kept as categories. Those take less room, but must be sorted
_TITLE_ROWS = 5  # between a blank row and the header of another table


def _decoded(path: Path, encoding: str | None, notes: list[str]) -> str:
    """A file's text: in `encoding`, or by its byte-order mark, or in UTF-8, or in Windows-1252."""
    try:
        from bs4 import UnicodeDammit
    except ModuleNotFoundError:
        raise ModuleNotFoundError("Reading text needs beautifulsoup4, which the `smiles` extra installs.") from None
    try:
        stated = [codecs.lookup(encoding).name] if encoding else []
    except LookupError:
        raise ValueError(f"`encoding` {encoding!r} is not known.") from None

    with open_bytes(path) as stream:
        content = stream.read()
    if content[257:262] == b"ustar" or content.startswith((b"PAR1", b"PK\x03\x04")):
        raise ValueError(f"{path.name} holds an archive, a workbook or Parquet, not text. Unpack it first.")
    if not content:
        return ""

    decoded = UnicodeDammit(content, known_definite_encodings=stated, user_encodings=["utf-8", "windows-1252"])
    if decoded.original_encoding not in (stated or ["utf-8"]):
        notes.append(f"Read the text as {decoded.original_encoding} (`encoding=`).")
    return decoded.unicode_markup or ""


def _split(lines: list[str], mark: str) -> tuple[list[list[str]], list[int]]:
    """The rows that a separator makes of the lines, and the line on which each ends. Quoted cells may span lines."""
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
    rows = []
    ends = []
    with contextlib.suppress(csv.Error):
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    return rows, ends


def _find_layout(lines: list[str], header: Header) -> tuple[Place, str, int]:
    """The header, the separator, and the number of lines above the data."""
    splits = {mark: _split(lines, mark) for mark in _SEPARATORS if any(mark in line for line in lines)}
    for search in header.searches():
        found = []
        for mark, (rows, ends) in splits.items():
            place = search(rows)
            if place is None:
                continue
            skipped = ends[place.last]
            # Spaces separate cells only where nothing else does.
            if mark != " " or not re.search(r"[\t;|,]", "".join(lines[skipped : skipped + 3])):
                found.append((place, mark, skipped))
        if found:
            return min(found, key=lambda layout: layout[2])
    raise header.missing(next(line for line in lines if line.strip()).rstrip("\n"))


def _lines(content: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8")


def _parsed(body: bytes, mark: str, width: int, rows: int | None = None) -> pd.DataFrame | None:
    """The cells as text, or `None` if a row is longer than the header, which a spare column shows."""
    # A first row of words stops pandas from turning 2001.10 or 1.000 into numbers before we have seen them.
    words = mark.join("x" * (width + 1)) + "\n"
    try:
        table = pd.read_csv(
            io.BytesIO(words.encode() + body),
            sep=r"\s+" if mark == " " else mark,
            names=range(width + 1),
            dtype="category" if len(body) > _LONG else object,
            nrows=rows and rows + 1,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except pd.errors.ParserError:
        return None
    table = table.iloc[1:].reset_index(drop=True)
    spare = table.iloc[:, -1].astype(str).str.strip().fillna("") != ""
    return None if spare.any() else table.iloc[:, :-1]


def _rows_that_fit(rows: Iterator[list[str]], width: int, first_line: int) -> int | None:
    """The number of rows before the first that is too long, if that starts a footer or another table."""

    def is_dated(row: list[str]) -> bool:
        return any(map(is_date, row[:width]))

    blank = -HEAD_ROWS
    with contextlib.suppress(csv.Error):
        for count, row in enumerate(rows):
            blank = blank if any(map(str.strip, row)) else count
            if len(row) <= width + 1 and not any(map(str.strip, row[width:])):
                continue
            if is_dated(row) or not count or (count - blank > _TITLE_ROWS and any(map(is_dated, rows))):
                raise ValueError(
                    f"The rows under the header do not all fit it. Line {first_line + count} has more fields than the "
                    "header. If commas are decimal marks, separate fields with semicolons."
                )
            return count
    return None


def read_text(path: Path, encoding: str | None, header: Header, notes: list[str]) -> tuple[pd.DataFrame, Place]:
    """The cells under the header, indexed by line number, and that header."""
    # As UTF-8 the text takes least room, and pandas reads it fastest.
    content = _decoded(path, encoding, notes).encode()
    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    lines = list(itertools.islice(_lines(content), HEAD_ROWS))
    if not content.strip(b" \t\n,;"):
        raise ValueError(f"{path.name} is empty.")
    if not any(map(str.strip, lines)):
        raise ValueError(f"{path.name} starts with empty lines.")
    if "\0" in lines[0]:
        raise ValueError(
            f"{path.name} has null characters in line 1. If it is UTF-16, pass `encoding=` as 'utf-16-le'."
        )

    place, mark, skipped = _find_layout(lines, header)
    width = len(place.names)
    content = content[len("".join(lines[:skipped]).encode()) :]
    table = _parsed(content, mark, width)
    if table is None:
        rows = csv.reader(_lines(content), delimiter=mark, skipinitialspace=True)
        table = _parsed(content, mark, width, _rows_that_fit(rows, width, skipped + 1))
        if table is None:
            raise ValueError("The rows under the header do not all fit it. Check its quotation marks.")
        notes.append(f"Read the first table, and left out what follows from line {skipped + 1 + len(table)} on.")
    return table.set_axis(table.index + skipped + 1), place

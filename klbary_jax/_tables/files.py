"""Opening a table however it was saved: any encoding or separator, under title rows, or in a workbook."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

MOST_BYTES = 10**9
MOST_WORKBOOK_BYTES = 50 * 10**6
MOST_ROWS = 20 * 10**6
_HEAD_BYTES, _HEAD_ROWS = 2**16, 50

IsHeader = Callable[[list[str]], bool]


def tidy(name: Any) -> str:
    """A label in lower case, with single spaces."""
    text = unicodedata.normalize("NFKC", "" if pd.isna(name) else str(name)).replace("\u2212", "-")
    return re.sub(r"[\s_]+", " ", re.sub("[\ufeff\u200b]", "", text)).strip(" '\"#").lower()


def _no_header(first: Any) -> ValueError:
    return ValueError(
        f"No header with a date column was found; the table starts with {first!r:.120}. "
        "Name the columns with `columns=`, such as {'date': 'as of'}."
    )


def _encoding(head: bytes, notes: list[str]) -> str:
    marks = (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    )
    for starts, name in marks:
        if head.startswith(starts):
            return name
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        notes.append("Read the text as Windows-1252 (`encoding=`).")
        return "cp1252"
    return "utf-8-sig"


def _read_text(path: Path, head: bytes, encoding: str | None, is_header: IsHeader, notes: list[str]) -> pd.DataFrame:
    encoding = encoding or _encoding(head, notes)
    try:
        lines = io.StringIO(head.decode(encoding, "replace"), newline=None).read().split("\n")[:_HEAD_ROWS]
    except LookupError:
        raise ValueError(f"`encoding` {encoding!r} is not known.") from None
    for skipped, line in enumerate(lines):
        splits = [(next(csv.reader([line], delimiter=mark, skipinitialspace=True), []), mark) for mark in "\t;|, "]
        fitting = [(cells, mark) for cells, mark in splits if is_header([tidy(cell) for cell in cells])]
        if fitting and (fitting[0][1] != " " or not re.search(r"[\t;|,]", "".join(lines[skipped + 1 : skipped + 4]))):
            cells, mark = fitting[0]
            break
    else:
        raise _no_header(lines[0])
    with path.open(encoding=encoding, errors="replace") as file:
        for _ in range(skipped + 1):
            file.readline()
        try:
            # Categories hold each distinct text once, which keeps a long file small. The spare column shows
            # rows that are longer than the header.
            table = pd.read_csv(
                file, sep=r"\s+" if mark == " " else mark, names=range(len(cells) + 1), dtype="category",
                na_filter=False, skipinitialspace=True, skip_blank_lines=False, low_memory=False,
            )  # fmt: skip
        except pd.errors.ParserError as error:
            raise ValueError(f"The rows under the header do not all fit it: {str(error).strip()}") from None
    table, extra = table.iloc[:, :-1], table.iloc[:, -1]
    spare = extra.astype(str).str.strip().fillna("") != ""
    if spare.any() or not isinstance(table.index, pd.RangeIndex):
        raise ValueError(
            f"Line {skipped + 2 + int(spare.to_numpy().argmax())} has more fields than the header. "
            "If commas are decimal marks, separate fields with semicolons."
        )
    return table.set_axis(cells, axis=1).set_axis(table.index + skipped + 2)


def _read_workbook(path: Path, sheet: str | None, is_header: IsHeader) -> pd.DataFrame:
    try:
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    except (zipfile.BadZipFile, KeyError, ImportError, ValueError, OSError) as error:
        raise ValueError(
            f"{path.name} cannot be read as an Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"`sheet` {sheet!r} is not in the workbook, which has {list(sheets)}.")
    found = {}
    for name, cells in sheets.items():
        headers = [
            row for row in range(min(len(cells), _HEAD_ROWS)) if is_header([tidy(cell) for cell in cells.iloc[row]])
        ]
        if headers and sheet in (None, name):
            found[name] = (
                cells.set_axis(list(cells.iloc[headers[0]]), axis=1).set_axis(cells.index + 1).iloc[headers[0] + 1 :]
            )
    if len(found) > 1:
        raise ValueError(f"Several sheets hold quotes: {list(found)}. Choose one with `sheet=`.")
    if not found:
        raise _no_header(next(iter(sheets.values())).head(1).to_numpy().tolist())
    return next(iter(found.values()))


def _from_frame(frame: pd.DataFrame, is_header: IsHeader) -> pd.DataFrame:
    if len(frame) > MOST_ROWS:
        raise ValueError(f"The table has {len(frame):,} rows; the limit is {MOST_ROWS:,}. Keep one asset or maturity.")
    if not is_header([tidy(name) for name in frame.columns]):
        dated = frame.index.nlevels == 1 and frame.index.name is None and not pd.api.types.is_numeric_dtype(frame.index)
        frame = (frame.rename_axis("date") if dated else frame).reset_index()
    if not is_header([tidy(name) for name in frame.columns]):
        raise _no_header(list(frame.columns))
    return frame.reset_index(drop=True)


def read_table(
    source: Any, is_header: IsHeader, encoding: str | None, sheet: str | None, notes: list[str]
) -> pd.DataFrame:
    """The cells under the header, indexed by line number, with tidy column names."""
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, is_header)
    else:
        try:
            path = Path(source)
        except TypeError:
            raise ValueError(f"`source` must be a path or a DataFrame, not {type(source).__name__}.") from None
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        workbook = head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
        limit = MOST_WORKBOOK_BYTES if workbook else MOST_BYTES
        if (size := path.stat().st_size) > limit:
            raise ValueError(
                f"{path.name} is {size / 1e6:,.0f} MB; the limit is {limit / 1e6:,.0f} MB. Keep one asset or maturity."
            )
        table = (
            _read_workbook(path, sheet, is_header) if workbook else _read_text(path, head, encoding, is_header, notes)
        )
    table = table.set_axis([tidy(name) for name in table.columns], axis=1)
    return table.loc[:, table.columns != ""]

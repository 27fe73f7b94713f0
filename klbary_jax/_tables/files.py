"""Opening a table however it was saved: any encoding or separator, under title rows, in a workbook or Parquet."""

import codecs
import contextlib
import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from .dates import are_years, is_date
from .headers import Header, Place
from .labels import tidy
from .rows import with_joined_dates
from .streams import MOST_BYTES, open_bytes, too_large, unpacked_size, zipped_files

MOST_WORKBOOK_BYTES, MOST_UNPACKED_WORKBOOK_BYTES = 50 * 10**6, 500 * 10**6
MOST_ROWS = 20 * 10**6
_HEAD_BYTES, _HEAD_ROWS = 2**16, 50
_TITLE_ROWS = 5  # between a blank row and the header of another table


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


def _find_layout(lines: list[str], header: Header) -> tuple[Place, str]:
    """The header, and the separator."""
    split = lambda line, mark: next(csv.reader([line.replace("\0", "")], delimiter=mark, skipinitialspace=True), [])
    for guess in (False, True):
        found = [
            (place, mark) for mark in "\t;|, " if (place := header.find([split(line, mark) for line in lines], guess))
        ]
        for place, mark in sorted(found, key=lambda each: each[0].last):
            if mark != " " or not re.search(r"[\t;|,]", "".join(lines[place.last + 1 : place.last + 4])):
                return place, mark
    raise header.missing(next(line for line in lines if line.strip()))


class _Prefixed(io.StringIO):
    """Some text, and then a file's."""

    def __init__(self, text: str, file: io.TextIOWrapper) -> None:
        super().__init__(text)
        self.file = file

    def read(self, size: int | None = -1, /) -> str:
        return super().read(size) or self.file.read(size)


def _read_text(path: Path, encoding: str | None, header: Header, notes: list[str]) -> pd.DataFrame:
    with open_bytes(path) as stream:
        head = stream.read(_HEAD_BYTES)
    if head[257:262] == b"ustar" or head.startswith((b"PAR1", b"PK\x03\x04")):
        raise ValueError(f"{path.name} holds an archive, a workbook or Parquet, not text. Unpack it first.")
    encoding = encoding or _encoding(head, notes)
    try:
        text = head.decode(encoding, "replace")
    except LookupError:
        raise ValueError(f"`encoding` {encoding!r} is not known.") from None
    lines = io.StringIO(text, newline=None).read().split("\n")[:_HEAD_ROWS]
    if not text.strip("\ufeff \t\r\n,;") or not any(map(str.strip, lines)):
        raise ValueError(
            f"{path.name} is empty." if len(text) < _HEAD_BYTES // 4 else f"{path.name} starts with empty lines."
        )
    (skipped, cells, note), mark = _find_layout(lines, header)
    notes += [note] if note else []

    @contextlib.contextmanager
    def below_header() -> Iterator[io.TextIOWrapper]:
        with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding, "replace") as file:
            for _ in range(skipped + 1):
                file.readline()
            yield file

    def parsed(rows: int | None = None) -> pd.DataFrame | None:
        """`None` if a row is longer than the header, which the spare column shows."""
        with below_header() as file, contextlib.suppress(pd.errors.ParserError):
            # Categories hold each distinct text once, which keeps a long file small.
            # A first row of words stops pandas from turning 2001.10 or 1.000 into numbers before we have seen them.
            table = pd.read_csv(
                _Prefixed(mark.join("x" * (len(cells) + 1)) + "\n", file), sep=r"\s+" if mark == " " else mark,
                names=range(len(cells) + 1), dtype="category", nrows=rows and rows + 1, na_filter=False,
                skipinitialspace=True, skip_blank_lines=False, low_memory=False,
            )  # fmt: skip
            table = table.iloc[1:].reset_index(drop=True)
            spare = table.iloc[:, -1].astype(str).str.strip().fillna("") != ""
            return None if spare.any() else table.iloc[:, :-1]
        return None

    if (table := parsed()) is None:
        with below_header() as file:
            count = _rows_that_fit(csv.reader(file, delimiter=mark, skipinitialspace=True), len(cells), skipped + 2)
        if (table := parsed(count)) is None:
            raise ValueError("The rows under the header do not all fit it. Check its quotation marks.")
        notes.append(f"Read the first table, and left out what follows from line {skipped + 2 + len(table)} on.")
    return table.set_axis(cells, axis=1).set_axis(table.index + skipped + 2)


def _rows_that_fit(rows: Iterator[list[str]], width: int, first_line: int) -> int | None:
    """Before the first that is too long, if that starts a footer or another table."""
    blank = -_HEAD_ROWS
    with contextlib.suppress(csv.Error):
        for count, row in enumerate(rows):
            blank = blank if any(map(str.strip, row)) else count
            if len(row) <= width + 1 and not any(map(str.strip, row[width:])):
                continue
            dated = lambda row: any(map(is_date, row[:width]))
            if dated(row) or not count or (count - blank > _TITLE_ROWS and any(map(dated, rows))):
                raise ValueError(
                    f"The rows under the header do not all fit it. Line {first_line + count} has more fields than the "
                    "header. If commas are decimal marks, separate fields with semicolons."
                )
            return count
    return None


def _read_workbook(path: Path, sheet: str | None, header: Header, notes: list[str]) -> pd.DataFrame:
    """Only the top of each sheet is parsed, until it is known which one to read."""

    @contextlib.contextmanager
    def explained() -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # of styles and page headers
                yield
        except (zipfile.BadZipFile, KeyError, ImportError, ValueError, OSError) as error:
            raise ValueError(
                f"{path.name} cannot be read as an Excel workbook ({error}). Save it as .xlsx or CSV."
            ) from None

    def cells(name: Any, rows: int | None = None) -> Any:
        with explained():
            return pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=rows)

    with explained():
        book = pd.ExcelFile(path)
    with book:
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"`sheet` {sheet!r} is not in the workbook, which has {book.sheet_names}.")
        tops = {name: cells(name, _HEAD_ROWS).to_numpy().tolist() for name in book.sheet_names if sheet in (None, name)}
        if not any(tops.values()):
            raise ValueError(f"{path.name} is empty.")
        for guess in (False, True):
            found = {name: place for name, rows in tops.items() if (place := header.find(rows, guess))}
            if len(found) > 1:
                raise ValueError(f"Several sheets hold a table with dates: {list(found)}. Choose one with `sheet=`.")
            for name, (last, names, note) in found.items():
                table = cells(name).iloc[last + 1 :, : len(names)]
                notes += [note] if note else []
                return table.set_axis(names, axis=1).set_axis(table.index + 1)
    raise header.missing(next(iter(tops.values()))[:1])


def _check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise ValueError(f"The table has {count:,} rows; the limit is {MOST_ROWS:,}. Keep only the part that you need.")


def _read_parquet(path: Path) -> pd.DataFrame:
    try:
        import pyarrow
        import pyarrow.parquet
    except ModuleNotFoundError:
        raise ModuleNotFoundError("Reading Parquet needs pyarrow, which the `smiles` extra installs") from None
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            _check_rows(file.metadata.num_rows)
            return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path.name} is a truncated or damaged Parquet file: {error}") from None


def _dated(index: pd.Index) -> bool:
    return any(map(is_date, index[:1])) or are_years(index[:_HEAD_ROWS])


def _from_frame(frame: pd.DataFrame, header: Header) -> pd.DataFrame:
    _check_rows(len(frame))
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([" ".join(map(str, parts)).strip() for parts in frame.columns], axis=1)
    if not header.named(list(frame.columns)) and (not isinstance(frame.index, pd.RangeIndex) or _dated(frame.index)):
        unnamed = frame.index.nlevels == 1 and frame.index.name is None
        if not (unnamed and pd.api.types.is_numeric_dtype(frame.index) and not _dated(frame.index)):
            frame = (frame.rename_axis("date") if unnamed else frame).reset_index()
    names = header.named(list(frame.columns)) or header.guessed(
        list(frame.columns), frame.head(_HEAD_ROWS).astype(object).to_numpy().tolist()
    )
    if names is None:
        raise ValueError("The table is empty.") if frame.empty else header.missing(list(frame.columns))
    return frame.set_axis(names, axis=1).reset_index(drop=True)


def _read_file(path: Path, header: Header, encoding: str | None, sheet: str | None, notes: list[str]) -> pd.DataFrame:
    with path.open("rb") as file:
        start = file.read(4)
    zipped = zipped_files(path) if start == b"PK\x03\x04" else []
    workbook = start == b"\xd0\xcf\x11\xe0" or "[Content_Types].xml" in zipped or "mimetype" in zipped
    if (size := path.stat().st_size) > (limit := MOST_WORKBOOK_BYTES if workbook else MOST_BYTES):
        raise too_large(path, f"{size / 1e6:,.0f} MB", limit)
    if workbook and zipped and (size := unpacked_size(path)) > MOST_UNPACKED_WORKBOOK_BYTES:
        raise too_large(path, f"{size / 1e6:,.0f} MB once unpacked", MOST_UNPACKED_WORKBOOK_BYTES)
    if start == b"PAR1":
        return _from_frame(_read_parquet(path), header)
    return _read_workbook(path, sheet, header, notes) if workbook else _read_text(path, encoding, header, notes)


def read_table(source: Any, header: Header, encoding: str | None, sheet: str | None, notes: list[str]) -> pd.DataFrame:
    """The cells under the header, indexed by line number. Columns with no name are left out."""
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, header)
    elif isinstance(source, str | os.PathLike):
        table = _read_file(Path(source), header, encoding, sheet, notes)
    else:
        raise ValueError(f"`source` must be a path or a DataFrame, not {type(source).__name__}.")
    table = table.loc[:, [tidy(name) != "" for name in table.columns]]
    table = table.set_axis([str(name).strip().strip("\ufeff") for name in table.columns], axis=1)
    return with_joined_dates(table, notes) if header.may_guess else table

"""Opening a table however it was saved: any encoding or separator, under title rows, in a workbook or Parquet."""

import codecs
import csv
import io
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .dates import is_date
from .labels import tidy
from .streams import MOST_BYTES, open_bytes, too_large, zipped_files

MOST_WORKBOOK_BYTES = 50 * 10**6
MOST_ROWS = 20 * 10**6
_HEAD_BYTES, _HEAD_ROWS = 2**16, 50


class Header(NamedTuple):
    """How a reader knows its header."""

    fits: Callable[[list[str]], bool]  # given a row's tidy cells
    may_guess: bool  # that dates in the first column are the dates, whatever it is called
    argument: str  # that names the column of dates

    def missing(self, first: Any) -> ValueError:
        return ValueError(
            f"No header with a date column was found; the table starts with {first!r:.120}. "
            f"Name it with {self.argument}."
        )

    def named(self, cells: Sequence[Any]) -> list[Any] | None:
        return list(cells) if self.fits([tidy(cell) for cell in cells]) else None

    def guessed(self, cells: Sequence[Any], below: Sequence[Sequence[Any]]) -> list[Any] | None:
        """The row above the first date, with that column called date."""
        first = next((row for row in below if any(map(tidy, row))), [])
        if not (self.may_guess and len(first) == len(cells) > 1 and is_date(first[0]) and not is_date(cells[0])):
            return None
        return self.named(["date", *cells[1:]])

    def find(self, rows: Sequence[Sequence[Any]], guess: bool) -> tuple[int, list[Any]] | None:
        for i, cells in enumerate(rows):
            if names := self.guessed(cells, rows[i + 1 :]) if guess else self.named(cells):
                return i, names
        return None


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


def _find_layout(lines: list[str], header: Header) -> tuple[int, list[str], str]:
    """The header's line, its names, and the separator."""
    split = lambda line, mark: next(csv.reader([line.replace("\0", "")], delimiter=mark, skipinitialspace=True), [])
    for guess in (False, True):
        found = [
            (*place, mark) for mark in "\t;|, " if (place := header.find([split(line, mark) for line in lines], guess))
        ]
        for skipped, names, mark in sorted(found, key=lambda each: each[0]):
            if mark != " " or not re.search(r"[\t;|,]", "".join(lines[skipped + 1 : skipped + 4])):
                return skipped, names, mark
    raise header.missing(next(line for line in lines if line.strip()))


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
    skipped, cells, mark = _find_layout(lines, header)
    with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding, "replace") as file:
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


def _read_workbook(path: Path, sheet: str | None, header: Header) -> pd.DataFrame:
    try:
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    except (zipfile.BadZipFile, KeyError, ImportError, ValueError, OSError) as error:
        raise ValueError(
            f"{path.name} cannot be read as an Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"`sheet` {sheet!r} is not in the workbook, which has {list(sheets)}.")
    if all(cells.empty for cells in sheets.values()):
        raise ValueError(f"{path.name} is empty.")
    for guess in (False, True):
        found = {}
        for name, cells in sheets.items():
            if sheet in (None, name) and (place := header.find(cells.head(_HEAD_ROWS).to_numpy().tolist(), guess)):
                found[name] = cells.set_axis(place[1], axis=1).set_axis(cells.index + 1).iloc[place[0] + 1 :]
        if len(found) > 1:
            raise ValueError(f"Several sheets hold a table with dates: {list(found)}. Choose one with `sheet=`.")
        if found:
            return next(iter(found.values()))
    raise header.missing(next(iter(sheets.values())).head(1).to_numpy().tolist())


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


def _from_frame(frame: pd.DataFrame, header: Header) -> pd.DataFrame:
    _check_rows(len(frame))
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([" ".join(map(str, parts)).strip() for parts in frame.columns], axis=1)
    if not header.named(list(frame.columns)) and not isinstance(frame.index, pd.RangeIndex):
        unnamed = frame.index.nlevels == 1 and frame.index.name is None
        if not (unnamed and pd.api.types.is_numeric_dtype(frame.index) and not any(map(is_date, frame.index[:1]))):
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
    if start == b"PAR1":
        return _from_frame(_read_parquet(path), header)
    return _read_workbook(path, sheet, header) if workbook else _read_text(path, encoding, header, notes)


def read_table(source: Any, header: Header, encoding: str | None, sheet: str | None, notes: list[str]) -> pd.DataFrame:
    """The cells under the header, indexed by line number. Columns with no name are left out."""
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, header)
    elif isinstance(source, str | os.PathLike):
        table = _read_file(Path(source), header, encoding, sheet, notes)
    else:
        raise ValueError(f"`source` must be a path or a DataFrame, not {type(source).__name__}.")
    table = table.loc[:, [tidy(name) != "" for name in table.columns]]
    return table.set_axis([str(name).strip().strip("\ufeff") for name in table.columns], axis=1)

"""Opening a table however it was saved: as text, in a workbook, in Parquet, or as a DataFrame."""

import contextlib
import os
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from .across import transposed
from .dates import are_years, is_date
from .headers import Header
from .joining import with_joined_dates
from .labels import tidy
from .places import HEAD_ROWS, Place
from .streams import MOST_BYTES, too_large, unpacked_size, zipped_files
from .text import read_text

MOST_WORKBOOK_BYTES = 50 * 10**6
MOST_UNPACKED_WORKBOOK_BYTES = 500 * 10**6
MOST_ROWS = 20 * 10**6


def _read_workbook(path: Path, sheet: str | None, header: Header) -> tuple[pd.DataFrame, Place]:
    """The cells under the header, indexed by row number, and that header.

    Only the top of each sheet is parsed, until it is known which one to read.
    """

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
        tops = {name: cells(name, HEAD_ROWS).to_numpy().tolist() for name in book.sheet_names if sheet in (None, name)}
        if not any(tops.values()):
            raise ValueError(f"{path.name} is empty.")
        for search in header.searches():
            places = {name: search(rows) for name, rows in tops.items()}
            found = {name: place for name, place in places.items() if place is not None}
            if len(found) > 1:
                raise ValueError(f"Several sheets hold a table with dates: {list(found)}. Choose one with `sheet=`.")
            for name, place in found.items():
                table = cells(name).iloc[place.last + 1 :, : len(place.names)]
                return table.set_axis(table.index + 1), place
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
    return any(map(is_date, index[:1])) or are_years(index[:HEAD_ROWS])


def _from_frame(frame: pd.DataFrame, header: Header) -> tuple[pd.DataFrame, Place]:
    """The cells of a DataFrame, with its index among them unless that only counts rows, and their header."""
    _check_rows(len(frame))
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([" ".join(map(str, parts)).strip() for parts in frame.columns], axis=1)
    counts_rows = isinstance(frame.index, pd.RangeIndex) and not _dated(frame.index)
    if not header.is_header(list(frame.columns)) and not counts_rows:
        unnamed = frame.index.nlevels == 1 and frame.index.name is None
        if not (unnamed and pd.api.types.is_numeric_dtype(frame.index) and not _dated(frame.index)):
            frame = (frame.rename_axis("date") if unnamed else frame).reset_index()

    rows = [list(frame.columns), *frame.head(HEAD_ROWS).astype(object).to_numpy().tolist()]
    for search in header.searches():
        place = search(rows)
        if place is not None:
            return frame.reset_index(drop=True).iloc[place.last :], place
    raise ValueError("The table is empty.") if frame.empty else header.missing(list(frame.columns))


def _read_file(
    path: Path, header: Header, encoding: str | None, sheet: str | None, notes: list[str]
) -> tuple[pd.DataFrame, Place]:
    with path.open("rb") as file:
        start = file.read(4)
    zipped = zipped_files(path) if start == b"PK\x03\x04" else []
    workbook = start == b"\xd0\xcf\x11\xe0" or "[Content_Types].xml" in zipped or "mimetype" in zipped
    size = path.stat().st_size
    limit = MOST_WORKBOOK_BYTES if workbook else MOST_BYTES
    if size > limit:
        raise too_large(path, f"{size / 1e6:,.0f} MB", limit)
    unpacked = unpacked_size(path) if workbook and zipped else 0
    if unpacked > MOST_UNPACKED_WORKBOOK_BYTES:
        raise too_large(path, f"{unpacked / 1e6:,.0f} MB once unpacked", MOST_UNPACKED_WORKBOOK_BYTES)
    if start == b"PAR1":
        return _from_frame(_read_parquet(path), header)
    return _read_workbook(path, sheet, header) if workbook else read_text(path, encoding, header, notes)


def read_table(source: Any, header: Header, encoding: str | None, sheet: str | None, notes: list[str]) -> pd.DataFrame:
    """The cells under the header, with the dates down a column, indexed by line number.

    Columns with no name are left out.
    """
    if isinstance(source, pd.DataFrame):
        table, place = _from_frame(source, header)
    elif isinstance(source, str | os.PathLike):
        table, place = _read_file(Path(source), header, encoding, sheet, notes)
    else:
        raise ValueError(f"`source` must be a path or a DataFrame, not {type(source).__name__}.")
    if place.note:
        notes.append(place.note)

    table = table.set_axis([str(name).strip().strip("\ufeff") if tidy(name) else "" for name in place.names], axis=1)
    if place.is_across:
        return transposed(table, notes)
    if header.may_guess:
        table = with_joined_dates(table, notes)
    return table.loc[:, table.columns != ""]

"""A file's bytes, unpacked if it is compressed, and never more of them than the limit."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

MOST_BYTES = 10**9

_OPENERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_UNREAD = {
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!": "RAR",
    b"ARROW1": "Feather",
    b"%PDF": "PDF",
}


def too_large(path: Path, size: str, limit: int) -> ValueError:
    return ValueError(f"{path.name} is {size}; the limit is {limit / 1e6:,.0f} MB. Keep only the part that you need.")


class _Limited(io.RawIOBase):
    def __init__(self, stream: Any, path: Path) -> None:
        self.stream, self.path, self.count = stream, path, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.count += (size := self.stream.readinto(buffer))
        if self.count > MOST_BYTES:
            raise too_large(self.path, "too large once unpacked", MOST_BYTES)
        return size


def zipped_files(path: Path) -> list[str]:
    """Less folders, and what macOS adds."""
    try:
        with zipfile.ZipFile(path) as archive:
            return [
                name for name in archive.namelist() if not name.endswith(("/", ".DS_Store")) and "__MACOSX" not in name
            ]
    except zipfile.BadZipFile:
        raise ValueError(f"{path.name} is a truncated or damaged zip archive or Excel workbook.") from None


def unpacked_size(path: Path) -> int:
    """As the archive declares it. `zipfile` reads no more than that."""
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _unpacked(path: Path, stack: contextlib.ExitStack) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    for mark, name in _UNREAD.items():
        if start.startswith(mark):
            raise ValueError(f"{path.name} is a {name} file. Save it as CSV, which may be in gzip, bzip2, xz or zip.")
    if not start.startswith(b"PK\x03\x04"):
        return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)(path, "rb")
    if len(names := zipped_files(path)) != 1:
        raise ValueError(f"{path.name} holds {len(names)} files ({names[:5]}). Unpack the one that you need.")
    try:
        return stack.enter_context(zipfile.ZipFile(path)).open(names[0])
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"{path.name} cannot be unpacked: {error}") from None


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(_unpacked(path, stack))
        try:
            yield io.BufferedReader(_Limited(stream, path))
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path.name} is truncated or damaged: {error}") from None

"""Replacing a user's file whole, so that a crash leaves the old one, and so that only its content changes."""

import contextlib
import errno
import functools
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def _earlier_status(target: Path) -> os.stat_result | None:
    """The status of the file that is to be replaced, or `None` if there is none."""
    try:
        status = target.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, "This is a folder, not a file", str(target))
    if not stat.S_ISREG(status.st_mode):
        raise OSError(f"{target} is a device or a pipe, which saving would replace. Name an ordinary file.")
    return status


def _inherit_access(draft: Path, earlier: os.stat_result) -> None:
    """Give the draft the earlier file's owner, group and mode, as far as this user may."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(draft, -1, earlier.st_gid)
        with contextlib.suppress(OSError):
            os.chown(draft, earlier.st_uid, -1)
    mode = stat.S_IMODE(earlier.st_mode)
    if draft.stat().st_gid != earlier.st_gid:
        # What one group was allowed must not pass to another.
        mode &= ~stat.S_IRWXG
    with contextlib.suppress(OSError):  # some file systems have no modes
        draft.chmod(mode)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A draft to write to, which takes the place of `path` if the block ends without an error.

    `~` is the user's home. A symbolic link stays, and the file that it points to is replaced.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist.")
    earlier = _earlier_status(target)
    # The earlier file may be private, so its successor is private from its first byte.
    opener = functools.partial(os.open, mode=0o666 if earlier is None else 0o600)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb", opener=opener) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if earlier is not None:
            _inherit_access(draft, earlier)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)

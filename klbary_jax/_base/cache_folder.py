"""The folder that keeps compiled programs between runs.

An entry is code, so only a folder that no other user can write to is used. Each entry is written whole under another
name and then renamed, and begins with a digest of its key and content. Any fault is a miss, and costs only time.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import platformdirs

MOST_BYTES = 2**30
_SUFFIX = ".program"


def _is_private(status: os.stat_result) -> bool:
    # Windows has no such modes, and its cache folder lies within the user's own profile.
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """The one that `KLBARY_CACHE` names, or the user's cache folder. `None` if it is off or cannot be trusted."""
    chosen = os.environ.get("KLBARY_CACHE", "")
    if chosen.lower() == "off":
        return None
    try:
        path = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("klbary_jax", appauthor=False)
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(place: Path, key: str) -> bytes | None:
    path = place / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # so that what is in use is dropped last
    return content if seal == _seal(key, content) else None


def write(place: Path, key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        # With the entries' suffix, so that one left by a killed process is dropped in its turn.
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, content) + content)
            os.replace(draft, place / (key + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _drop_oldest(place)


def _drop_oldest(place: Path) -> None:
    entries = []
    for entry in os.scandir(place):
        with contextlib.suppress(OSError):  # another process may have dropped it
            if entry.name.endswith(_SUFFIX):
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            Path(path).unlink(missing_ok=True)

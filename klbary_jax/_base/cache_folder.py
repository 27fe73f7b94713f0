"""The folder that keeps compiled programs between runs.

An entry is code, so only a folder that no other user can write to is used. Each entry is written whole under another
name and then renamed, and begins with a digest of its key and content. Any fault is a miss, and costs only time.
"""

import contextlib
import functools
import hashlib
import os
import stat
import tempfile
import warnings
from pathlib import Path

import platformdirs

from .functions import callers_level

MOST_BYTES = 2**30
_SUFFIX = ".program"
_OFF = frozenset({"0", "off", "false", "no", "n", "none", "disable", "disabled"})
_ON = frozenset({"1", "on", "true", "yes", "y", "enable", "enabled"})


def means_off(setting: str) -> bool:
    """Whether an environment variable's value is one of the usual ways to say no."""
    return setting.strip().lower() in _OFF


def _has_modes() -> bool:
    """Whether a file's owner and mode tell who may write to it. On Windows they do not."""
    return hasattr(os, "getuid")


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _usual_folder() -> Path:
    return platformdirs.user_cache_path("klbary_jax", appauthor=False)


def _make_safely(path: Path) -> None:
    """Make the folder if it is missing, and raise `PermissionError` if another user might write to it."""
    # Windows closes a profile to other users, and whatever is made within it inherits that.
    if not _has_modes() and not path.resolve().is_relative_to(Path.home().resolve()):
        raise PermissionError("it lies outside your user profile, so others may be able to write to it")
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if _has_modes() and not _is_private(path.stat()):
        raise PermissionError("another user owns it, or others can write to it")


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=callers_level())


def folder() -> Path | None:
    """The folder that `KLBARY_CACHE` names, or the user's cache folder. `None` if it is off or cannot be used."""
    setting = os.environ.get("KLBARY_CACHE", "")
    if means_off(setting):
        return None
    is_named = setting.strip().lower() not in {"", *_ON}
    path = Path(setting) if is_named else _usual_folder()
    try:
        path = path.expanduser()
        _make_safely(path)
    except (OSError, RuntimeError) as error:
        _warn_once(
            f"Compiled programs will not be kept between runs, since the folder {path} cannot be used: {error}. "
            "Set KLBARY_CACHE to a private folder of your own, or to off."
        )
        return None
    return path


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(place: Path, key: str) -> bytes | None:
    path = place / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            if _has_modes() and not _is_private(os.fstat(file.fileno())):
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
        total += size
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)

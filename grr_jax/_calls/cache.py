"""Compiled programs on disk. Whatever goes wrong here costs only the time to compile again.

Loading an entry runs it, so the folder is used only if nobody else can write to it. That is
read off its POSIX owner and mode, so where there are none, as on Windows, there is no cache.
"""

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
import time
import zlib
from pathlib import Path

_FOLDER_VARIABLE, _SIZE_VARIABLE = "GRR_JAX_CACHE_DIR", "GRR_JAX_CACHE_MB"
_DEFAULT_MB = 200
_SUFFIX, _UNFINISHED = ".program", ".unfinished"
_ABANDONED_SECONDS = 3600  # An unfinished entry this old has lost its writer.
_DIGEST = hashlib.sha256().digest_size


def _most_bytes() -> float:
    text = os.environ.get(_SIZE_VARIABLE) or _DEFAULT_MB
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e6
    raise ValueError(f"{_SIZE_VARIABLE} must be a number of megabytes, or 0, but is {text!r}.")


def _home() -> Path:
    if os.path.isabs(shared := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(shared)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & 0o077


def folder() -> Path | None:
    """The folder of entries, made if need be; None if the cache is off or cannot be trusted."""
    if _most_bytes() == 0 or sys.platform == "win32" or not hasattr(os, "geteuid"):
        return None
    try:
        parent = Path(os.environ.get(_FOLDER_VARIABLE) or _home() / "grr-jax").expanduser()
        parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = parent / f"programs-{os.geteuid()}"
        path.mkdir(mode=0o700, exist_ok=True)
        status = path.lstat()
    except (OSError, RuntimeError):  # The latter where there is no home.
        return None
    return path if stat.S_ISDIR(status.st_mode) and _is_private(status) else None


def _checksum(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()


def read(name: str) -> bytes | None:
    if (place := folder()) is None:
        return None
    try:
        with open(place / f"{name}{_SUFFIX}", "rb") as file:
            # The file itself is checked too, in case the folder has just been swapped for another.
            content = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    if content[:_DIGEST] != _checksum(name, content[_DIGEST:]):
        return None
    return zlib.decompress(content[_DIGEST:])


def mark_used(name: str) -> None:
    """The entries least recently used are the first to make room."""
    if (place := folder()) is not None:
        with contextlib.suppress(OSError):
            # The file system's own clock ticks too slowly to order two quick calls.
            os.utime(place / f"{name}{_SUFFIX}", ns=(time.time_ns(),) * 2)


def _make_room(place: Path, room: float) -> None:
    entries = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.suffix == _UNFINISHED and time.time() - status.st_mtime > _ABANDONED_SECONDS:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)


def write(name: str, content: bytes) -> None:
    """Stores an entry whole or not at all, so that no reader sees part of one."""
    if (place := folder()) is None:
        return
    packed = zlib.compress(content, 1)
    if (room := _most_bytes() - _DIGEST - len(packed)) < 0:
        return
    with contextlib.suppress(OSError):
        _make_room(place, room)
        handle, unfinished = tempfile.mkstemp(_UNFINISHED, dir=place)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, packed) + packed)
            os.replace(unfinished, place / f"{name}{_SUFFIX}")
        finally:
            Path(unfinished).unlink(missing_ok=True)

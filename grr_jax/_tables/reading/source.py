"""Opening a path or standard input as seekable, uncompressed bytes."""

import contextlib
import importlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from grr_jax._support.text import nearest, printable, quoted
from grr_jax._tables.reading.errors import ReadError

_COMPRESSED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\x00"}


@contextlib.contextmanager
def open_source(source: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yields the content of `source`. Pipes and compressed files go through a temporary file."""
    label = "Standard input" if source == "-" else quoted(os.fspath(source), limit=300)
    with contextlib.ExitStack() as stack:

        def spooled(stream: IO[bytes]) -> IO[bytes]:
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, copy)
            copy.seek(0)
            return copy

        try:
            if source == "-":
                if sys.stdin is None or sys.stdin.isatty():
                    raise ReadError("Nothing is piped to standard input. Name a file, or pipe one.")
                file = spooled(sys.stdin.buffer)
            elif os.path.isdir(source):
                raise ReadError(f"{label} is a directory. Name a file in it.")
            else:
                file = stack.enter_context(open(source, "rb"))
                file = file if file.seekable() else spooled(file)
        except FileNotFoundError:
            raise ReadError(f"{label} does not exist.{_similar_file(Path(source))}") from None
        except OSError as error:
            raise ReadError(f"{label} cannot be read: {error.strerror}.") from None
        for module, magic in _COMPRESSED.items():
            if re.match(magic, peek(file)):
                try:
                    file = spooled(stack.enter_context(importlib.import_module(module).open(file)))
                except Exception as error:  # Each decompressor has error types of its own.
                    raise ReadError(f"{label} cannot be unpacked: {printable(error)}.") from None
        if not peek(file):
            raise ReadError(f"{label} is empty.")
        yield file


def peek(file: IO[bytes], size: int = 16) -> bytes:
    """Returns the first bytes of `file`, and rewinds it."""
    file.seek(0)
    start = file.read(size)
    file.seek(0)
    return start


def _similar_file(path: Path) -> str:
    try:
        return nearest(path.name, os.listdir(path.parent))
    except OSError:
        return ""

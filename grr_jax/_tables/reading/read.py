"""Reading any supported file, from a path or from standard input."""

import contextlib
import importlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from grr_jax._support.text import nearest, printable, quoted
from grr_jax._tables.reading.delimited import read_delimited
from grr_jax._tables.reading.encoding import peek
from grr_jax._tables.reading.excel import read_excel
from grr_jax._tables.reading.options import Options, ReadError
from grr_jax._tables.reading.parquet import read_parquet
from grr_jax._tables.reading.table import Table

_COMPRESSED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\x00"}

_XLSX, _PARQUET = b"PK\x03\x04", b"PAR1"
_XLS = (b"\xd0\xcf\x11\xe0", b"\x09\x00\x04\x00")  # In a container, and bare.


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


def _similar_file(path: Path) -> str:
    try:
        return nearest(path.name, os.listdir(path.parent))
    except OSError:
        return ""


def read_table(source: str | os.PathLike[str], **given: Any) -> Table:
    """Reads a CSV, TSV, Excel or Parquet file, whose content decides which it is.

    Args:
        source: a path, or "-" for standard input. It may be compressed with gzip, bzip2 or xz.
        **given: any of the fields of `Options`.

    Returns:
        The table. A problem in one column is raised only when that column is asked for.

    Raises:
        ReadError: if the file cannot be read, or is ambiguous.
    """
    options = Options(**given)
    with open_source(source) as file:
        start = peek(file)
        if start.startswith((_XLSX, *_XLS)):
            return read_excel(file, options, legacy=start.startswith(_XLS))
        if options.sheet is not None:
            raise ReadError("--sheet is for Excel workbooks, and this file is not one.")
        # PAR1 is also a gene, which can head a column. Parquet goes on with a control byte.
        if start.startswith(_PARQUET) and any(b < 32 and b not in b"\t\r\n" for b in start):
            return read_parquet(file, options)
        return read_delimited(file, options)

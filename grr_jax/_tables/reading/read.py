"""Reading any supported file."""

import os
from collections.abc import Iterable

from grr_jax._tables.reading.delimited import read_delimited
from grr_jax._tables.reading.errors import ReadError
from grr_jax._tables.reading.excel import read_excel
from grr_jax._tables.reading.options import Options
from grr_jax._tables.reading.parquet import read_parquet
from grr_jax._tables.reading.source import open_source, peek
from grr_jax._tables.reading.table import Table

_XLSX, _PARQUET = b"PK\x03\x04", b"PAR1"
_XLS = (b"\xd0\xcf\x11\xe0", b"\x09\x00\x04\x00")  # In a container, and bare.


def read_table(
    source: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    na: Iterable[str] = (),
    categorical: Iterable[str] = (),
) -> Table:
    """Reads a CSV, TSV, Excel or Parquet file, whose content decides which it is.

    Args:
        source: a path, or "-" for standard input. It may be compressed with gzip, bzip2 or xz.
        encoding: the encoding of a text file. Like the next five, it is detected if not given.
        delimiter: the character between cells, or "tab" or "space".
        decimal: the decimal mark, "." or ",".
        thousands: the thousands separator. "," and "." imply the other as the decimal mark.
        header_row: the line, or the sheet's row, that holds the column names, counted from 1.
        sheet: a workbook's sheet, by name or counted from 1.
        na: further spellings of a missing value.
        categorical: columns to keep as labels, whatever they hold.

    Returns:
        The table. A problem in one column is raised only when that column is asked for.

    Raises:
        ReadError: if the file cannot be read, or is ambiguous.
    """
    na = tuple(word.strip() for word in na)
    options = Options(
        encoding, delimiter, decimal, thousands, header_row, sheet, na, tuple(categorical)
    )
    with open_source(source) as file:
        start = peek(file)
        if start.startswith((_XLSX, *_XLS)):
            return read_excel(file, options, legacy=start.startswith(_XLS))
        if sheet is not None:
            raise ReadError("--sheet is for Excel workbooks, and this file is not one.")
        # PAR1 is also a gene, which can head a column. Parquet goes on with a control byte.
        if start.startswith(_PARQUET) and any(b < 32 and b not in b"\t\r\n" for b in start):
            return read_parquet(file, options)
        return read_delimited(file, options)

"""The older Excel workbooks, .xls."""

import contextlib
import datetime
import functools
import io
import re
from collections.abc import Iterator
from typing import IO, Any

from grr_jax._tables.extras import require
from grr_jax._tables.reading.sheets import Cell, Sheets, as_cell, unusable

_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)  # The formats of a duration.


@contextlib.contextmanager
def open_xls(file: IO[bytes]) -> Iterator[Sheets]:
    xlrd = require("xlrd")

    def time_of(cell: Any) -> Cell:
        style = book.xf_list[cell.xf_index] if cell.xf_index is not None else None
        with contextlib.suppress(OverflowError, ValueError):
            if style and _ELAPSED.search(book.format_map[style.format_key].format_str):
                return as_cell(datetime.timedelta(milliseconds=round(cell.value * 86_400_000)))
            if cell.value >= 0:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return as_cell(moment.time() if cell.value < 1 else moment)
        return unusable(
            cell.value, f"is marked as a date, but no date has the number {cell.value:g}"
        )

    def value(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return time_of(cell)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return as_cell(xlrd.error_text_from_code.get(cell.value, "#VALUE!"))
        return as_cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def grid(name: str) -> list[list[Cell]]:
        return [list(map(value, row)) for row in book.sheet_by_name(name).get_rows()]

    load = functools.partial(xlrd.open_workbook, file_contents=file.read(), logfile=io.StringIO())
    try:
        book = load(formatting_info=True)
    except Exception:  # Damaged styles should not cost the values. Other damage shows again.
        book = load()
    with book:
        sheets = sorted(book.sheets(), key=lambda sheet: sheet.visibility > 0)
        yield {sheet.name: functools.partial(grid, sheet.name) for sheet in sheets}

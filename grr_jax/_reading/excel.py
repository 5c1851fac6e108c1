"""Excel workbooks, both .xlsx and the older .xls."""

import contextlib
import datetime
import functools
import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from grr_jax._reading.cells import PADDING
from grr_jax._reading.column import Column
from grr_jax._reading.errors import ReadError
from grr_jax._reading.header import HEAD_ROWS, Row, find_header
from grr_jax._reading.libraries import pa
from grr_jax._reading.options import Options
from grr_jax._reading.table import Table
from grr_jax._support.extras import require
from grr_jax._support.text import nearest, printable, quoted

Cell = str | float
Sheets = dict[str, Callable[[], list[list[Cell]]]]  # Visible sheets come first.

_UNCALCULATED = (
    "has a formula with no saved result. Open the workbook in a spreadsheet program and save it"
)


class _Formula(str):
    """A formula with no saved result. As a header, it is just its text."""


def read_excel(file: IO[bytes], options: Options, *, legacy: bool) -> Table:
    notes: list[str] = []
    try:
        with warnings.catch_warnings(), (_xls if legacy else _xlsx)(file) as sheets:
            warnings.simplefilter("ignore")  # About styles and extensions, which do not matter.
            grid = _choose_sheet(sheets, options.sheet, notes)
    except (ReadError, ImportError, MemoryError):
        raise
    except Exception as error:  # The libraries raise whatever the damage happens to cause.
        raise ReadError(
            f"The file is not a readable Excel workbook ({printable(error)[:100]}). If it is a zip "
            "archive, unpack it; if it has a password or another format, save it as .xlsx or CSV."
        ) from None
    filled = {line: cells for line, cells in enumerate(grid, 1) if any(c != "" for c in cells)}
    if not filled:
        raise ReadError("The sheet is empty.")
    start = options.header_row or 1
    rows = (Row(n, [_text(cell) for cell in cells]) for n, cells in filled.items() if n >= start)
    header = find_header(list(itertools.islice(rows, HEAD_ROWS)), options.header_row, notes)
    lines = [line for line in filled if line > header.line]
    columns = []
    body = itertools.zip_longest(*(filled[line] for line in lines), fillvalue="")
    for name, cells in itertools.zip_longest(header.cells, body):
        cells = cells or ("",) * len(lines)
        runs = itertools.groupby(cells, lambda cell: isinstance(cell, str))
        parts = [pa.array(list(run), pa.string() if text else pa.float64()) for text, run in runs]
        formulas = (n for n, cell in zip(lines, cells, strict=True) if isinstance(cell, _Formula))
        problem = next(((line, _UNCALCULATED) for line in formulas), None)
        columns.append(Column(name or "", parts, problem=problem))
    return Table(columns, np.array(lines, int), options, notes, unit="row")


def _choose_sheet(sheets: Sheets, given: str | int | None, notes: list[str]) -> list[list[Cell]]:
    names = list(sheets)
    if given is not None:
        numbered = {str(number): name for number, name in enumerate(names, 1)}
        name = str(given) if str(given) in sheets else numbered.get(str(given))
        if name is None:
            raise ReadError(
                f"--sheet {quoted(given)} is not among the sheets: "
                f"{', '.join(map(quoted, names))}.{nearest(str(given), names)}"
            )
        return sheets[name]()
    # A cover sheet has no two rows that hold a number and something beside it.
    for name in names:
        grid = sheets[name]()
        data = (row for row in grid if len(row) - row.count("") > 1 and float in map(type, row))
        if len(list(itertools.islice(data, 2))) == 2:
            break
    else:
        grids = ((name, sheets[name]()) for name in names)
        name, grid = max(grids, key=lambda sheet: sum(map(len, sheet[1])))
    if others := [quoted(other) for other in names if other != name]:
        notes.append(
            f"Read the sheet {quoted(name)}. --sheet chooses another: {', '.join(others)}."
        )
    return grid


@contextlib.contextmanager
def _xlsx(file: IO[bytes]) -> Iterator[Sheets]:
    load = require("openpyxl").load_workbook

    def rows(book: Any, name: str) -> Iterator[Any]:
        book[name].reset_dimensions()  # Some writers understate them, which would cut the table.
        return book[name].iter_rows()

    def grid(name: str) -> list[list[Cell]]:
        cells = [[_xlsx_cell(cell) for cell in row] for row in rows(book, name)]
        if any(_Formula in map(type, row) for row in cells):
            # A workbook gives either formulas or their results, so results take a second pass.
            with contextlib.closing(load(file, read_only=True, data_only=True)) as results:
                for row, saved in zip(cells, rows(results, name), strict=True):
                    for j, result in enumerate(saved):
                        if result.value is not None or result.data_type == "str":
                            row[j] = _cell(result.value)
        return cells

    with contextlib.closing(load(file, read_only=True)) as book:
        sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        yield {sheet.title: functools.partial(grid, sheet.title) for sheet in sheets}


@contextlib.contextmanager
def _xls(file: IO[bytes]) -> Iterator[Sheets]:
    xlrd = require("xlrd")

    def value(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _cell(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _cell(xlrd.error_text_from_code[cell.value])
        return _cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def grid(name: str) -> list[list[Cell]]:
        return [list(map(value, row)) for row in book.sheet_by_name(name).get_rows()]

    with xlrd.open_workbook(file_contents=file.read(), logfile=io.StringIO()) as book:
        sheets = sorted(book.sheets(), key=lambda sheet: sheet.visibility > 0)
        yield {sheet.name: functools.partial(grid, sheet.name) for sheet in sheets}


def _xlsx_cell(cell: Any) -> Cell:
    if cell.data_type == "f":
        return _Formula(getattr(cell.value, "text", cell.value))
    return _cell(cell.value)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip(PADDING)


def _text(cell: Cell) -> str:
    return str(cell) if isinstance(cell, str) else repr(cell).removesuffix(".0")

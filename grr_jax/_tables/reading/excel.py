"""From a workbook of either kind to a table."""

import itertools
import warnings
from typing import IO

import numpy as np
import pyarrow as pa

from grr_jax._support.text import nearest, printable, quoted
from grr_jax._tables.reading.column import Column
from grr_jax._tables.reading.header import HEAD_ROWS, Row, find_header
from grr_jax._tables.reading.options import Options, ReadError
from grr_jax._tables.reading.table import Table
from grr_jax._tables.reading.workbooks import Cell, Sheets, Unusable, open_xls, open_xlsx


def read_excel(file: IO[bytes], options: Options, *, legacy: bool) -> Table:
    notes: list[str] = []
    opened = open_xls(file) if legacy else open_xlsx(file, notes)
    try:
        with warnings.catch_warnings(), opened as sheets:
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
        placed = zip(lines, cells, strict=True)
        problem = next(
            ((n, cell.problem) for n, cell in placed if isinstance(cell, Unusable)), None
        )
        columns.append(Column(name or "", parts, problem=problem))
    return Table(columns, np.array(lines, int), options, notes, unit="row")


def _choose_sheet(sheets: Sheets, given: str | int | None, notes: list[str]) -> list[list[Cell]]:
    if not (names := list(sheets)):
        raise ReadError("The workbook has no sheet of cells. Save it again as .xlsx or CSV.")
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
        data = (
            row
            for row in grid
            if len(row) - row.count("") > 1 and {float, Unusable} & {*map(type, row)}
        )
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


def _text(cell: Cell) -> str:
    return str(cell) if isinstance(cell, str) else repr(cell).removesuffix(".0")

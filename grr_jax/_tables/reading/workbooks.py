"""The two kinds of Excel workbook, .xls and .xlsx, as sheets of cells."""

import contextlib
import datetime
import functools
import io
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from grr_jax._support.text import quoted
from grr_jax._tables.extras import require
from grr_jax._tables.reading.cells import PADDING

Cell = str | float
Sheets = dict[str, Callable[[], list[list[Cell]]]]  # Visible sheets come first.

_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)  # The formats of a duration.

_UNCALCULATED = (
    "has a formula with no saved result. Open the workbook in a spreadsheet program, recalculate "
    "it and save it"
)
# A writer that calculates nothing stores 0 for each formula, and marks the workbook in these ways.
_STALE = re.compile(rb"""\b(fullCalcOnLoad=["'](1|true)|calc(OnSave|Completed)=["'](0|false))""")
_STRICT = re.compile(
    rb"http://purl\.oclc\.org/ooxml/(\w+)/"
)  # openpyxl knows only the usual names.
# openpyxl drops the escape of a literal "_x", so it is given one that it leaves alone.
_UNDERSCORE, _KEPT_UNDERSCORE = b"_x005F_", b"_x005f_"
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")


class Unusable(str):
    """A cell with no value, and the `problem` that says why. As a header, it is just its text."""

    problem = ""


def unusable(text: object, problem: str) -> Unusable:
    cell = Unusable(text)
    cell.problem = problem
    return cell


def as_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip(PADDING)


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


def _usual_form(archive: zipfile.ZipFile, copy: IO[bytes]) -> IO[bytes]:
    with zipfile.ZipFile(copy, "w") as usual:
        for name in archive.namelist():
            content = archive.read(name).replace(_UNDERSCORE, _KEPT_UNDERSCORE)
            usual.writestr(
                name, _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", content)
            )
    return copy


def _value(cell: Any) -> Cell:
    if not isinstance(text := cell.value, str) or "_x" not in text:
        return as_cell(text)
    text = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)
    text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # Join any pairs.
    return as_cell(re.sub("\r\n?", "\n", text))


def _formulas(rows: list[Any]) -> dict[tuple[int, int], str]:
    """The source of each cell that a formula fills, by its row and column from 0."""
    found, bounds = {}, require("openpyxl.utils").range_boundaries
    for i, row in enumerate(rows):
        for j, cell in ((j, cell) for j, cell in enumerate(row) if cell.data_type == "f"):
            found[i, j] = source = str(getattr(cell.value, "text", cell.value))
            if area := getattr(cell.value, "ref", None):  # An array formula is in its first cell.
                left, top, right, bottom = bounds(area)
                for k in range(top - 1, min(bottom, len(rows))):
                    found |= {(k, m): source for m in range(left - 1, min(right, len(rows[k])))}
    return found


def _is_zero(cell: Any) -> bool:
    """Under a date's format, a stored 0 reads as midnight."""
    return not cell.value or str(cell.value) in ("00:00:00", "0:00:00")


@contextlib.contextmanager
def open_xlsx(file: IO[bytes], notes: list[str]) -> Iterator[Sheets]:
    def load(**options: Any) -> Any:
        found = require("openpyxl").load_workbook(file, read_only=True, **options)
        return stack.enter_context(contextlib.closing(found))

    def rows(book: Any, name: str) -> list[Any]:
        book[name].reset_dimensions()  # Some writers understate them, which would cut the table.
        return list(book[name].iter_rows())

    def grid(name: str) -> list[list[Cell]]:
        if not (formulas := _formulas(read := rows(book, name))):
            return [list(map(_value, row)) for row in read]
        # A workbook gives either formulas or their results, so results take a second pass.
        saved = rows(load(data_only=True), name)
        cells = [list(map(_value, row)) for row in saved]
        calculated = {j for i, j in formulas if not _is_zero(saved[i][j])}
        for (i, j), source in formulas.items():
            if saved[i][j].value is None and saved[i][j].data_type != "str":
                cells[i][j] = unusable(source, _UNCALCULATED)
            elif stale and saved[i][j].value is not None and _is_zero(saved[i][j]):
                if j in calculated:
                    doubtful.setdefault(name, saved[i][j].coordinate)
                else:
                    cells[i][j] = unusable(source, _UNCALCULATED)
        return cells

    doubtful: dict[str, str] = {}
    with contextlib.ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(file))
        small = re.compile(r"(workbook\d*|sharedStrings)\.xml$", re.IGNORECASE)
        content = b"".join(archive.read(name) for name in archive.namelist() if small.search(name))
        stale = any(map(_STALE.search, re.findall(rb"<(?:\w+:)?calcPr\b[^>]*>", content)))
        if _STRICT.search(content) or _UNDERSCORE in content:
            file = _usual_form(archive, stack.enter_context(tempfile.TemporaryFile()))
        book = load()
        sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        yield {sheet.title: functools.partial(grid, sheet.title) for sheet in sheets}
    notes += [
        f"The workbook asks to be recalculated, so a formula's 0, as in {quoted(name)} at {place}, "
        "may be no result. If in doubt, recalculate it in a spreadsheet program and save it."
        for name, place in doubtful.items()
    ]

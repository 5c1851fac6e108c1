"""What the two kinds of workbook have in common: sheets of cells."""

import datetime
from collections.abc import Callable

from grr_jax._tables.reading.cells import PADDING

Cell = str | float
Sheets = dict[str, Callable[[], list[list[Cell]]]]  # Visible sheets come first.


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

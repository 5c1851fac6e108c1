"""A column as the file holds it, before it has a type."""

import dataclasses
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from grr_jax._tables.reading.cells import trimmed
from grr_jax._tables.reading.numerals import Numerals, plain_floats


def rounds(numbers: Any) -> bool:
    """Whether a double may have lost digits of one of these, if it is a whole number."""
    least, most = (end.as_py() or 0 for end in pc.min_max(numbers).values())
    return max(-least, most) >= 2**53


@dataclasses.dataclass
class Column:
    """A header and its cells.

    Attributes:
        header: the header cell, trimmed.
        parts: consecutive runs of cells, each of text or of doubles, or else all of one other
            Arrow type.
        decimal: the decimal mark, where the start of a long file has settled it.
        categorical: whether the file itself marks the column as categories.
        order: the order of those categories, where it is not that of their text.
        problem: a row's number and what is wrong there, to raise if the column is used.
    """

    header: str
    parts: list[pa.Array]
    decimal: str | None = None
    categorical: bool = False
    order: list[str] | None = None
    problem: tuple[int, str] | None = None

    def text(self, na: tuple[str, ...] = ()) -> pa.ChunkedArray:
        """Returns the cells that are held as text, trimmed."""
        parts = [part for part in self.parts if part.type == pa.string()]
        return trimmed(pa.chunked_array(parts, pa.string()), na)

    def is_empty(self) -> bool:
        cells = (trimmed(part) if part.type == pa.string() else part for part in self.parts)
        return all(part.null_count == len(part) for part in cells)

    def append_numbers(self, text: pa.Array, na: tuple[str, ...], point_is_usual: bool) -> None:
        """Adds cells, as doubles unless one of them will need a message or a decision."""
        point = self.decimal == "." or (self.decimal is None and point_is_usual)
        values = plain_floats(text) if point else None
        if values is None:
            numerals, decimal = Numerals(trimmed(text, na)), self.decimal or "."
            settled = self.decimal or not (numerals.decimal or numerals.doubtful().any())
            if settled and not numerals.remarks and numerals.fits[decimal][numerals.present].all():
                values = numerals.floats(decimal)
        self.parts.append(text if values is None or rounds(values) else values)

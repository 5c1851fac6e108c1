"""Operations on a column of text cells, none of which makes a Python object for each."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Besides spaces: what fixed-width exports, DOS and joined files leave around a cell.
PADDING = " \t\r\n\v\f\x00\x1a\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

# These mean "missing" among numbers and dates, in any letter case. Among labels fewer do.
MISSING = (
    *("", "na", "n/a", "n.a.", "n.a", "n/d", "k.a.", "#n/a", "#na", "#nv", "<na>", "\\n"),
    *("nan", "-nan", "nat", "null", "(null)", "none", "nil", "missing"),
    *(".", "..", "...", "?", "-", "--", "---", "–", "—", "−"),
)


def mask(flags: pa.ChunkedArray) -> np.ndarray:
    """Returns Arrow booleans as NumPy's, with nulls false."""
    return np.asarray(flags.fill_null(False), dtype=bool)


def matches(text: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(text, pattern))


def among(text: pa.ChunkedArray, words: tuple[str, ...]) -> np.ndarray:
    return mask(pc.is_in(text, pa.array(words, pa.string())))


def blank_out(text: pa.ChunkedArray, where: np.ndarray) -> pa.ChunkedArray:
    return pc.if_else(pa.array(where), pa.scalar(None, text.type), text) if where.any() else text


def trimmed(text: pa.ChunkedArray, na: tuple[str, ...] = ()) -> pa.ChunkedArray:
    """Strips padding, and makes null the cells that are then empty or in `na`."""
    text = pc.utf8_trim(text, PADDING)
    return blank_out(text, among(text, ("", *na)))


def without_missing(text: pa.ChunkedArray) -> pa.ChunkedArray:
    return blank_out(text, among(pc.ascii_lower(text), MISSING))


def as_text(cells: pa.Array) -> pa.Array:
    if cells.type == pa.float64():
        cells = blank_out(cells, mask(cells.is_nan()))
        with contextlib.suppress(pa.ArrowInvalid):  # Whole numbers are spelled without exponents.
            cells = cells.cast(pa.int64())
    return cells.cast(pa.string())

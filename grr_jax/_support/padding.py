"""The few sizes to which small data is padded, so that one compiled program serves many shapes."""

from typing import Any

import numpy as np

# One size takes every table up to this, where a fit lasts milliseconds and compiling seconds.
SMALL_ROWS, SMALL_COLUMNS = 1024, 32
# Past these, padding would cost memory and more than a few milliseconds a fit.
_MOST_ROWS, _MOST_CELLS = 1 << 16, 1 << 20
_FEWEST_WIDE_ROWS, _FEWEST_COLUMNS = 128, 4


def round_up(size: int) -> int:
    """To a power of two, or to three quarters of one."""
    power = 1 << (size - 1).bit_length()
    return 3 * power // 4 if 4 * size <= 3 * power else power


def padded_rows(n: int) -> int | None:
    return max(round_up(n), SMALL_ROWS) if n <= _MOST_ROWS else None


def padded_shape(n: int, p: int) -> tuple[int, int] | None:
    if n <= SMALL_ROWS and p <= SMALL_COLUMNS:
        return SMALL_ROWS, SMALL_COLUMNS
    rows, columns = max(round_up(n), _FEWEST_WIDE_ROWS), max(round_up(p), _FEWEST_COLUMNS)
    return (rows, columns) if rows <= _MOST_ROWS and rows * columns <= _MOST_CELLS else None


def pad(array: Any, *shape: int, fill: Any = 0) -> np.ndarray:
    array = np.asarray(array)
    padded = np.full(shape, fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded

"""The few sizes to which small data is padded, so that one compiled program serves many shapes.

A record says in its annotations which axes of its arrays grow with the data, as in `coef:
ByColumn`. `resized` reads those to pad a program's arguments, and to cut its results back.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias, TypeVar, get_args, get_type_hints

import jax
import numpy as np

T = TypeVar("T")

# Two sizes take every table up to the larger, where a fit lasts milliseconds and compiling seconds.
TINY_ROWS, TINY_COLUMNS = 256, 12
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
    if n <= TINY_ROWS and p <= TINY_COLUMNS:
        return TINY_ROWS, TINY_COLUMNS
    if n <= SMALL_ROWS and p <= SMALL_COLUMNS:
        return SMALL_ROWS, SMALL_COLUMNS
    rows, columns = max(round_up(n), _FEWEST_WIDE_ROWS), max(round_up(p), _FEWEST_COLUMNS)
    return (rows, columns) if rows <= _MOST_ROWS and rows * columns <= _MOST_CELLS else None


def pad(array: Any, *shape: int) -> np.ndarray:
    array = np.asarray(array)
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


class Axes:
    """Names an array's leading axes. One that `resized` is given no size for stays as it is."""

    def __init__(self, *names: str) -> None:
        self.names = names


ByRow: TypeAlias = Annotated[jax.Array, Axes("rows")]
ByColumn: TypeAlias = Annotated[jax.Array, Axes("columns")]
# Of the parameters, which are the intercept and then the slopes.
Covariance: TypeAlias = Annotated[jax.Array, Axes("parameters", "parameters")]


def _axes_in(annotation: Any) -> Axes | None:
    if isinstance(annotation, Axes):
        return annotation
    return next(filter(None, map(_axes_in, get_args(annotation))), None)


@functools.cache
def _axes_by_field(record: type) -> dict[str, Axes | None]:
    """It is empty unless the class is a dataclass or a named tuple."""
    if not dataclasses.is_dataclass(record) and not hasattr(record, "_fields"):
        return {}
    hints = get_type_hints(record, include_extras=True)
    return {name: _axes_in(hint) for name, hint in hints.items()}


def _resized_array(array: Any, axes: Axes, sizes: Mapping[str, int]) -> np.ndarray:
    array = np.asarray(array)
    shape = list(array.shape)
    for axis, name in enumerate(axes.names):
        shape[axis] = sizes.get(name, shape[axis])
    return pad(array[tuple(map(slice, shape))], *shape)


def resized(record: T, sizes: Mapping[str, int]) -> T:
    """The record with each named axis, at any depth, cut or padded with zeros to its size."""
    given: Any = record
    changes = {}
    for name, axes in _axes_by_field(given.__class__).items():
        value = getattr(record, name)
        if value is not None:
            changes[name] = _resized_array(value, axes, sizes) if axes else resized(value, sizes)
    if not changes:
        return record
    if hasattr(given, "_replace"):
        return given._replace(**changes)
    return dataclasses.replace(given, **changes)

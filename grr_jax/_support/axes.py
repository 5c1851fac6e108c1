"""Naming the axes of a record's arrays, so that all its rows can be moved, cut or padded at once.

A record says in its annotations which axes grow with the data, as in `coef: ByColumn`.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, TypeAlias, TypeVar, cast, get_args, get_type_hints

import jax
import numpy as np

T = TypeVar("T")


class Axes:
    """The names of an array's leading axes."""

    def __init__(self, *names: str) -> None:
        self.names = names


ByRow: TypeAlias = Annotated[jax.Array, Axes("rows")]
ByRank: TypeAlias = Annotated[jax.Array, Axes("ranks")]
ByColumn: TypeAlias = Annotated[jax.Array, Axes("columns")]
Matrix: TypeAlias = Annotated[jax.Array, Axes("rows", "columns")]
AmongColumns: TypeAlias = Annotated[jax.Array, Axes("columns", "columns")]
# Of the parameters, which are the intercept and then the slopes.
ByParameter: TypeAlias = Annotated[jax.Array, Axes("parameters")]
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


def with_arrays(record: T, change: Callable[[Any, tuple[str, ...]], Any]) -> T:
    """The record with `change(array, its axes' names)` for each array that has any, at any depth."""
    given: Any = record
    if type(given) is tuple:
        return cast(T, tuple(with_arrays(part, change) for part in given))
    changes: dict[str, Any] = {}
    for name, axes in _axes_by_field(given.__class__).items():
        if (value := getattr(given, name)) is not None:
            is_record = axes is None or dataclasses.is_dataclass(value)
            new = with_arrays(value, change) if is_record else change(value, cast(Axes, axes).names)
            changes |= {} if new is value else {name: new}
    if not changes:
        return record
    return given._replace(**changes) if hasattr(given, "_fields") else replace(given, **changes)


def with_rows(record: T, change: Callable[[Any], Any]) -> T:
    """The record with `change(array)` for each array that goes by row."""
    return with_arrays(record, lambda array, axes: change(array) if axes[0] == "rows" else array)


def at_rows(record: T, rows: Any) -> T:
    """The record at these rows, in this order."""
    return with_rows(record, lambda array: array[rows])


def at_columns(record: T, columns: np.ndarray) -> T:
    """The record on the host, at these columns."""

    def of_array(array: Any, axes: tuple[str, ...]) -> Any:
        for axis in (k for k, name in enumerate(axes) if name == "columns"):
            array = np.take(array, columns, axis)
        return array

    return with_arrays(record, of_array)

"""The kinds of value that the package passes around, and the records that hold them.

A record says in its annotations which axes grow with the data, as in `coef: ByColumn`. So all its
rows can be moved, cut or padded at once.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import (
    Annotated,
    Any,
    TypeAlias,
    TypeVar,
    cast,
    dataclass_transform,
    get_args,
    get_type_hints,
)

import jax
import numpy as np

# An array on a device or on the host. Results hold NumPy's where JAX's x64 flag is off.
AnyArray: TypeAlias = jax.Array | np.ndarray
# Either kind, in a function that gives back the kind that it was given.
Array = TypeVar("Array", jax.Array, np.ndarray)
# A number that may be known while tracing, or only once the program runs.
Count: TypeAlias = int | jax.Array
Scalar: TypeAlias = float | jax.Array | np.ndarray
Flag: TypeAlias = bool | jax.Array
# Arrays in containers of the caller's own choosing, such as a model's parameters.
PyTree: TypeAlias = Any
# What a caller hands in before it is checked: a list, an array, a Series, a frame and so on.
Unchecked: TypeAlias = Any

T = TypeVar("T")
STATIC = {"static": True}


def as_argument(array: AnyArray | np.generic) -> jax.Array:
    """The array itself, typed as the program that it is passed to will see it."""
    return cast(jax.Array, array)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass whose fields are leaves, unless their metadata is `STATIC`."""
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata == STATIC]
    leaves = [field.name for field in fields if field.name not in static]

    def flatten(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [getattr(value, name) for name in leaves]
        return children, tuple(getattr(value, name) for name in static)

    def flatten_with_keys(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, constants = flatten(value)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), constants

    def unflatten(constants: tuple[Any, ...], children: Any) -> T:
        return cls(**dict(zip(static + leaves, [*constants, *children], strict=True)))

    # Not `register_dataclass`: its trees compare equal across classes with the same fields, so
    # now and then jit would run one score's compiled program for another.
    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def hidden(static: bool = False, default: Any = None) -> Any:
    """An optional field of a `pytree` that its repr leaves out."""
    return dataclasses.field(default=default, repr=False, metadata=STATIC if static else None)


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
    """The record with `change(array, its axes' names)` for each array with axes, at any depth."""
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


def at_columns(record: T, columns: AnyArray) -> T:
    """The record at these columns."""

    def of_array(array: Any, axes: tuple[str, ...]) -> Any:
        for axis in (k for k, name in enumerate(axes) if name == "columns"):
            array = array.take(columns, axis, mode="clip")
        return array

    return with_arrays(record, of_array)

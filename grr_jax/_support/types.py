"""The kinds of value that the package passes around, and frozen dataclasses that JAX can see into."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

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

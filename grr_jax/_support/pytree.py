"""Frozen dataclasses that JAX can see into."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")
STATIC = {"static": True}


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

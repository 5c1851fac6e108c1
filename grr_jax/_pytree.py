"""Frozen dataclasses that JAX can see into."""

import dataclasses
from typing import TypeVar, dataclass_transform

import jax

T = TypeVar("T")
STATIC = {"static": True}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass whose fields are leaves, unless their metadata is `STATIC`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

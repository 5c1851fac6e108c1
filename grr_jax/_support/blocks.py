"""Working through long data a block of rows at a time, so that nothing as large as X is made."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from grr_jax._support import control
from grr_jax._support.types import PyTree

T = TypeVar("T")
LONG = 1 << 16  # Rows. Up to this many are one block.


def _count_of_blocks(n: int) -> int:
    """From 8 to 32: few enough that each still fills the cores, or a GPU."""
    return min(8 * n // LONG, 32)


def _blocks_at(start: jax.Array, size: int, arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), arrays)


def _shapes_for_one_row(function: Callable[..., Any], arrays: PyTree) -> PyTree:
    return jax.eval_shape(function, *jax.tree.map(lambda a: a[:1], arrays))


def fold(step: Callable[..., tuple[T, Any]], total: T, *arrays: PyTree) -> tuple[T, Any]:
    """Runs `step(total, *blocks)`, which gives a new total and a pytree of values by row.

    The first of `arrays` is an array, and the others may be pytrees of them.
    """
    if (n := len(arrays[0])) <= LONG:
        return step(total, *arrays)
    count = _count_of_blocks(n)
    size = n // count

    def on_block(total: T, start: jax.Array) -> tuple[T, Any]:
        return step(total, *_blocks_at(start, size, arrays))

    total, found = control.scan(on_block, total, size * jnp.arange(count, dtype=jnp.int32))
    found = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)
    if n == size * count:
        return total, found
    total, rest = step(total, *jax.tree.map(lambda a: a[size * count :], arrays))
    return total, jax.tree.map(lambda *parts: jnp.concatenate(parts), found, rest)


def by_row(function: Callable[..., T], *arrays: PyTree) -> T:
    """`function(*arrays)`, for one that treats each row alone."""
    if (n := len(arrays[0])) <= LONG:
        return function(*arrays)
    count = _count_of_blocks(n)
    size = -(-n // count)

    def on_block(k: jax.Array, found: T) -> T:
        start = k * size  # JAX moves the last block back to fit, so a few rows are done twice.
        part = function(*_blocks_at(start, size, arrays))
        return jax.tree.map(
            lambda whole, own: jax.lax.dynamic_update_slice_in_dim(whole, own, start, 0),
            found,
            part,
        )

    shapes = _shapes_for_one_row(function, arrays)
    blank = jax.tree.map(lambda s: jnp.zeros((n, *s.shape[1:]), s.dtype), shapes)
    return control.fori_loop(count, on_block, blank)


def summed(function: Callable[..., T], *arrays: PyTree) -> T:
    """`function(*arrays)`, for one that gives sums over the rows."""
    if len(arrays[0]) <= LONG:
        return function(*arrays)

    def add(total: T, *blocks: jax.Array) -> tuple[T, None]:
        return jax.tree.map(jnp.add, total, function(*blocks)), None

    shapes = _shapes_for_one_row(function, arrays)
    return fold(add, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes), *arrays)[0]

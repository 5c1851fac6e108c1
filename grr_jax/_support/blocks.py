"""Working through long data a block of rows at a time, so that nothing as large as X is made.

Each function takes pytrees of arrays that have a value for each row. They may be JAX's, within a
program, or NumPy's.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support import control
from grr_jax._support.arrays import namespace
from grr_jax._support.types import PyTree

T = TypeVar("T")
LONG = 1 << 16  # Rows. In a program, up to this many are one block.
_ROWS_ON_HOST = 2048  # A block of NumPy's stays in the cache, and still fills a product.


def _length(arrays: PyTree) -> int:
    return len(jax.tree.leaves(arrays)[0])


def row_blocks(n: int) -> list[slice]:
    """NumPy's blocks of n rows."""
    return [slice(start, start + _ROWS_ON_HOST) for start in range(0, max(n, 1), _ROWS_ON_HOST)]


def _on_host(function: Callable[..., T], arrays: PyTree) -> Iterator[T]:
    for rows in row_blocks(_length(arrays)):
        yield function(*jax.tree.map(operator.itemgetter(rows), arrays))


def _count_of_blocks(n: int) -> int:
    """From 8 to 32: few enough that each still fills the cores, or a GPU."""
    return min(8 * n // LONG, 32)


def _blocks_at(start: jax.Array, size: int, arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), arrays)


def _shapes_for_one_row(function: Callable[..., Any], arrays: PyTree) -> PyTree:
    return jax.eval_shape(function, *jax.tree.map(lambda a: a[:1], arrays))


def fold(step: Callable[..., T], total: T, *arrays: PyTree) -> T:
    """The total after `total = step(total, *blocks)` for each block, within a program."""
    if (n := _length(arrays)) <= LONG:
        return step(total, *arrays)
    count = _count_of_blocks(n)
    size = n // count
    total = control.fori_loop(
        count, lambda k, total: step(total, *_blocks_at(k * size, size, arrays)), total
    )
    if n == size * count:
        return total
    return step(total, *jax.tree.map(lambda a: a[size * count :], arrays))


def by_row(function: Callable[..., T], *arrays: PyTree) -> T:
    """`function(*arrays)`, for one that treats each row alone."""
    if namespace(*jax.tree.leaves(arrays)) is np:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *_on_host(function, arrays))
    if (n := _length(arrays)) <= LONG:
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
    add = functools.partial(jax.tree.map, operator.add)
    if namespace(*jax.tree.leaves(arrays)) is np:
        return functools.reduce(add, _on_host(function, arrays))
    if _length(arrays) <= LONG:
        return function(*arrays)
    zero = jax.tree.map(jnp.zeros_like, _shapes_for_one_row(function, arrays))
    return fold(lambda total, *blocks: add(total, function(*blocks)), zero, *arrays)

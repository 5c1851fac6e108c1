"""Ranking in JAX alone: the reference, the GPU path and the fallback. All on 1-D arrays."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_REPAIR_PASSES = 6
_SUM_BLOCK = 1024


def _keys(values: jax.Array) -> jax.Array:
    """Integers in the order of ranks: the two zeros are equal, and all NaNs are equal and last.

    Comparing the floats themselves would tie subnormal numbers, which XLA flushes to zero.
    """
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    infinity = np.array(np.inf, values.dtype).view(integer)
    bits = lax.bitcast_convert_type(values, integer)
    size = bits & np.iinfo(integer).max
    return jnp.where(size > infinity, infinity + 1, jnp.where(bits < 0, -size, size))


def _stable_sort(keys: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    keys, index = lax.sort((keys, index), num_keys=1, is_stable=True)
    return keys, index


def _packed_sort(keys: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same result from a sort of one array, which XLA does several times faster on a CPU.

    The index takes the place of the key's low bits. Neighbours which that leaves out of order
    are swapped back, and clusters too tight for a few swaps go to the stable sort.
    """
    low = (1 << len(keys).bit_length()) - 1
    wide = keys if keys.dtype == jnp.int64 else keys.astype(jnp.int64) << 32
    order = (lax.sort(wide & ~low | index.astype(jnp.int64), is_stable=False) & low).astype("int32")
    if keys.dtype != jnp.int64:
        return keys[order], order

    def unsorted(keys: jax.Array) -> jax.Array:
        return jnp.any(keys[:-1] > keys[1:])

    def swap(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        keys, order, passes = state
        down = jnp.append(keys[:-1] > keys[1:], False) & (index % 2 == passes % 2)
        source = index + down.astype("int32") - jnp.roll(down, 1).astype("int32")
        return keys[source], order[source], passes + 1

    start: tuple[jax.Array, ...] = (keys[order], order, jnp.int32(0))
    keys, order, _ = lax.while_loop(lambda s: unsorted(s[0]) & (s[2] < _REPAIR_PASSES), swap, start)
    # A loop and not a `cond`, which under vmap would run both of its branches.
    return lax.while_loop(lambda s: unsorted(s[0]), lambda s: _stable_sort(*s), (keys, order))


def order(values: jax.Array) -> jax.Array:
    keys, index = _keys(values), jnp.arange(len(values), dtype=jnp.int32)
    if not jax.enable_x64.value:
        return _stable_sort(keys, index)[1]
    return lax.platform_dependent(keys, index, cpu=_packed_sort, default=_stable_sort)[1]


def _group_means(table: jax.Array, group: jax.Array) -> jax.Array:
    n = len(table)
    terms, owner = jnp.stack([table, jnp.ones_like(table)], axis=1), group
    if table.dtype == jnp.float32 and n > _SUM_BLOCK:
        # A running float32 sum over a long tie drifts by whole percents, so add it up in blocks.
        piece, pieces = group + jnp.arange(n, dtype=jnp.int32) // _SUM_BLOCK, n + n // _SUM_BLOCK
        terms = jax.ops.segment_sum(terms, piece, pieces)
        owner = jnp.zeros(pieces, jnp.int32).at[piece].set(group)
    sums = jax.ops.segment_sum(terms, owner, n)[group]
    return sums[:, 0] / sums[:, 1]


def scores_in_order(values: jax.Array, order: jax.Array, table: jax.Array) -> jax.Array:
    """`scores` for values whose order is known. It is linear in the table."""
    keys = _keys(values)[order]
    group = jnp.cumsum(jnp.append(False, keys[1:] != keys[:-1]), dtype=jnp.int32)
    return jnp.zeros_like(table).at[order].set(_group_means(table, group), unique_indices=True)


def scores(values: jax.Array, table: jax.Array) -> jax.Array:
    return scores_in_order(values, order(values), table)

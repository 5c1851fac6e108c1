"""Ranking in JAX alone: the reference, the GPU path and the fallback. All on 1-D arrays.

Any weights sum to the number of rows, and a row gets the integral of the score over its own
stretch of the cumulative weight. Equal weights then give each row one cell, and so a(R_i).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from grr_jax._support import control
from grr_jax._support.types import ByRank

T = TypeVar("T")
_BLOCK = 256  # Rows, over which a running sum keeps its digits in float32.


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
    keys, index = lax.sort(control.varying_like((keys, index)), num_keys=1, is_stable=True)
    return keys, index


def _only_if(needed: jax.Array, change: Callable[[T], T], value: T) -> T:
    """A loop of at most one turn. Under vmap a `cond` would always run both of its branches."""
    return control.while_loop(lambda s: s[1], lambda s: (change(s[0]), ~s[1]), (value, needed))[0]


def _packed_sort(keys: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same result from sorts of one array, which XLA does several times faster on a CPU.

    The index takes the place of the key's low bits. If that leaves neighbours out of order, a
    second sort orders each run of equal high bits by those low ones.
    """
    bits = len(keys).bit_length()
    low = (1 << bits) - 1

    def order_by(high: jax.Array) -> jax.Array:
        return (lax.sort(high | index.astype(jnp.int64), is_stable=False) & low).astype(jnp.int32)

    def by_low_bits(pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        keys, order = pair
        moves = order_by(
            (run_numbers(_changes(keys >> bits)).astype(jnp.int64) << bits | keys & low) << bits
        )
        return keys[moves], order[moves]

    if keys.dtype == jnp.int32:
        order = order_by(keys.astype(jnp.int64) << 32)
        return keys[order], order
    if 3 * bits > 63:
        return _stable_sort(keys, index)
    order = order_by(keys & ~low)
    keys = keys[order]
    return _only_if(jnp.any(keys[:-1] > keys[1:]), by_low_bits, (keys, order))


def _parts(values: jax.Array) -> list[jax.Array]:
    """Keys of 32 bits that together order float64. A TPU cannot read its bits, or pass 3e38."""
    keys = []
    for _ in range(3):
        keys.append(_keys(part := values.astype(jnp.float32)))
        values = jnp.where(jnp.isfinite(part), values - part.astype(values.dtype), 0)
    return keys


def _changes(*keys: jax.Array) -> jax.Array:
    return functools.reduce(jnp.logical_or, (key[1:] != key[:-1] for key in keys))


def changes_and_order(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Which sorted values differ from the one before, and the order."""
    index = jnp.arange(len(values), dtype=jnp.int32)

    def by(sort: Callable[..., Any], values: jax.Array) -> tuple[jax.Array, jax.Array]:
        keys, order = sort(_keys(values), index)
        return _changes(keys), order

    def by_parts(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        *keys, order = lax.sort((*_parts(values), index), num_keys=3, is_stable=True)
        return _changes(*keys), order

    stable, packed = (functools.partial(by, sort) for sort in (_stable_sort, _packed_sort))
    if not jax.enable_x64.value:
        return stable(values)
    on_tpu = by_parts if values.dtype == jnp.float64 else stable
    return lax.platform_dependent(values, cpu=packed, tpu=on_tpu, default=stable)


def run_numbers(changes: jax.Array) -> jax.Array:
    """For each sorted value, the number of its run of equal values."""
    return jnp.cumsum(jnp.append(False, changes), dtype=jnp.int32)


def changes_in(values: jax.Array, order: jax.Array) -> jax.Array:
    """The first result of `changes_and_order`, for values whose order is known."""
    return lax.platform_dependent(
        values[order], tpu=lambda v: _changes(*_parts(v)), default=lambda v: _changes(_keys(v))
    )


def ends_of_runs(changes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each sorted value, the places of the first and the last that equal it."""
    places = jnp.arange(len(changes) + 1, dtype=jnp.int32)
    first = lax.cummax(jnp.where(jnp.append(True, changes), places, 0))
    last = lax.cummin(jnp.where(jnp.append(changes, True), places, len(changes)), reverse=True)
    return first, last


def _run_sums(terms: jax.Array, first: jax.Array, last: jax.Array) -> jax.Array:
    """The sums of the terms from each `first` to its `last`, by running sums alone.

    A GPU would add up a scatter in no fixed order. One running sum over all the rows would lose a
    short run's digits, so they start afresh in each block, and whole blocks are added apart.
    """
    within = jnp.cumsum(jnp.pad(terms, (0, -len(terms) % _BLOCK)).reshape(-1, _BLOCK), axis=1)
    totals, within = within[:, -1], within.ravel()
    through, low, high = jnp.cumsum(totals), first // _BLOCK, last // _BLOCK
    blocks = jnp.where(high > low, totals[low] + (through[high - 1] - through[low]), 0)
    return terms[first] + (blocks + (within[last] - within[first]))


def unsort(sorted_values: jax.Array, order: jax.Array) -> jax.Array:
    blank = jnp.zeros_like(sorted_values)
    return blank.at[order].set(sorted_values, unique_indices=True, mode="promise_in_bounds")


def scores(changes: jax.Array, order: jax.Array, table: jax.Array) -> jax.Array:
    """Each row's mean of the table over its run of ties, from the values' `changes_and_order`."""
    first, last = ends_of_runs(changes)
    # Summing the rises from each run's first entry loses fewer digits than summing the entries.
    rises = _run_sums(table - table[first], first, last)
    return unsort(table[first] + rises / (last - first + 1).astype(table.dtype), order)


class Cells(NamedTuple):
    """A score between the ranks. Cell k spans [k, k + 1] of the cumulative weight.

    Attributes:
        means: The score's mean over each cell, which is a(k + 1).
        rises: How much it rises within the cell.
        knots: The part of the cell at which it jumps by that much; -1 where it rises evenly.
    """

    means: ByRank
    rises: ByRank
    knots: ByRank

    def at(self, cell: jax.Array, part: jax.Array) -> jax.Array:
        knot = self.knots[cell]
        risen = jnp.where(knot < 0, part - 0.5, jnp.where(part < knot, knot - 1, knot))
        return self.means[cell] + self.rises[cell] * risen

    def within(self, cell: jax.Array, part: jax.Array) -> jax.Array:
        """The integral over the first `part` of each cell."""
        knot = self.knots[cell]
        at_jump = jnp.where(part < knot, part * (1 - knot), knot * (1 - part))
        sag = jnp.where(knot < 0, part * (1 - part) / 2, at_jump)
        return self.means[cell] * part - self.rises[cell] * sag


def _sums_before(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sums of the first 0, ..., n terms, as a coarse and a fine part.

    Neighbours nearly always share the coarse part, so their difference keeps its digits in float32.
    """
    n = len(terms)
    blocks = jnp.pad(terms, (1, -(n + 1) % _BLOCK)).reshape(-1, _BLOCK)
    fine = jnp.cumsum(blocks, axis=1)
    coarse = jnp.pad(jnp.cumsum(fine[:-1, -1]), (1, 0))
    return jnp.repeat(coarse, _BLOCK)[: n + 1], fine.ravel()[: n + 1]


def along(lengths: jax.Array, cells: Cells, count: Any) -> tuple[jax.Array, jax.Array]:
    """The score's integrals over consecutive stretches of these lengths, and its values between."""
    coarse, fine = _sums_before(lengths)
    whole = jnp.floor(coarse)
    fine += coarse - whole
    cell = jnp.clip(whole.astype(jnp.int32) + fine.astype(jnp.int32), 0, count - 1)
    part = fine - (cell - whole.astype(jnp.int32)).astype(fine.dtype)
    coarse, fine = _sums_before(cells.means)
    integrals = jnp.diff(coarse[cell]) + jnp.diff(fine[cell]) + jnp.diff(cells.within(cell, part))
    return integrals, cells.at(cell, part)


def weighted(
    changes: jax.Array, order: jax.Array, weights: jax.Array, cells: Cells, may_skip: bool = True
) -> jax.Array:
    """Each row's integral, from the values' `changes_and_order`. Ties share theirs by weight."""
    weights = jnp.asarray(weights)[order]
    integrals = jnp.where(weights == 0, 0, along(weights, cells, len(weights))[0])

    def shared(integrals: jax.Array) -> jax.Array:
        total = _run_sums(weights, *(ends := ends_of_runs(changes)))
        # Rounding may leave a total under one of its terms, if a block's other weights dwarf them.
        total = jnp.where(total < weights, weights, total)
        return _run_sums(integrals, *ends) * (weights / jnp.where(total > 0, total, 1))

    # Skipping that if no rows tie halves a CPU's time. It has no derivative, and would stall a GPU.
    tied = jnp.any(~changes & (weights[1:] + weights[:-1] != 0))
    on_cpu = functools.partial(_only_if, tied, shared) if may_skip else shared
    return unsort(lax.platform_dependent(integrals, cpu=on_cpu, default=shared), order)


# Each of the kernel's handlers.
PORTABLE: dict[str, Callable[..., jax.Array]] = {
    "grr_order": lambda e: changes_and_order(e)[1],
    "grr_scores": lambda e, table: scores(*changes_and_order(e), table),
    "grr_weighted": lambda e, w, *cells: weighted(*changes_and_order(e), w, Cells(*cells)),
}

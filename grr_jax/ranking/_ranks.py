"""What the layers above ask of a ranking: an order, scores, and statistics of a sorted vector.

All take 1-D float32 or float64, and rank NaN last. So a sorted vector's first `count` entries are
data, and the rest NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support import control
from grr_jax._support.arrays import spoiled_by
from grr_jax.ranking import _portable
from grr_jax.ranking._backend import dispatch
from grr_jax.ranking._portable import Cells

_FEWEST_EFFECTIVE = 10  # Rows. Fewer have no spacings to estimate a density from.
_HEAVIEST_SHARE = 0.2  # Of the weight, that one row may have in an estimate of the noise's law.


def argsort(values: jax.Array) -> jax.Array:
    """The stable sorting permutation."""
    return dispatch("grr_order", jax.lax.stop_gradient(values))


def sort(values: jax.Array) -> jax.Array:
    return values[argsort(values)]


def sort_weighted(
    values: jax.Array, weights: jax.Array | None
) -> tuple[jax.Array, jax.Array | None]:
    """The sorted values, and their weights if there are any."""
    order = argsort(values)
    return values[order], None if weights is None else weights[order]


def invert(order: jax.Array) -> jax.Array:
    """The inverse permutation: each row's place in `order`."""
    places = jnp.arange(len(order), dtype=order.dtype)
    return jnp.zeros_like(order).at[order].set(places, unique_indices=True)


def rank_scores(values: jax.Array, table: jax.Array) -> jax.Array:
    """a(R_i): the table's entry at each value's rank. Ties share the mean of those they span."""
    return dispatch("grr_scores", values, table)


def weighted_scores(values: jax.Array, weights: jax.Array, cells: Cells) -> jax.Array:
    """The integral of the score over each value's stretch of the cumulative weight."""
    return dispatch("grr_weighted", values, weights, *cells)


def differentiable_scores(values: jax.Array, cells: Cells, weights: jax.Array | None) -> jax.Array:
    """The same scores in plain JAX, which is slower, and has derivatives in cells and weights."""
    values = jax.lax.stop_gradient(values)
    order = argsort(values)
    changes = _portable.changes_in(values, order)
    if weights is None:
        return _portable.scores(changes, order, cells.means)
    return _portable.weighted(changes, order, weights, cells, may_skip=False)


def masked(values: jax.Array, where: jax.Array | None) -> tuple[jax.Array, Any]:
    """The values with NaN, which ranks last, in the masked places, and the number kept."""
    if where is None:
        return values, len(values)
    return jnp.where(where, values, jnp.nan), jnp.sum(where, dtype=jnp.int32)


def at_rank(ordered: jax.Array, count: Any, index: jax.Array) -> jax.Array:
    """The entries at `index`, rounded down and held inside the data."""
    return ordered[jnp.clip(index.astype(jnp.int32), 0, count - 1)]


def sample_quantile(ordered: jax.Array, count: Any, quantile: Any) -> jax.Array:
    """The minimiser of the check loss; where that is an interval, its middle."""
    place = jnp.asarray(quantile, ordered.dtype) * jnp.asarray(count, ordered.dtype)
    slack = 2 * jnp.finfo(ordered.dtype).eps * place  # 0.3 * 10 is meant to be whole.
    low, high = at_rank(ordered, count, place - slack), at_rank(ordered, count, place + slack)
    return low / 2 + high / 2


def weighted_quantile(ordered: jax.Array, weights: Any, count: Any, quantile: Any) -> jax.Array:
    """`sample_quantile` under sorted weights that sum to `count`, or under None."""
    if weights is None:
        return sample_quantile(ordered, count, quantile)
    through = jnp.cumsum(jax.lax.stop_gradient(weights))
    place = jnp.asarray(quantile, ordered.dtype) * through[-1]
    # As above, with the rounding of the running sum too.
    slack = jnp.minimum(16 * jnp.finfo(ordered.dtype).eps * place, 0.25)
    low, high = (
        at_rank(ordered, count, jnp.sum(through <= end, dtype=jnp.int32))
        for end in (place - slack, place + slack)
    )
    return spoiled_by(low / 2 + high / 2, place)


def _capped(weights: jax.Array, n: jax.Array) -> jax.Array:
    """Weights of mean 1 over n rows, of which none has much over `_HEAVIEST_SHARE` of the total.

    A row is one draw of the noise however heavy it is, and must not pass for an atom of its law.
    """
    share, capped = jnp.maximum(_HEAVIEST_SHARE, 1 / n), weights
    for _ in range(8):  # Each turn brings the cap about 1 / share times nearer.
        capped = jnp.minimum(weights, share * jnp.sum(capped))
    return capped * (jnp.sum(weights) / jnp.sum(capped))


def effective_size(weights: Any, n: jax.Array) -> jax.Array:
    """The number of unweighted rows that tell as much as n weighted ones (Kish)."""
    if weights is None:
        return n
    size = jnp.round(n * n / jnp.sum(_capped(weights, n) ** 2))
    return jnp.clip(size, jnp.minimum(n, _FEWEST_EFFECTIVE), n)


def evenly_weighted(ordered: jax.Array, weights: Any, count: Any) -> tuple[jax.Array, Any]:
    """An unweighted sample with the same law and as much information, and its size.

    The values are weighted quantiles, on straight lines between the middles of the rows'
    stretches, so equal weights give back the sample.
    """
    if weights is None:
        return ordered, count
    n, ranks = jnp.asarray(count, ordered.dtype), jnp.arange(len(ordered), dtype=jnp.int32)
    size = effective_size(weights, n)
    weights = _capped(weights, n)
    middles = (jnp.cumsum(weights) - weights / 2) * (size / n) - 0.5
    starts = jnp.where(ranks < count, jnp.ceil(middles).astype(jnp.int32), len(ordered))
    passed = jnp.zeros_like(ranks).at[jnp.maximum(starts, 0)].add(1, mode="drop")
    below = jnp.cumsum(passed, dtype=jnp.int32) - 1
    low, high = at_rank(middles, count, below), at_rank(middles, count, below + 1)
    part = jnp.where(high > low, (ranks.astype(n.dtype) - low) / (high - low), 0)
    first, second = at_rank(ordered, count, below), at_rank(ordered, count, below + 1)
    size = size.astype(jnp.int32)
    return jnp.where(ranks < size, first + part * (second - first), jnp.nan), size


def interpolate(values: jax.Array, places: jax.Array, count: Any) -> jax.Array:
    """The first `count` values at fractional indices, constant past either end."""
    last = jnp.asarray(count, jnp.int32) - 1
    places = jnp.clip(places, 0, last.astype(places.dtype))
    below = places.astype(jnp.int32)
    low, high = values[below], values[jnp.minimum(below + 1, last)]
    return low + (places % 1) * (high - low)


def stretched(values: jax.Array, count: Any, size: Any) -> jax.Array:
    """A function of `count` ranks, read at `size` evenly spread ranks and followed by zeros."""
    ranks, size = jnp.arange(len(values), dtype=values.dtype), jnp.asarray(size, values.dtype)
    places = (ranks + 0.5) * (jnp.asarray(count, values.dtype) / size) - 0.5
    return jnp.where(ranks < size, interpolate(values, places, count), 0)


def spread(ordered: jax.Array, count: Any) -> jax.Array:
    """The interquartile range or, where ties make that zero, the first wider range that is not."""
    tails = jnp.array([0.25, 0.1, 0.02, 0.0], ordered.dtype) * jnp.asarray(count, ordered.dtype)
    tails = tails.astype(jnp.int32)
    ranges = at_rank(ordered, count, count - 1 - tails) - at_rank(ordered, count, tails)
    return ranges[jnp.argmax(ranges > 0)]


def thin(count: Any, size: int, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """`size` indices evenly spread from the first entry to the last, and which are distinct."""
    slots, total = jnp.arange(size, dtype=jnp.int32), jnp.asarray(count, dtype)
    stride = jnp.maximum((total - 1) / max(size - 1, 1), 1)
    index = jnp.round(slots.astype(dtype) * stride).astype(jnp.int32)
    return jnp.minimum(index, count - 1), slots < count


def count_below(ordered: jax.Array, count: Any, values: jax.Array) -> jax.Array:
    """How many entries are at most each of `values`."""

    # Plain bisection: `jnp.searchsorted` spends most of its time on NaN and signed zeros.
    def halve(below: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        trial = below + stride
        last = ordered.at[trial - 1].get(mode="clip", wrap_negative_indices=False)
        return jnp.where((trial <= count) & (last <= values), trial, below), None

    strides = 1 << np.arange(len(ordered).bit_length(), dtype=np.int32)[::-1]
    return control.scan(halve, jnp.zeros_like(values, jnp.int32), strides)[0]


def spacing(
    ordered: jax.Array, count: Any, low: jax.Array, high: jax.Array, tie: jax.Array
) -> jax.Array:
    """The distance between two order statistics, with each run of ties spread out evenly.

    Entries within `tie` are equal. The result estimates a density even when the data are rounded.
    """
    index = jnp.clip(jnp.stack([low, high]).astype(jnp.int32), 0, count - 1)
    # A loop of one turn makes XLA store these. It would otherwise work them out in each use.
    index = control.while_loop(lambda s: s[1], lambda s: (s[0], False), (index, count > 0))[0]
    value = ordered[index]
    tie = jnp.maximum(tie, jnp.finfo(value.dtype).eps * jnp.abs(value))
    first, end = count_below(ordered, count, jnp.stack([value - tie, value + tie]))
    below, above = value - at_rank(ordered, count, first - 1), at_rank(ordered, count, end) - value
    # The nearer neighbour sets the width, or an outlier next to a tie would stretch it.
    gap = jnp.minimum(jnp.where(first > 0, below, above), jnp.where(end < count, above, below))
    run = jnp.maximum(end - first, 1).astype(value.dtype)
    offset = gap * (2 * index + 1 - first - end).astype(value.dtype) / (2 * run)
    width = (value[1] - value[0]) + (offset[1] - offset[0])
    # Two long runs can lie a hair apart. No fit resolves less than its own error, so each counts
    # as at least that wide.
    ranks, longest = (index[1] - index[0]).astype(value.dtype), jnp.max(run, axis=0)
    error = spread(ordered, count) * jax.lax.rsqrt(jnp.asarray(count, value.dtype))
    least = error * jnp.minimum(ranks / longest, 1)
    return jnp.where(4 * longest > ranks + 16, jnp.maximum(width, least), width)

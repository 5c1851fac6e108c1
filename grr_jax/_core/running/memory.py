"""The ring of recent rows.

`remember` writes a batch into it. `recent_rows` reads it as a weighted sample of the noise, whose
distribution function is F(r) = the sum of the shares of the rows with residuals up to r.
"""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._core.running.state import RunningState
from grr_jax._support.tiny import from_one_shard, relative, signs
from grr_jax.ranking._portable import changes_in, run_numbers
from grr_jax.ranking._ranks import argsort, count_below, masked

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples fill (0, 1) evenly, and with no period.
# Among so many gaps between targets that are on no grid, about 5% pass for a step of one.
_NEARBY_GAPS = 33


class BatchRows(NamedTuple):
    """One output's rows, as vectors. A row that is left out is 0 in all three."""

    predictions: jax.Array
    targets: jax.Array
    weights: jax.Array


def _chosen_rows(count: jax.Array, slots: int) -> jax.Array:
    """Which of `count` rows fill the slots: all if they fit, and else one from each equal stretch.

    Its place in the stretch varies, or a batch of images could be read in one column alone.
    """
    slot = jnp.arange(slots, dtype=jnp.int32)
    stretch, extra = jnp.divmod(jnp.maximum(count, slots), slots)
    place = slot.astype(jnp.float32)
    within = (place * _GOLDEN_RATIO % 1 * stretch.astype(jnp.float32)).astype(jnp.int32)
    spare = (place / slots * extra.astype(jnp.float32)).astype(jnp.int32)
    return slot * stretch + spare + jnp.minimum(within, stretch - 1)


def _kept_rows(
    batch: BatchRows, memory: int, axis_name: Hashable | None
) -> tuple[BatchRows, jax.Array]:
    """Up to `memory` rows of positive weight, from all shards in their order; and their number.

    They lead the vectors. Each shard supplies its own, so no more than these are ever sent.
    """
    running_count = jnp.cumsum(signs(batch.weights) > 0, dtype=jnp.int32)
    size = len(running_count)
    own_count = running_count[-1]
    if axis_name is None:
        shards, earlier, count = 1, jnp.int32(0), own_count
    else:
        shards, shard = jax.lax.axis_size(axis_name), jax.lax.axis_index(axis_name)
        counts = jax.lax.psum(jnp.where(jnp.arange(shards) == shard, own_count, 0), axis_name)
        earlier = jnp.sum(jnp.where(jnp.arange(shards) < shard, counts, 0), dtype=jnp.int32)
        count = jnp.sum(counts, dtype=jnp.int32)
    slots = min(shards * size, memory)
    wanted = _chosen_rows(count, slots) - earlier
    index = count_below(running_count, size, wanted)
    is_own = (wanted >= 0) & (wanted < own_count)
    rows = BatchRows(*(jnp.where(is_own, values[index], 0) for values in batch))
    if axis_name is not None:
        rows = BatchRows(*(from_one_shard(values, axis_name) for values in rows))
    return rows, jnp.minimum(count, slots)


def remember(
    state: RunningState,
    batch: BatchRows,
    usable: jax.Array,
    *,
    all_kept: bool,
    axis_name: Hashable | None,
) -> RunningState:
    """The state with the batch in its ring, or unchanged if the batch is empty or not `usable`.

    `all_kept` says that no row is masked, so that none need be searched for.
    """
    memory = len(state.targets)
    if all_kept and axis_name is None and len(batch.targets) <= memory:
        rows, count = batch, jnp.int32(len(batch.targets))
    else:
        rows, count = _kept_rows(batch, memory, axis_name)
    count = jnp.where(usable, count, 0)
    offsets = jnp.arange(len(rows.targets), dtype=jnp.int32)
    slots = jnp.where(offsets < count, (state.position + offsets) % memory, memory)

    def written(ring: jax.Array, values: jax.Array) -> jax.Array:
        return ring.at[slots].set(values.astype(ring.dtype), mode="drop")

    return state._replace(
        predictions=written(state.predictions, rows.predictions),
        targets=written(state.targets, rows.targets),
        weights=written(state.weights, rows.weights),
        position=(state.position + count) % memory,
        steps=state.steps + (count > 0).astype(jnp.int32),
    )


class Recent(NamedTuple):
    """The ring's rows in the order of their residuals, followed by its empty slots.

    Attributes:
        residuals: NaN in the empty slots.
        shares: Weights that sum to 1, and are 0 in the empty slots.
    """

    residuals: jax.Array
    predictions: jax.Array
    targets: jax.Array
    shares: jax.Array


def recent_rows(state: RunningState) -> Recent:
    weights = relative(state.weights)
    residuals, _ = masked(state.targets - state.predictions, weights > 0)
    order = argsort(residuals)
    shares = weights / jnp.sum(weights)
    return Recent(residuals[order], state.predictions[order], state.targets[order], shares[order])


def quantiles(ordered: jax.Array, weights: jax.Array, taus: ArrayLike) -> jax.Array:
    """The first of the sorted values at which the cumulative weight passes each share in `taus`.

    Any NaN comes last, and has no weight.
    """
    cumulative = jnp.cumsum(weights)
    places = jnp.asarray(taus, weights.dtype) * cumulative[-1]
    last = jnp.sum(~jnp.isnan(ordered), dtype=jnp.int32) - 1
    return ordered[jnp.minimum(count_below(cumulative, len(ordered), places), last)]


def quantiles_of_unsorted(values: jax.Array, weights: jax.Array, taus: ArrayLike) -> jax.Array:
    order = argsort(values)
    return quantiles(values[order], weights[order], taus)


def effective_rows(recent: Recent) -> jax.Array:
    """The number of independent rows that tell as much, 1 / sum of squared shares (Kish).

    Rows with the same target may be one row met again in a later epoch, or an atom of the response,
    and either would pass for a sharp mode of the noise. So they count as one, with the share W_k.

    But on a fine grid, distinct rows tie by chance. Their share of all pairs of rows is then about
    that of the pairs on neighbouring points, W_k W_(k+1), so that is taken off the sum of W_k^2.
    Two targets are neighbours on a grid if no gap near them is much narrower than theirs. Only near
    gaps are compared, since the steps of a grid such as bfloat16's grow with the value.
    """
    order = argsort(jnp.where(recent.shares > 0, recent.targets, jnp.nan))
    targets, shares, size = recent.targets[order], recent.shares[order], len(order)
    groups = run_numbers(changes_in(recent.targets, order))
    totals = jax.ops.segment_sum(shares, groups, size)
    gaps = jnp.diff(jnp.zeros_like(targets).at[groups].set(targets))
    gaps = jnp.where(totals[1:] > 0, gaps, jnp.inf)
    narrowest = jax.lax.reduce_window(gaps, jnp.inf, jax.lax.min, (_NEARBY_GAPS,), (1,), "SAME")
    by_chance = jnp.sum(totals[:-1] * totals[1:], where=gaps < 1.5 * narrowest)
    return 1 / jnp.maximum(jnp.sum(totals**2) - by_chance, jnp.sum(shares**2))

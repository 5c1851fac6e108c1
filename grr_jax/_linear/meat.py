"""The middle of the sandwich: the covariance of the rows' total pull."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.effects import Effects
from grr_jax._linear.rows import Rows
from grr_jax._support.labels import Labels
from grr_jax._support.weights import times


def _bartlett(sums: jax.Array, lags: jax.Array, periods: jax.Array) -> jax.Array:
    """Rows whose products are those of `sums` under Bartlett's weights: its moving sums."""
    running = jnp.cumsum(jnp.pad(sums, ((1, len(sums)), (0, 0))), axis=0)
    earlier = running[jnp.maximum(jnp.arange(len(running), dtype=jnp.int32) - lags - 1, 0)]
    lags, periods = jnp.asarray(lags, sums.dtype), periods.astype(sums.dtype)
    # The pulls sum to zero, which takes about lags / periods from each moving sum's variance.
    return (running - earlier) * jax.lax.rsqrt((lags + 1) * (1 - lags / periods))


class Pulls(NamedTuple):
    """The rows' pulls on the level and the slopes, as `of(Z, *by_row)` gives them for a block."""

    of: Callable[..., jax.Array]
    by_row: tuple[jax.Array, ...]
    leverage: jax.Array

    def alone(self, Z: jax.Array, leverage: jax.Array, *by_row: jax.Array) -> jax.Array:
        """Leaving a row out moves the fit by more than its pull, as its leverage is larger."""
        return times(1 + leverage, self.of(Z, *by_row))


def _by_cluster(pulls: Pulls, rows: Rows, groups: Labels) -> jax.Array:
    """Each cluster's pull, with the like correction for its leverage."""

    def add(sums: jax.Array, Z: jax.Array, codes: jax.Array, *by_row: jax.Array) -> Any:
        return sums.at[codes].add(pulls.of(Z, *by_row)), None

    def correct(total: jax.Array, Z: jax.Array, codes: jax.Array, shares: jax.Array) -> Any:
        own = sums[codes]
        on_level = own[:, :1] * (1 + jnp.sum(Z**2, axis=1, keepdims=True))
        on_slopes = own[:, 1:] + jnp.sum(own[:, 1:] * Z, axis=1, keepdims=True) * Z
        return total.at[codes].add(times(shares, jnp.hstack([on_level, on_slopes]))), None

    blank = jnp.zeros((groups.size, rows.values.shape[1] + 1), rows.dtype)
    sums = rows.fold(add, blank, groups.codes, *pulls.by_row)[0]
    return rows.fold(correct, sums, groups.codes, rows.weights / rows.n)[0]


def _shrinkage(rows: Rows, effects: Effects | None, groups: Labels | None) -> Any:
    """The share of the pulls' variance that effects leave. Those within one group take none."""
    if effects is None:
        return 1
    count = rows.scoring.count
    within = 1 if groups is None else effects.factors.levels_within(groups, rows.used)
    return (count - effects.identified).astype(rows.n.dtype) / (count - within).astype(rows.n.dtype)


def meat_of(
    pulls: Pulls,
    rows: Rows,
    effects: Effects | None,
    groups: Sequence[Labels],
    lags: Any,
) -> jax.Array:
    """`groups` is none, one kind, or two and then their intersection.

    Both kinds have counted that (Cameron, Gelbach and Miller). `lags` counts along the numbers of
    the one kind.
    """

    def products(*block: jax.Array) -> jax.Array:
        return (alone := pulls.alone(*block)).T @ alone

    def by(labels: Labels) -> jax.Array:
        sums = _by_cluster(pulls, rows, labels)
        sums = sums if lags is None else _bartlett(sums, lags, labels.count)
        return sums.T @ sums / _shrinkage(rows, effects, labels)

    if not groups:
        return rows.summed(products, pulls.leverage, *pulls.by_row) / _shrinkage(
            rows, effects, None
        )
    if len(groups) == 1:
        return by(groups[0])
    first, second, both = map(by, groups)
    values, vectors = jnp.linalg.eigh(first + second - both)
    return vectors * jnp.maximum(values, 0)[None] @ vectors.T

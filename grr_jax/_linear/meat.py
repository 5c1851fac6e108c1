"""The middle of the sandwich: the covariance of the rows' total pull."""

from collections.abc import Sequence
from typing import Any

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


def _by_cluster(pulls: jax.Array, rows: Rows, groups: Labels) -> jax.Array:
    """Each cluster's pull. Leaving one out moves the fit by more, as its leverage is larger."""
    Z, sums, shares = rows.Z, groups.sums(pulls), rows.weights / rows.n
    own = sums[groups.codes]
    on_level = own[:, :1] * (1 + jnp.sum(Z**2, axis=1, keepdims=True))
    on_slopes = own[:, 1:] + jnp.sum(own[:, 1:] * Z, axis=1, keepdims=True) * Z
    return sums + groups.sums(times(shares, jnp.hstack([on_level, on_slopes])))


def _shrinkage(rows: Rows, effects: Effects | None, groups: Labels | None) -> Any:
    """The share of the pulls' variance that effects leave. Those within one group take none."""
    if effects is None:
        return 1
    count = rows.scoring.count
    within = 1 if groups is None else effects.factors.levels_within(groups, rows.used)
    return (count - effects.identified).astype(rows.n.dtype) / (count - within).astype(rows.n.dtype)


def meat_of(
    pulls: jax.Array,
    alone: jax.Array,
    rows: Rows,
    effects: Effects | None,
    groups: Sequence[Labels],
    lags: Any,
) -> jax.Array:
    """`alone` is `pulls`, corrected for each row's own leverage.

    `groups` is none, one kind, or two and then their intersection, which both have counted
    (Cameron, Gelbach and Miller). `lags` counts along the numbers of the one kind.
    """

    def by(labels: Labels | None) -> jax.Array:
        sums = alone if labels is None else _by_cluster(pulls, rows, labels)
        if lags is not None:
            sums = _bartlett(sums, lags, groups[0].count)
        return sums.T @ sums / _shrinkage(rows, effects, labels)

    if len(groups) < 2:
        return by(groups[0] if groups else None)
    first, second, both = map(by, groups)
    values, vectors = jnp.linalg.eigh(first + second - both)
    return vectors * jnp.maximum(values, 0)[None] @ vectors.T

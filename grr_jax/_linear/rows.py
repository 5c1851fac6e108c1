"""The whitened rows from which errors, draws and derivatives are all worked out."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from grr_jax._linear.design import Design
from grr_jax._support.labels import Labels
from grr_jax.scores._scoring import Scoring

# Past this many rows the time is that of moving memory. Errors need only a few digits, so they are
# then worked out in float32.
LONG = 1 << 16


class Rows(NamedTuple):
    """A masked row is 0 in Z, and NaN in the residuals. `rank` counts the slopes that Z holds."""

    Z: jax.Array
    residuals: jax.Array
    scoring: Scoring
    rank: jax.Array

    @property
    def used(self) -> jax.Array:
        return ~jnp.isnan(self.residuals)

    @property
    def n(self) -> jax.Array:
        return self.scoring.count.astype(self.Z.dtype)

    @property
    def weights(self) -> jax.Array:
        """The fit's own, or 1; and 0 in masked rows."""
        weights = self.scoring.weights
        return self.used.astype(self.Z.dtype) if weights is None else weights

    def slopes(self, half: jax.Array) -> jax.Array:
        """The slope of each row's score, over a window of this half-width about its residual."""
        e = self.residuals
        above, below = jnp.split(self.scoring.twice()(jnp.concatenate([e + half, e - half])), 2)
        return jnp.where(self.used, (above - below) / (2 * half), 0)

    def narrowed(self) -> Self:
        """In the dtype that errors are worked out in. The residuals must be in units of tau."""
        return narrowed(self, self.residuals)


def narrowed(tree: Any, residuals: jax.Array) -> Any:
    if len(residuals) <= LONG:
        return tree
    return jax.tree.map(
        lambda x: x.astype(jnp.float32) if jnp.result_type(x) == residuals.dtype else x, tree
    )


def rows_of(design: Design, residuals: jax.Array, scoring: Scoring, order: Any = None) -> Rows:
    if order is not None:
        residuals = residuals[order]
        scoring = scoring if scoring.weights is None else scoring.weighted(scoring.weights[order])
    # The product comes last, or XLA would keep both it and the masked copy.
    centred = design.centred(slice(None) if order is None else order)
    Z = jnp.where(jnp.isnan(residuals)[:, None], 0, centred) @ design.whitener
    return Rows(Z, residuals, scoring, design.rank)


def in_order(labels: Sequence[Labels], order: Any) -> tuple[Labels, ...]:
    return tuple(own if order is None else own.take(order) for own in labels)

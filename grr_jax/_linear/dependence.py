"""Whether the noise depends on X.

Score matching assumes independence. Without it a learned score picks up bumps that belong to
groups of rows, each score estimates slopes of its own, and the fit follows the learner's noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.design import Design
from grr_jax.ranking._order_statistics import thin

_ROWS = 8192  # Spread evenly over the ranks. Dependence that so many cannot show does no harm.
_WAVES = (3, 9, 33)  # Cosines of the rank: a trend in X's mean, a few bumps, and many.
_LEVERAGE_WAVES = 4


class Ranked(NamedTuple):
    """Whitened rows in order of residual, with weights that sum to 1 and are 0 past the last."""

    Z: jax.Array
    residuals: jax.Array
    weights: jax.Array

    @property
    def middles(self) -> jax.Array:
        """Of each row's stretch of (0, 1)."""
        return jnp.minimum(jnp.cumsum(self.weights), 1) - self.weights / 2


def ranked_rows(design: Design, residuals: jax.Array, order: jax.Array, count: Any) -> Ranked:
    index, distinct = thin(count, min(len(order), _ROWS), residuals.dtype)
    rows = order[index]
    weights = (
        jnp.ones(len(rows), residuals.dtype) if design.weights is None else design.weights[rows]
    )
    weights = jnp.where(distinct, weights, 0)
    Z = design.whitened(rows)
    weights /= jnp.sum(weights)
    return Ranked(Z - (weights @ Z)[None], residuals[rows], weights)


def normal_deviate(chi_squared: jax.Array, df: Any) -> jax.Array:
    """The standard normal value that is as surprising (Wilson and Hilferty)."""
    variance = 2 / (9 * jnp.maximum(df, 1))
    return (jnp.cbrt(chi_squared / jnp.maximum(df, 1)) - 1 + variance) / jnp.sqrt(variance)


def evidence(rows: Ranked, density: jax.Array, counted: jax.Array, p: jax.Array) -> jax.Array:
    """The evidence, as a normal deviate, that X's mean or spread changes with the residual's rank.

    `density` is the residuals' at each row. Only the rows that are `counted` take part.
    """
    dtype, weights = rows.weights.dtype, jnp.where(counted, rows.weights, 0)
    k, angle = jnp.arange(1, _WAVES[-1] + 1, dtype=dtype), jnp.pi * rows.middles
    phase = k[:, None] * angle[None]
    waves = jnp.cos(phase) * (weights * jnp.sqrt(2 / jnp.sum(weights**2)))[None]
    means = waves @ rows.Z
    # The pilot's own error moves each mean in proportion to that wave's curvature.
    curvatures = k * (jnp.sin(phase) @ (rows.weights * density))
    first = (k[None] <= jnp.array(_WAVES, dtype)[:, None]).astype(dtype)
    explained = jnp.sum((first * curvatures[None] @ means) ** 2, axis=1) / (first @ curvatures**2)
    in_mean = first @ jnp.sum(means**2, axis=1) - explained

    leverage = jnp.log1p(jnp.sum(rows.Z**2, axis=1) / jnp.maximum(p, 1))
    leverage -= rows.weights @ leverage
    variance = rows.weights @ leverage**2 + jnp.finfo(dtype).eps
    in_spread = jnp.sum((waves[:_LEVERAGE_WAVES] @ leverage) ** 2) / variance
    df = jnp.append((jnp.array(_WAVES, dtype) - 1) * p, jnp.asarray(_LEVERAGE_WAVES, dtype))
    return jnp.max(normal_deviate(jnp.append(in_mean, in_spread), df))

"""Whether the noise depends on X, as the learner of a score must know.

Score matching assumes independence. Without it a learned score picks up bumps that belong to
groups of rows, each score estimates slopes of its own, and the fit follows the learner's noise.

Under independence the residuals' ranks u_i are in random order, whatever X is. So for any function
h of a row, the linear rank statistics

    sum of sqrt(2) cos(k pi u_i) h(x_i),    k = 1, 2, ...

are uncorrelated and near normal, and their squares sum to a chi-squared (Neyman's smooth test).
Rows in order of residual go in, and the strongest of several such tests comes out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.design import Design
from grr_jax._support.arrays import namespace
from grr_jax._support.types import Array, Count, Scalar
from grr_jax.ranking._order_statistics import thin

_ROWS = 8192  # Spread evenly over the ranks. Dependence that these cannot show does no harm.
_WAVES = (3, 9, 33)  # Cosines of the rank: a trend in X's mean, a few bumps, and many.
_REMOTENESS_WAVES = 4


class Ranked(NamedTuple):
    """Whitened rows in order of residual, with weights that sum to 1. Filler rows have weight 0."""

    Z: jax.Array
    residuals: jax.Array
    weights: jax.Array

    @property
    def middles(self) -> jax.Array:
        """The ranks u_i: the middle of each row's stretch of the cumulative weight."""
        return jnp.minimum(jnp.cumsum(self.weights), 1) - self.weights / 2


def ranked_rows(design: Design, residuals: jax.Array, order: jax.Array, count: Count) -> Ranked:
    """Up to `_ROWS` of the `count` rows, evenly spread along the `order` of their residuals."""
    index, distinct = thin(count, min(len(order), _ROWS), residuals.dtype)
    rows = order[index]
    weights = (
        jnp.ones(len(rows), residuals.dtype) if design.weights is None else design.weights[rows]
    )
    weights = jnp.where(distinct, weights, 0)
    Z = design.rows(rows)
    weights /= jnp.sum(weights)
    return Ranked(Z - (weights @ Z)[None], residuals[rows], weights)


def rank_cosines(ranks: Array, count: int) -> Array:
    """sqrt(2) cos(k pi u) at ranks u in (0, 1), with a row for each k from 1 to `count`.

    They are orthonormal. The first few follow a shift, a change of scale and a change of skew.
    """
    xp = namespace(ranks)
    return 2**0.5 * xp.cos(xp.outer(xp.arange(1, count + 1, dtype=ranks.dtype), xp.pi * ranks))


def normal_deviate(chi_squared: jax.Array, df: Scalar) -> jax.Array:
    """The standard normal value that is as surprising (Wilson and Hilferty)."""
    variance = 2 / (9 * jnp.maximum(df, 1))
    return (jnp.cbrt(chi_squared / jnp.maximum(df, 1)) - 1 + variance) / jnp.sqrt(variance)


def evidence(rows: Ranked, density: jax.Array, counted: jax.Array, p: jax.Array) -> jax.Array:
    """The evidence that X's mean or dispersion changes with the residual's rank.

    It is the largest of four tests' normal deviates, and so is not itself standard normal.
    `density` is the residuals' at each row. The rows that are `counted` take part, which leaves out
    gross outliers. `p` is the number of columns, without padding.
    """
    dtype = rows.weights.dtype
    weights = jnp.where(counted, rows.weights, 0)
    waves = rank_cosines(rows.middles, _WAVES[-1]) * (weights / jnp.linalg.norm(weights))[None]

    # Three tests with h(x) = z, each of the first few waves. The error in the slopes that gave
    # these residuals moves each statistic in proportion to its wave's c_H, so that part is
    # projected out. For wave k, c_H is in proportion to k * mean(sin(k pi u_i) f(e_i)).
    statistics = waves @ rows.Z
    k = jnp.arange(1, _WAVES[-1] + 1, dtype=dtype)
    curvatures = k * (jnp.sin(jnp.outer(k, jnp.pi * rows.middles)) @ (rows.weights * density))
    in_test = (k[None] <= jnp.array(_WAVES, dtype)[:, None]).astype(dtype)
    from_slopes = jnp.sum((in_test * curvatures[None] @ statistics) ** 2, axis=1)
    in_mean = in_test @ jnp.sum(statistics**2, axis=1) - from_slopes / (in_test @ curvatures**2)
    df_in_mean = (jnp.array(_WAVES, dtype) - 1) * p

    # One test with h(x) = log(1 + |z|^2 / p), which says how far out a row is.
    remoteness = jnp.log1p(jnp.sum(rows.Z**2, axis=1) / jnp.maximum(p, 1))
    remoteness -= rows.weights @ remoteness
    variance = rows.weights @ remoteness**2 + jnp.finfo(dtype).eps
    in_dispersion = jnp.sum((waves[:_REMOTENESS_WAVES] @ remoteness) ** 2) / variance

    df = jnp.append(df_in_mean, jnp.asarray(_REMOTENESS_WAVES, dtype))
    return jnp.max(normal_deviate(jnp.append(in_mean, in_dispersion), df))

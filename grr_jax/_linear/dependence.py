"""How the noise depends on X, and what that does to a score learned as if it did not.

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
_SHARES = 11  # The mixes of two scores that are priced.
# The relative noise in how much of a score gets learned, at 400 rows. It falls as 1 / sqrt(n).
_LEARNING_NOISE, _AT_ROWS = 0.45, 400
_INDIFFERENCE = 0.02  # Mixes whose errors differ by about this share count alike.
_RIDGE = 1e-3  # Keeps a direction that no sampled row informs from dividing by zero.


class Ranked(NamedTuple):
    """Whitened rows in order of residual, with weights that sum to 1 and are 0 past the last."""

    Z: jax.Array
    residuals: jax.Array
    weights: jax.Array

    @property
    def edges(self) -> jax.Array:
        """The ends of each row's stretch of (0, 1)."""
        return jnp.minimum(jnp.append(0.0, jnp.cumsum(self.weights)), 1)

    @property
    def middles(self) -> jax.Array:
        return self.edges[1:] - self.weights / 2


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


class Price(NamedTuple):
    """How far to go from Wilcoxon's score toward another, where the noise depends on X.

    Attributes:
        share: Of the way.
        noise: A standard deviation of the whitened slopes, from learning that share.
        disagreement: The evidence, as a normal deviate, that the two estimate different slopes.
    """

    share: jax.Array
    noise: jax.Array
    disagreement: jax.Array


def price(
    design: Design, rows: Ranked, density: jax.Array, at_edges: jax.Array, pull: jax.Array
) -> Price:
    """Prices each mix of two increasing scores by its sandwich, and the noise of learning it.

    Args:
        design: The columns.
        rows: The sample.
        density: The residuals' density at each of its rows.
        at_edges: Wilcoxon's score and then the other, at `rows.edges`, of equal curvature.
        pull: The mean of z times the second score less the first, over all the data.
    """
    Z, w, dtype = rows.Z, rows.weights, rows.weights.dtype
    identity, m = jnp.eye(Z.shape[1], dtype=dtype), jnp.sum(w > 0, dtype=dtype)
    # Neighbours in rank share their mean, so their differences give Cov(z | rank).
    steps = jnp.where((w[1:] > 0)[:, None], jnp.diff(Z, axis=0), 0)

    def parts(score: jax.Array) -> tuple[jax.Array, jax.Array]:
        rises, values = jnp.diff(score), (score[1:] + score[:-1]) / 2
        slopes = rises * density
        hessian = steps.T * (slopes[1:] + slopes[:-1])[None] @ steps / 4
        from_ranks = jax.lax.cumsum(rises[:, None] * Z, reverse=True)
        influence = (values - w @ values)[:, None] * Z + from_ranks
        ridge = _RIDGE * jnp.sum(slopes) * identity
        return hessian + ridge, w[:, None] * (influence - (w @ influence)[None])

    hessians, influences = jax.vmap(parts)(at_edges)
    base, change = influences[0], influences[1] - influences[0]
    meats = [base.T @ base, base.T @ change, change.T @ change]
    least = _RIDGE * jnp.trace(meats[0]) / jnp.maximum(design.rank, 1) * identity
    chi_squared = pull @ jnp.linalg.solve(meats[2] + _RIDGE * least, pull) * design.count / m
    beyond_chance = jnp.maximum(1 - design.rank / jnp.maximum(chi_squared, 1), 0)
    wobble = pull * _LEARNING_NOISE * jnp.sqrt(beyond_chance * _AT_ROWS / m)

    def variances(share: jax.Array) -> tuple[jax.Array, jax.Array]:
        inverse = jnp.linalg.inv(hessians[0] + share * (hessians[1] - hessians[0]))
        meat = meats[0] + least + 2 * share * meats[1]
        meat += share**2 * (meats[2] + jnp.outer(wobble, wobble))
        bread = design.whitener @ inverse
        return jnp.sum(bread @ meat * bread, axis=1), share * inverse @ wobble

    shares = jnp.linspace(0, 1, _SHARES, dtype=dtype)
    by_slope, noises = jax.lax.map(variances, shares)
    # A mean of fourth powers of the errors leans toward the slope that suffers most.
    ratios = jnp.where(by_slope[:1] > 0, by_slope / by_slope[:1], 0)
    odds = jax.nn.softmax(-jnp.log(jnp.sum(ratios**2, axis=1)) / (4 * _INDIFFERENCE))
    found = Price(odds @ shares, odds @ noises, normal_deviate(chi_squared, design.rank))
    return jax.tree.map(jnp.nan_to_num, found)

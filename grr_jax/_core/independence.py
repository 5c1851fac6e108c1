"""Whether the noise depends on X, as the learner of a score and the choice of errors must know.

Under independence the residuals' ranks u_i are in random order, whatever X is. So for any function
h of a row, the linear rank statistics

    sum of sqrt(2) cos(k pi u_i) h(x_i),    k = 1, 2, ...

are uncorrelated and near normal, and their squares sum to a chi-squared (Neyman's smooth test).

`evidence` serves the learner. Score matching assumes independence, and without it a learned score
picks up bumps that belong to groups of rows. `by_slope` serves the choice of errors, for which a
dependence matters even if it is in a few rows, so it reads them all.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtrc

from grr_jax._core.bahadur import mid_ranks
from grr_jax._core.design import Design
from grr_jax._core.linearised import Linearised, Move, snapped
from grr_jax._core.loss import Scoring
from grr_jax._support import linalg
from grr_jax._support.arrays import in_floats, namespace, reciprocal, times
from grr_jax._support.types import Array, ByColumn, Count, Scalar
from grr_jax.ranking._ranks import count_below, sort, thin
from grr_jax.scores._grid import Grid

_ROWS = 8192  # Spread evenly over the ranks. Dependence that these cannot show does no harm.
_WAVES = (3, 9, 33)  # Cosines of the rank: a trend in X's mean, a few bumps, and many.
_REMOTENESS_WAVES = 4
_WAVES_BY_SLOPE = 4
# A feature whose variance is under this share of its squares is constant, as a balanced dummy's is.
_ROUNDING = 1e-4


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


def evidence(
    design: Design, residuals: jax.Array, order: jax.Array, count: Count, grid: Grid
) -> jax.Array:
    """The evidence that X's mean or dispersion changes with the residual's rank.

    It is the largest of four tests' normal deviates, and so is not itself standard normal. They
    read up to `_ROWS` of the `count` rows, evenly spread along the `order` of their residuals. The
    `grid` gives those residuals' density, and tells the gross outliers, which take no part.
    """
    dtype, p = residuals.dtype, design.rank
    index, distinct = thin(count, min(len(order), _ROWS), dtype)
    rows = order[index]
    shares = jnp.where(distinct, design.row_weights[rows], 0)
    shares /= jnp.sum(shares)
    Z = design.rows(rows)
    Z -= (shares @ Z)[None]

    # Each rank is the middle of its row's stretch of the cumulative weight.
    ranks = jnp.minimum(jnp.cumsum(shares), 1) - shares / 2
    weights = jnp.where(grid.is_gross(residuals[rows]), 0, shares)
    waves = rank_cosines(ranks, _WAVES[-1]) * (weights / jnp.linalg.norm(weights))[None]

    # Three tests with h(x) = z, each of the first few waves. The error in the slopes that gave
    # these residuals moves each statistic in proportion to its wave's c_H, so that part is
    # projected out. For wave k, c_H is in proportion to k * mean(sin(k pi u_i) f(e_i)).
    statistics = waves @ Z
    k = jnp.arange(1, _WAVES[-1] + 1, dtype=dtype)
    curvatures = k * (jnp.sin(jnp.outer(k, jnp.pi * ranks)) @ (shares * grid.density(ranks)))
    in_test = (k[None] <= jnp.array(_WAVES, dtype)[:, None]).astype(dtype)
    from_slopes = jnp.sum((in_test * curvatures[None] @ statistics) ** 2, axis=1)
    in_mean = in_test @ jnp.sum(statistics**2, axis=1) - from_slopes / (in_test @ curvatures**2)
    df_in_mean = (jnp.array(_WAVES, dtype) - 1) * p

    # One test with h(x) = log(1 + |z|^2 / p), which says how far out a row is.
    remoteness = jnp.log1p(jnp.sum(Z**2, axis=1) / jnp.maximum(p, 1))
    remoteness -= shares @ remoteness
    variance = shares @ remoteness**2 + jnp.finfo(dtype).eps
    in_dispersion = jnp.sum((waves[:_REMOTENESS_WAVES] @ remoteness) ** 2) / variance

    df = jnp.append(df_in_mean, jnp.asarray(_REMOTENESS_WAVES, dtype))
    return jnp.max(normal_deviate(jnp.append(in_mean, in_dispersion), df))


def _waves_after_a_fit(residuals: jax.Array, scoring: Scoring) -> jax.Array:
    """Columns that mix the ranks' cosines, of variance at most 1 with the fit's error counted.

    That error moves each cosine in proportion to its slope, which skewed noise makes large. It is
    known from Wilcoxon's score, whose statistic the fit has set to zero.
    """
    count, dtype = scoring.count, residuals.dtype
    n, ordered = count.astype(dtype), sort(residuals)
    index, distinct = thin(count, min(len(ordered), _ROWS), dtype)
    shares = distinct.astype(dtype) / jnp.sum(distinct, dtype=dtype)

    def cosines_and_wilcoxon(shift: jax.Array) -> jax.Array:
        values = ordered[index] + shift
        ends = count_below(ordered, count, jnp.stack([jnp.nextafter(values, -jnp.inf), values]))
        ranks = jnp.mean(ends.astype(dtype), axis=0) / n
        return jnp.vstack([rank_cosines(ranks, _WAVES_BY_SLOPE), 12**0.5 * (ranks - 0.5)])

    step = (ordered[3 * count // 4] - ordered[count // 4]) / jnp.sqrt(n)
    below, scores, above = jax.vmap(cosines_and_wilcoxon)(jnp.array([-1, 0, 1], dtype) * step)
    slopes = (above - below) @ shares
    with_error = scores[:-1] - jnp.outer(slopes[:-1], scores[-1]) / jnp.maximum(slopes[-1], 1 / n)
    with_error -= (with_error @ shares)[:, None]
    variances, directions = linalg.eigh(with_error * shares[None] @ with_error.T * n / (n - 1))
    ranks = mid_ranks(residuals, Scoring(scoring.cells, count)) / n
    mixes = directions / jnp.maximum(variances, 1)[None] ** 0.5
    ranks, mixes = in_floats((ranks, mixes), jnp.float32)  # A test needs no more digits.
    return rank_cosines(ranks, _WAVES_BY_SLOPE).T @ mixes


class BySlope(NamedTuple):
    """What `by_slope` found for each slope.

    Attributes:
        chi_squared: The larger of its two features' statistics, on `_WAVES_BY_SLOPE` degrees.
        unevenness: The norm of the cosines' means, with each row weighted by z^2. That is how the
            rows count in the slope's robust error, whose meat and bread it so bounds.
    """

    chi_squared: ByColumn
    unevenness: ByColumn

    def pvalue(self) -> float:
        """That of the strongest statistic on the host, with Bonferroni's correction."""
        return 2 * len(self.chi_squared) * chdtrc(_WAVES_BY_SLOPE, np.max(self.chi_squared))


def by_slope(fit: Linearised, to_wilcoxon: Move) -> BySlope:
    """Whether the mean or spread of what informs a slope changes with the residual's rank.

    What informs it is z: the part of its column that the others do not explain, at variance 1. Its
    features are arcsinh(z) and log(1 + z^2), in both of which far-out rows count less.
    """
    Z, n = fit.Z, fit.n
    waves = _waves_after_a_fit(snapped(fit.residuals - to_wilcoxon.by_row, fit.tie), fit.scoring)
    waves = jnp.where(
        Z.used[:, None], waves - jnp.mean(waves, 0, where=Z.used[:, None], keepdims=True), 0
    )
    to_z = times(reciprocal(jnp.linalg.norm(Z.whitener, axis=1)), Z.whitener)

    def sums(z: jax.Array, waves: jax.Array) -> tuple[jax.Array, ...]:
        z = z.astype(waves.dtype)
        features = jnp.sign(z) * jnp.log(jnp.abs(z) + jnp.sqrt(1 + z**2)), jnp.log(1 + z**2)
        products = jnp.stack([waves.T @ feature for feature in features])
        squares = jnp.stack([jnp.sum(feature**2, axis=0) for feature in features])
        return in_floats((products, squares, waves.T @ z**2), Z.dtype)

    # A first wave of ones gives each feature's total.
    waves = jnp.pad(waves, ((0, 0), (1, 0)), constant_values=1)
    products, squares, by_square = replace(Z, whitener=Z.whitener @ to_z.T).summed(sums, waves)
    variances = jnp.maximum(squares - products[:, 0] ** 2 / n, _ROUNDING * squares)
    chi_squared = jnp.sum(products[:, 1:] ** 2, axis=1) * reciprocal(variances)
    return BySlope(jnp.max(chi_squared, axis=0), jnp.linalg.norm(by_square[1:], axis=0) / n)

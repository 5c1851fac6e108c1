"""The covariance of the intercept and slopes that assumes nothing of how the noise depends on X."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.problem import Problem
from grr_jax._linear.sensitivity import sensitivity
from grr_jax._support.weights import times
from grr_jax.scores._scoring import Scoring

# The errors are the sandwich's or this share of the classical variance, whichever is larger in each
# direction. The sandwich alone runs short for rare values of a column and for a quantile, where few
# rows inform it. The whole classical variance would widen intervals by over 10% where it is right.
_FLOOR = 0.7
_WINDOW_POWER = 0.8  # A window of n^(4/5) ranks balances bias and noise in a local mean.


class Solved(NamedTuple):
    """A fit, as its errors need it.

    Attributes:
        residuals: From the intercept, NaN where masked, with those that the fit tied made equal.
        tau: The classical 1 / c_H.
        level: The quantile that is the intercept.
        sparsity: 1 / f there.
        inflation: The factor by which a learned score flatters its own curvature.
    """

    residuals: jax.Array
    tau: jax.Array
    level: jax.Array
    sparsity: jax.Array
    inflation: Any = 1


class Sandwich(NamedTuple):
    """The intercept comes first in `cov` and `influence`.

    Attributes:
        cov: Of shape `(p + 1, p + 1)`.
        influence: The estimates less those without each row, to first order.
    """

    cov: jax.Array
    influence: Any


def snapped(residuals: jax.Array, tie: jax.Array) -> jax.Array:
    """Residuals from the intercept, rounded so that no solver's last digits order the tied ones."""
    steps = jnp.round(residuals / tie)
    return jnp.where(jnp.isfinite(steps), steps * tie, residuals)


def mean_near(Z: jax.Array, ranks: jax.Array, weights: jax.Array, level: Any, n: Any) -> jax.Array:
    """The mean of the rows whose ranks, in (0, 1), are about `level`."""
    distance = jnp.where(weights > 0, jnp.abs(ranks - level), jnp.inf)
    reach = jnp.min(distance) + (1 + n**_WINDOW_POWER * jnp.sqrt(level * (1 - level))) / n
    near = jnp.where(distance <= reach, weights, 0)
    return near @ Z / jnp.sum(near)


def _level_scores(solved: Solved, weights: jax.Array) -> jax.Array:
    """The rows' pulls on the quantile. Those at it share what brings the sum to zero."""
    e, level = solved.residuals, solved.level
    pulls = weights * jnp.where(e > 0, level, jnp.where(e < 0, level - 1, 0))
    tied = jnp.where(e == 0, weights, 0)
    return solved.sparsity * (pulls - jnp.nan_to_num(tied / jnp.sum(tied)) * jnp.sum(pulls))


def _bartlett(sums: jax.Array, lags: jax.Array) -> jax.Array:
    """Rows whose products are those of `sums` under Bartlett's weights: its moving sums."""
    running = jnp.cumsum(jnp.pad(sums, ((1, len(sums)), (0, 0))), axis=0)
    earlier = running[jnp.maximum(jnp.arange(len(running), dtype=jnp.int32) - lags - 1, 0)]
    return (running - earlier) * jax.lax.rsqrt(jnp.asarray(lags + 1, sums.dtype))


def sandwich(
    problem: Problem, scoring: Scoring, solved: Solved, groups: Any = None, lags: Any = None
) -> Sandwich:
    """`groups` numbers the rows' clusters from 0. `lags` counts along those numbers."""
    design, n, e = problem.design, problem.design.count, solved.residuals
    Z, used = design.whitened(), ~jnp.isnan(e)
    Z = jnp.where(used[:, None], Z, 0)
    weights = used.astype(Z.dtype) if scoring.weights is None else scoring.weights
    scale = jnp.where((solved.tau > 0) & jnp.isfinite(solved.tau), solved.tau, 1)
    parts = sensitivity(Z, e, scoring, scale, design.rank)
    inverse = parts.inverse_hessian * (solved.inflation * solved.tau / scale)
    pulls = jnp.column_stack([_level_scores(solved, weights), parts.influence]) / n

    def if_left_out(totals: jax.Array) -> jax.Array:
        """Leaving a cluster out moves the fit further than its total pull, by its leverage."""
        own = (weights / n)[:, None] * totals
        through_Z = jnp.sum(own[:, 1:] * Z, axis=1, keepdims=True) * Z
        return pulls + own + jnp.hstack([own[:, :1] * jnp.sum(Z**2, axis=1)[:, None], through_Z])

    sums = alone = if_left_out(pulls)
    if groups is not None:
        totals = jax.ops.segment_sum(pulls, groups, len(e))
        sums = jax.ops.segment_sum(if_left_out(totals[groups]), groups, len(e))
    if lags is not None:
        # The pulls sum to zero, which takes about lags / n from each moving sum's variance.
        sums = _bartlett(sums, lags) * jax.lax.rsqrt(1 - jnp.asarray(lags, n.dtype) / n)
    # The fit takes a share of each row's score, and all of one that it passes through.
    taken = times(parts.hat * weights**2, parts.centred).T @ parts.centred / n**2
    # Scores of ranks keep their size, and tau has its own correction. So only leverage that is
    # above the average should count.
    meat = (sums.T @ sums).at[1:, 1:].add(taken) / (1 + (3 * design.rank + 1) / n)

    near = mean_near(Z, parts.ranks, weights, solved.level, n)
    bread = jnp.pad(inverse, (1, 0)).at[0].set(jnp.append(1.0, -near @ inverse))
    cov = bread @ meat @ bread.T
    values, vectors = jnp.linalg.eigh(cov[1:, 1:] / scale**2)
    lacking = jnp.maximum(_FLOOR * solved.tau**2 / n - values * scale**2, 0)
    cov = cov.at[1:, 1:].add(vectors * lacking[None] @ vectors.T)
    cov = cov.at[0, 0].max(solved.sparsity**2 * solved.level * (1 - solved.level) / n)

    to_coef = design.whitener / design.columns.unit[:, None]
    to_params = jnp.pad(to_coef, (1, 0)).at[0].set(jnp.append(1.0, -design.column_means @ to_coef))
    return Sandwich(to_params @ cov @ to_params.T, alone @ (to_params @ bread).T)

"""The covariance of the intercept and slopes that assumes nothing of how the noise depends on X."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from grr_jax._linear.problem import Problem
from grr_jax._linear.sensitivity import sensitivity
from grr_jax._support import control
from grr_jax._support.weights import times
from grr_jax.scores._scoring import Scoring

T = TypeVar("T")
# The errors are the sandwich's or this share of the classical variance, whichever is larger in each
# direction. The sandwich alone runs short for rare values of a column and for a quantile, where few
# rows inform it. The whole classical variance would widen intervals by over 10% where it is right.
_FLOOR = 0.7
# Past this many rows the time is that of moving memory. Errors need only a few digits, so they are
# then worked out in float32, and leave out a correction for rows of so little leverage.
_LONG, _NEGLIGIBLE_HAT = 1 << 16, 0.02
_WINDOW_POWER = 0.8  # A window of n^(4/5) ranks balances bias and noise in a local mean.


class Solved(NamedTuple):
    """A fit, as its errors need it.

    Attributes:
        residuals: From the intercept, NaN where masked, with those that the fit tied made equal.
        tau: The classical 1 / c_H.
        level: The quantile that is the intercept.
        sparsity: 1 / f there.
        inflation: The factor by which a learned score flatters its own curvature.
        pulls: None; or the rows' pulls on the intercept, where that is no quantile.
    """

    residuals: jax.Array
    tau: jax.Array
    level: jax.Array
    sparsity: jax.Array
    inflation: jax.Array
    pulls: Any = None


class Sandwich(NamedTuple):
    """The intercept comes first in `cov` and `influence`.

    Attributes:
        cov: Of shape `(p + 1, p + 1)`.
        influence: The estimates less those without each row, to first order.
    """

    cov: jax.Array
    influence: Any


def narrowed(tree: T, residuals: jax.Array) -> T:
    """The arrays in the dtype that errors are worked out in. They must be in units of tau."""
    if len(residuals) <= _LONG:
        return tree
    return jax.tree.map(
        lambda x: x.astype(jnp.float32) if jnp.result_type(x) == residuals.dtype else x, tree
    )


def snapped(residuals: jax.Array, tie: jax.Array) -> jax.Array:
    """Residuals from the intercept, rounded so that no solver's last digits order the tied ones."""
    steps = jnp.round(residuals / tie)
    return jnp.where(jnp.isfinite(steps), steps * tie, residuals)


def rows_near(ranks: jax.Array, weights: jax.Array, level: Any, n: Any) -> jax.Array:
    """Weights that average the rows whose ranks, in (0, 1), are about `level`."""
    distance = jnp.where(weights > 0, jnp.abs(ranks - level), jnp.inf)
    reach = jnp.min(distance) + (1 + n**_WINDOW_POWER * jnp.sqrt(level * (1 - level))) / n
    near = jnp.where(distance <= reach, weights, 0)
    return near / jnp.sum(near)


def mean_of_bulk(Z: jax.Array, ranks: jax.Array, weights: jax.Array) -> jax.Array:
    """The mean of the rows as they count in a Hodges-Lehmann estimate, under logistic noise."""
    density = weights * ranks * (1 - ranks)
    return density @ Z / jnp.sum(density)


def level_scores(solved: Solved, weights: jax.Array) -> jax.Array:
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


def _by_cluster(pulls: jax.Array, Z: jax.Array, shares: jax.Array, groups: jax.Array) -> jax.Array:
    """Each cluster's pull. Leaving one out moves the fit by more, as its leverage is larger."""
    own = times(shares, jax.ops.segment_sum(pulls, groups, len(Z))[groups])
    on_level = own[:, :1] * jnp.sum(Z**2, axis=1, keepdims=True)
    on_slopes = jnp.sum(own[:, 1:] * Z, axis=1, keepdims=True) * Z
    return jax.ops.segment_sum(pulls + own + jnp.hstack([on_level, on_slopes]), groups, len(Z))


def _whitened_sandwich(
    Z: jax.Array, scoring: Scoring, solved: Solved, rank: jax.Array, groups: Any, lags: Any
) -> Sandwich:
    """For the level at the columns' means and the whitened slopes."""
    e, n = solved.residuals, scoring.count.astype(Z.dtype)
    weights = (~jnp.isnan(e)).astype(Z.dtype) if scoring.weights is None else scoring.weights
    parts = sensitivity(Z, e, scoring, jnp.ones_like(n), rank)
    on_level = level_scores(solved, weights) if solved.pulls is None else solved.pulls
    pulls = jnp.column_stack([on_level, parts.influence(Z)]) / n
    alone = times(1 + parts.leverage, pulls)
    sums = alone if groups is None else _by_cluster(pulls, Z, weights / n, groups)
    if lags is not None:
        # The pulls sum to zero, which takes about lags / n from each moving sum's variance.
        sums = _bartlett(sums, lags) * jax.lax.rsqrt(1 - jnp.asarray(lags, n.dtype) / n)

    def taken() -> jax.Array:
        """The fit takes a share of each row's score, and all of one that it passes through."""
        centred = parts.centred(Z)
        return times(parts.hat * weights**2, centred).T @ centred / n**2

    matters = (scoring.count <= _LONG) | (jnp.max(parts.hat) > _NEGLIGIBLE_HAT)
    lost = control.cond(matters, taken, lambda: jnp.zeros_like(parts.inverse_hessian))
    # Scores of ranks keep their size, and tau has its own correction. So only leverage that is
    # above the average should count.
    meat = (sums.T @ sums).at[1:, 1:].add(lost) / (1 + (3 * rank + 1) / n)

    inverse = parts.inverse_hessian * (solved.inflation * solved.tau)
    if solved.pulls is None:
        near = rows_near(parts.ranks, weights, solved.level, n) @ Z
    else:
        near = mean_of_bulk(Z, parts.ranks, weights)
    bread = jnp.pad(inverse, (1, 0)).at[0].set(jnp.append(1.0, -near @ inverse))
    cov = bread @ meat @ bread.T
    values, vectors = jnp.linalg.eigh(cov[1:, 1:])
    lacking = jnp.maximum(_FLOOR * solved.tau**2 / n - values, 0)
    cov = cov.at[1:, 1:].add(vectors * lacking[None] @ vectors.T)
    cov = cov.at[0, 0].max(solved.sparsity**2 * solved.level * (1 - solved.level) / n)
    return Sandwich(cov, alone @ bread.T)


def sandwich(
    problem: Problem, scoring: Scoring, solved: Solved, groups: Any = None, lags: Any = None
) -> Sandwich:
    """`groups` numbers the rows' clusters from 0. `lags` counts along those numbers."""
    design, e = problem.design, solved.residuals
    scale = jnp.where((solved.tau > 0) & jnp.isfinite(solved.tau), solved.tau, 1)
    solved = solved._replace(
        residuals=e / scale,
        tau=solved.tau / scale,
        sparsity=solved.sparsity / scale,
        pulls=None if solved.pulls is None else solved.pulls / scale,
    )
    Z = jnp.where(jnp.isnan(e)[:, None], 0, design.whitened())
    found = _whitened_sandwich(*narrowed((Z, scoring, solved, design.rank), e), groups, lags)
    cov, influence = (x.astype(e.dtype) for x in found)
    to_coef = design.whitener / design.columns.unit[:, None]
    to_params = jnp.pad(to_coef, (1, 0)).at[0].set(jnp.append(1.0, -design.column_means @ to_coef))
    to_params *= scale
    return Sandwich(to_params @ cov @ to_params.T, influence @ to_params.T)

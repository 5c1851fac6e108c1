"""The covariance of the intercept and slopes that assumes nothing of how the noise depends on X."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.effects import Effects
from grr_jax._linear.meat import Pulls, meat_of
from grr_jax._linear.problem import Problem
from grr_jax._linear.profile import profiled
from grr_jax._linear.rows import Rows, narrowed, rows_of
from grr_jax._linear.sensitivity import sensitivity
from grr_jax._support import control
from grr_jax._support.blocks import LONG
from grr_jax._support.labels import Labels
from grr_jax._support.weights import times
from grr_jax.scores._scoring import Scoring

# The errors are the sandwich's or this share of the classical variance, whichever is larger in each
# direction. The sandwich alone runs short for rare values of a column and for a quantile, where few
# rows inform it. The whole classical variance would widen intervals by over 10% where it is right.
_FLOOR = 0.7
_NEGLIGIBLE_HAT = 0.02  # Long data leaves out a correction for rows of so little leverage.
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


def mean_of_bulk(rows: Rows, ranks: jax.Array) -> jax.Array:
    """The mean of the rows as they count in a Hodges-Lehmann estimate, under logistic noise."""
    density = rows.weights * ranks * (1 - ranks)
    return rows.correlate(density) / jnp.sum(density)


def level_scores(solved: Solved, weights: jax.Array) -> jax.Array:
    """The rows' pulls on the quantile. Those at it share what brings the sum to zero."""
    e, level = solved.residuals, solved.level
    pulls = weights * jnp.where(e > 0, level, jnp.where(e < 0, level - 1, 0))
    tied = jnp.where(e == 0, weights, 0)
    return solved.sparsity * (pulls - jnp.nan_to_num(tied / jnp.sum(tied)) * jnp.sum(pulls))


def _whitened_sandwich(
    rows: Rows,
    solved: Solved,
    free: jax.Array,
    effects: Effects | None,
    groups: Sequence[Labels],
    lags: Any,
) -> Sandwich:
    """For the level at the columns' means and the whitened slopes. `free` is n less the effects."""
    n, weights, parts = rows.n, rows.weights, sensitivity(rows)
    on_level = level_scores(solved, weights) if solved.pulls is None else solved.pulls

    def pulls_of(Z: jax.Array, on_level: jax.Array, *by_row: jax.Array) -> jax.Array:
        return jnp.column_stack([on_level, parts.influence(Z, *by_row)]) / n

    def taken_of(Z: jax.Array, hat: jax.Array, weights: jax.Array, bins: jax.Array) -> jax.Array:
        """The fit takes a share of each row's score, and all of one that it passes through."""
        centred = parts.centred(Z, weights, bins)
        return times(hat * weights**2, centred).T @ centred / n**2

    def taken() -> jax.Array:
        return rows.summed(taken_of, parts.hat, weights, parts.bins)

    pulls = Pulls(pulls_of, (on_level, *parts.by_row), parts.leverage)
    matters = (rows.scoring.count <= LONG) | (jnp.max(parts.hat) > _NEGLIGIBLE_HAT)
    lost = control.cond(matters, taken, lambda: jnp.zeros_like(parts.inverse_hessian))
    # Scores of ranks keep their size, and tau has its own correction. So only leverage that is
    # above the average should count.
    meat = meat_of(pulls, rows, effects, groups, lags)
    meat = meat.at[1:, 1:].add(lost) / (1 + (3 * rows.rank + 1) / free)

    inverse = parts.inverse_hessian * (solved.inflation * solved.tau)
    if solved.pulls is None:
        near = rows.correlate(rows_near(parts.ranks, weights, solved.level, n))
    else:
        near = mean_of_bulk(rows, parts.ranks)
    bread = jnp.pad(inverse, (1, 0)).at[0].set(jnp.append(1.0, -near @ inverse))
    cov = bread @ meat @ bread.T
    values, vectors = jnp.linalg.eigh(cov[1:, 1:])
    lacking = jnp.maximum(_FLOOR * solved.tau**2 / n - values, 0)
    cov = cov.at[1:, 1:].add(vectors * lacking[None] @ vectors.T)
    cov = cov.at[0, 0].max(solved.sparsity**2 * solved.level * (1 - solved.level) / n)
    return Sandwich(cov, rows.by_row(pulls.alone, pulls.leverage, *pulls.by_row) @ bread.T)


def sandwich(
    problem: Problem,
    scoring: Scoring,
    solved: Solved,
    groups: Sequence[Labels] = (),
    lags: Any = None,
) -> Sandwich:
    """`groups` and `lags` are as for `meat_of`."""
    design, e = problem.design, solved.residuals
    scale = jnp.where((solved.tau > 0) & jnp.isfinite(solved.tau), solved.tau, 1)
    solved = solved._replace(
        residuals=e / scale,
        tau=solved.tau / scale,
        sparsity=solved.sparsity / scale,
        pulls=None if solved.pulls is None else solved.pulls / scale,
    )
    rows, effects = rows_of(design, solved.residuals, scoring).narrowed(), design.effects
    rows = profiled(rows, effects.factors if effects else None, groups)
    free = rows.n - narrowed(design.parameters, e) + rows.rank
    found = _whitened_sandwich(rows, narrowed(solved, e), free, effects, groups, lags)
    cov, influence = (x.astype(e.dtype) for x in found)
    to_coef = design.whitener / design.columns.unit[:, None]
    to_params = jnp.pad(to_coef, (1, 0)).at[0].set(jnp.append(1.0, -design.column_means @ to_coef))
    to_params *= scale
    return Sandwich(to_params @ cov @ to_params.T, influence @ to_params.T)

"""The descent within one stage, with absorbed effects: too many parameters for a p by p metric.

Ranks do not survive demeaning, so the effects stay as parameters, in the `JointProblem`

    residuals = y - W x,    W = [Z, D diag(scales)],    x = (theta, effects / scales).

Z is the columns, whitened within the factors, and D is the factors' dummies. Each of those is
scaled to a mean square of 1. With one factor W'W / n is then the identity. With balanced ones it
acts as that on effects which sum to 0 within each factor.

That problem, its scores and a start x go in, and a stationary point comes out. The method is
L-BFGS on the sub-gradient g = -W' a(R) / n, in rounds. Each round begins from the inverse of

    W' diag(c) W / n,

where c_i stands for the loss's curvature in row i. At first c_i = 1 / max(|r_i - median|, width),
as in reweighted least squares, and only the matrix's diagonal is used. Where the loss's kinks
stall that, the rounds go on with the loss of `_smoothing.py`, over a shrinking window. c_i is then
the slope of row i's smoothed score, so the metric is Newton's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.design import Design
from grr_jax._core.effects import Effects, conjugate_gradients
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Problem, Response
from grr_jax._support import control
from grr_jax._support.arrays import reciprocal, spoiled_by
from grr_jax._support.types import Count, Scalar, pytree
from grr_jax.ranking._ranks import sample_quantile, sort
from grr_jax.solvers._loop import Log, Minimised, iterate
from grr_jax.solvers._quasi_newton import lbfgs_direction, line_search
from grr_jax.solvers._smoothing import FINEST_WINDOW, smoothed

DEFAULT_MAX_STEPS = 2000
_MEMORY = 6  # The moves that L-BFGS remembers.
_STEPS_PER_ROUND = 12
_STALLED = 0.5  # A round has stalled if it leaves this share of the squared sub-gradient.

# The sub-gradient that ends the search by default: in standard errors for the slopes, and in units
# of the noise for a typical effect, whose errors move the slopes by about that share of a standard
# error.
_SLOPES_GRADIENT = 0.005
_EFFECTS_GRADIENT = 0.002
# A sub-gradient g leaves an excess loss of about tau |g|^2 / 2, so this is that share of tau.
DEFAULT_TOLERANCE = _EFFECTS_GRADIENT**2 / 2

# Half-widths of the smoothing window, in widths of the residuals.
_FIRST_WINDOW = 0.05
_LAST_WINDOW = 1.5e-3  # By default, the first window under this is the last.
_SHRINKAGE = 5  # From one window to the next.
# Only a tight tolerance leads to windows narrower than this. Their kinks are so sharp that a step
# past one can raise the loss, so each step there must end downhill.
_SHARP_WINDOW = _LAST_WINDOW / _SHRINKAGE

_RIDGE = 0.1  # The share of the first c_i that is added to Newton's, which is 0 in most rows.
# Conjugate gradients apply Newton's metric, until this share of the squared remainder is left.
_CG_REMAINDER = 1e-3
_CG_STEPS = 15


@pytree
class JointProblem:
    """The linear model in x. Neither W nor D is formed.

    Attributes:
        design: The columns Z.
        effects: The factors D, and what they explain of the raw columns.
        response: y.
        scales: For each level, sqrt(n / the weight of its rows), or 0 if it has none.
    """

    design: Design
    effects: Effects
    response: Response
    scales: jax.Array

    def split(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The entries of x, or of a gradient in it, for the slopes and for the effects."""
        p = len(self.design.mean)
        return x[:p], x[p:]

    def apply(self, x: jax.Array) -> jax.Array:
        """W x."""
        theta, scaled = self.split(x)
        return self.design.apply(theta) + self.effects.factors.apply(self.scales * scaled)

    def correlate(self, values: jax.Array) -> jax.Array:
        """W' values / n."""
        by_level = self.scales * self.effects.factors.sums(values) / self.design.count
        return jnp.concatenate([self.design.correlate(values), by_level])

    def residuals(self, x: jax.Array) -> jax.Array:
        """y - W x, up to a constant."""
        return self.response.values - self.apply(x)

    def diagonal(self, weights: jax.Array) -> jax.Array:
        """The diagonal of W' diag(weights) W / n. For the slopes it is only the mean weight."""
        for_slopes = jnp.full_like(self.design.mean, jnp.sum(weights))
        for_effects = self.scales**2 * self.effects.factors.sums(weights)
        return jnp.concatenate([for_slopes, for_effects]) / self.design.count

    def effects_beside_Z(self, x: jax.Array) -> jax.Array:
        """Each row's effect of each factor, of shape (n, k)."""
        return jnp.stack(self.effects.factors.by_factor(self.scales * self.split(x)[1]), axis=1)

    def effects_beside_X(self, x: jax.Array) -> jax.Array:
        """The same in the model whose columns are not demeaned, about each factor's mean."""
        theta, scaled = self.split(x)
        by_level = self.scales * scaled - self.effects.loadings @ (self.design.whitener @ theta)
        effects = jnp.stack(self.effects.factors.by_factor(by_level), axis=1)
        effects -= (self.design.row_weights @ effects / self.design.count)[None]
        return jnp.where(self.design.used[:, None], effects, 0)


def joint_problem(problem: Problem) -> JointProblem:
    """The same problem, which must have absorbed effects, with those among its unknowns."""
    design, effects = problem.design, problem.design.effects
    assert effects is not None
    scales = jnp.sqrt(design.count * reciprocal(effects.factors.sums(design.row_weights)))
    return JointProblem(design, effects, problem.response, scales)


class JointPrecision(NamedTuple):
    """Where `descend_jointly` stops."""

    gradient: Scalar  # The sub-gradient that is small enough, as a multiple of the default.
    last_window: Scalar  # The first window under this is the last.


PILOT_PRECISION = JointPrecision(gradient=20.0, last_window=_LAST_WINDOW)  # 0.1 standard errors.


def precision_for(tolerance: Scalar) -> JointPrecision:
    """The precision that leaves an excess loss of about `tolerance` times tau.

    The excess grows as the square of the sub-gradient, and in proportion to the window.
    """
    ratio = tolerance / DEFAULT_TOLERANCE
    return JointPrecision(gradient=ratio**0.5, last_window=_LAST_WINDOW * ratio)


def centre_and_width(residuals: jax.Array, response: Response) -> tuple[jax.Array, jax.Array]:
    """The median, and a width of about tau: a third of the range between the outer deciles.

    Those are far enough out to pass over the rows that a fit ties. The width is never 0.
    """
    levels = jnp.array([0.1, 0.5, 0.9], residuals.dtype)
    low, centre, high = sample_quantile(sort(residuals), response.count, levels)
    return centre, jnp.maximum((high - low) / 3, 1e-9 * response.scale)


class _LbfgsState(NamedTuple):
    """The state within a round."""

    x: jax.Array
    residuals: jax.Array
    gradient: jax.Array
    moves: jax.Array  # The last `_MEMORY` steps, one a row. The latest is last.
    changes: jax.Array  # What each of them did to the gradient.


class _JointProgress(NamedTuple):
    """The state between rounds."""

    x: jax.Array
    window: jax.Array  # Its half-width, in widths of the residuals. 0 until the plain loss stalls.
    converged: jax.Array
    log: Log


def _first_metric(
    problem: JointProblem, curvatures: jax.Array, in_full: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """Multiplies a vector by the inverse of W' diag(curvatures) W / n, or of only its diagonal."""
    inverse_diagonal = reciprocal(problem.diagonal(curvatures))

    def hessian_times(v: jax.Array) -> jax.Array:
        moved = problem.apply(v)
        centred = moved - curvatures @ moved / jnp.sum(curvatures)  # The loss ignores a shift.
        return problem.correlate(curvatures * centred)

    def metric_times(v: jax.Array) -> jax.Array:
        def solved() -> jax.Array:
            enough = _CG_REMAINDER * (inverse_diagonal @ v**2)[None]
            return conjugate_gradients(hessian_times, inverse_diagonal, v, enough, _CG_STEPS)[0]

        return control.cond(in_full, solved, lambda: inverse_diagonal * v)

    return metric_times


def descend_jointly(
    problem: JointProblem,
    scoring: Scoring,
    x: jax.Array,
    precision: JointPrecision,
    allows: Callable[[jax.Array], jax.Array],
    log: Log,
    max_steps: Count,
) -> Minimised:
    """Descends from x, while `allows(x)`, to a small sub-gradient.

    That is the sub-gradient of the loss itself or, if it stalls, of the loss in the last window.
    """
    n = problem.design.count
    last_step = log.steps + max_steps
    rounding = problem.response.resolution(x)

    def excess(gradient: jax.Array) -> jax.Array:
        """The squared sub-gradient, as a multiple of one that is just small enough."""
        slopes, effects = problem.split(gradient)
        squares = n * slopes @ slopes / _SLOPES_GRADIENT**2
        squares += effects @ effects / _EFFECTS_GRADIENT**2
        return squares / precision.gradient**2

    def one_round(state: _JointProgress) -> _JointProgress:
        residuals = problem.residuals(state.x)
        centre, width = centre_and_width(residuals, problem.response)
        is_smoothed = state.window > 0
        is_sharp = is_smoothed & (state.window < _SHARP_WINDOW)
        half_width = state.window * width
        distances = jnp.abs(jnp.nan_to_num(residuals - centre))
        least_distance = jnp.where(is_smoothed, half_width, width)
        reweighted = problem.design.row_weights / jnp.maximum(distances, least_distance)

        def smoothed_scores_and_curvatures() -> tuple[jax.Array, jax.Array]:
            rows = smoothed(residuals, scoring, half_width)
            return rows.scores, rows.slopes + _RIDGE * reweighted

        scores, curvatures = control.cond(
            is_smoothed, smoothed_scores_and_curvatures, lambda: (scoring(residuals), reweighted)
        )
        first_metric = _first_metric(problem, curvatures, in_full=is_smoothed)

        def scores_at(e: jax.Array) -> jax.Array:
            return control.cond(
                is_smoothed, lambda: smoothed(e, scoring, half_width).scores, lambda: scoring(e)
            )

        def step(at: _LbfgsState) -> tuple[_LbfgsState, jax.Array]:
            direction = lbfgs_direction(at.gradient, at.moves, at.changes, first_metric)
            fitted_move = problem.apply(direction)
            slope = direction @ at.gradient
            length, scores = line_search(
                at.residuals, fitted_move, slope, jnp.ones_like(n), scores_at, n, is_sharp
            )
            move = length * direction
            gradient = -problem.correlate(scores)
            after = _LbfgsState(
                x=at.x + move,
                residuals=at.residuals - length * fitted_move,
                gradient=gradient,
                moves=jnp.vstack([at.moves[1:], move]),
                changes=jnp.vstack([at.changes[1:], gradient - at.gradient]),
            )
            return after, jnp.nansum(scores * after.residuals) / n

        blank = jnp.zeros((_MEMORY, len(x)), x.dtype)
        first = _LbfgsState(state.x, residuals, -problem.correlate(scores), blank, blank)
        steps = jnp.minimum(_STEPS_PER_ROUND, last_step - state.log.steps)
        last, log = iterate(step, lambda at: excess(at.gradient) > 1, first, state.log, steps)

        left = excess(last.gradient)
        found = left <= 1
        stalled = ~is_smoothed & (left > _STALLED * excess(first.gradient))
        is_last = (state.window < precision.last_window) | (half_width < FINEST_WINDOW * rounding)
        window = jnp.where(found, state.window / _SHRINKAGE, state.window)
        window = jnp.where(stalled, _FIRST_WINDOW, window)
        return _JointProgress(spoiled_by(last.x, left), window, found & is_last, log)

    def going(state: _JointProgress) -> jax.Array:
        sound = jnp.all(jnp.isfinite(state.x)) & allows(state.x)
        return ~state.converged & sound & (state.log.steps < last_step)

    begun = _JointProgress(x, jnp.zeros_like(n), jnp.bool(False), log)
    end = control.while_loop(going, one_round, begun)
    return Minimised(end.x, end.converged, end.log)

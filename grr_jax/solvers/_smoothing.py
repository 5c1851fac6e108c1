"""Newton's method on a smoothed convex loss, for models with many columns.

A problem, increasing scores and a start go in, and the minimum comes out. The r-algorithm learns
the loss's shape one direction a step, so its steps grow with p and each costs n p. Many categories
make that shape very uneven, since each rests on its own few rows.

Spread each residual r_i evenly over a window r_i +- h, and let F be the distribution of them all.
Row i's smoothed score is

    a_i = the mean of phi(F(u)) over u in its window.

The loss is then differentiable and piecewise quadratic: for the sign score it is Huber's. Its
Hessian takes one product of X with itself. h shrinks each time that the smoothed minimum is found,
until the true loss stops falling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Point, Problem
from grr_jax._support import control, linalg
from grr_jax._support.arrays import times
from grr_jax._support.control import choose
from grr_jax._support.types import Scalar
from grr_jax.ranking._ranks import invert
from grr_jax.ranking._windows import windows_about
from grr_jax.solvers._loop import Descended, Log, StoppingRule, iterate
from grr_jax.solvers._quasi_newton import bfgs_update, line_search

_FIRST_WINDOW = 0.25  # h, times tau.
_WIDEST_LAST_WINDOW = 0.002  # Times tau. No wider h may end the search.
FINEST_WINDOW = 1000  # Times a residual's rounding. A narrower window would hold only that.
_SHRINKAGE = 8  # From one h to the next.
_LAST_GAIN = 1e-8  # Times tau. Each window gains an eighth of the last, so a seventh remains.

# Gradients, in standard errors a column. At the first, a window's minimum counts as found. Steps go
# on to the second or, for a score with a jump, the third: past that they only cross and recross it.
_FOUND = 0.01
_SOUGHT = 0.0002
_SOUGHT_WITH_JUMP = 0.001
_JUMP = 0.1  # A rise of the score from one rank to the next that counts as a jump.

_STEPS_PER_HESSIAN = 20
_MOST_HESSIANS = 60
_LENGTHENING = 3  # A line search starts from this many times the last length, up to Newton's step.

# A ridge on the Hessian lets a step slide along a flat face. In units of c_H, it is this multiple
# of the gradient's norm, between these bounds.
_RIDGE_PER_GRADIENT = 3
_LEAST_RIDGE = 1e-3
_MOST_RIDGE = 0.3


class _SmoothedRows(NamedTuple):
    """The rows under the smoothed loss. Scores and slopes include the rows' weights."""

    scores: jax.Array  # a_i.
    slopes: jax.Array  # Its derivative in r_i, with F held fixed.
    runs: jax.Array  # The number of the row's run: a chain of windows that overlap.


def smoothed(residuals: jax.Array, scoring: Scoring, half_width: Scalar) -> _SmoothedRows:
    """Each row's smoothed score, for windows of h = `half_width`."""
    windows = windows_about(residuals, half_width)
    scores, slopes = scoring.smoothed(windows)
    ranks = invert(windows.order)
    return _SmoothedRows(scores[ranks], slopes[ranks], windows.runs[ranks])


def _inverse_hessian(
    problem: Problem, slopes: jax.Array, runs: jax.Array, ridge: jax.Array
) -> jax.Array:
    """The inverse of Z' diag(slopes) Z / n + ridge I, with Z centred within each run.

    Rows that move together with their whole run keep their scores, hence the centring.
    """
    design, n = problem.design, len(runs)
    X = design.columns.values
    sums = jax.ops.segment_sum(times(slopes, X), runs, n)
    means = jnp.nan_to_num(sums / jax.ops.segment_sum(slopes, runs, n)[:, None])
    rows = times(jnp.sqrt(slopes), X - means[runs])
    identity = jnp.eye(X.shape[1], dtype=X.dtype)
    hessian = design.whitener.T @ (rows.T @ rows / design.count) @ design.whitener
    return cho_solve((linalg.cholesky(hessian + ridge * identity), True), identity)


class _BfgsState(NamedTuple):
    """The state of the steps that begin from one Hessian."""

    theta: jax.Array
    residuals: jax.Array
    gradient: jax.Array  # Of the smoothed loss.
    metric: jax.Array  # The inverse Hessian, as BFGS has updated it.
    length: jax.Array  # Of the last step, as a share of Newton's.


class _SmoothingProgress(NamedTuple):
    """The state between one Hessian and the next."""

    point: Point  # Under the true loss.
    half_width: jax.Array  # h.
    last_half_width: jax.Array  # The h of the steps that led to `point`.
    gain: jax.Array  # The fall in the true loss since h last shrank.
    converged: jax.Array
    hessians: jax.Array  # How many have been formed.
    log: Log


def smooth_newton(
    problem: Problem,
    scoring: Scoring,
    start: Point,
    tau: jax.Array,
    stop: StoppingRule,
    log: Log,
    max_steps: jax.Array,
) -> Descended:
    """Descends from `start` to the minimum. If the loss becomes NaN, it gives back `start`."""
    design, n = problem.design, problem.design.count
    last_step = log.steps + max_steps
    has_jump = jnp.max(jnp.diff(scoring.table)) > _JUMP
    sought = jnp.where(has_jump, _SOUGHT_WITH_JUMP, _SOUGHT)

    def standard_errors(gradient: jax.Array) -> jax.Array:
        """How far the gradient is from its root, as a root mean square over the columns."""
        return jnp.sqrt(gradient @ gradient * n / design.rank)

    def newton_start(state: _SmoothingProgress) -> _BfgsState:
        """The gradient in this window, and the Hessian that it should have at its minimum.

        The rows inside the last window are those that will be inside this one, at its minimum.
        So the Hessian is the last window's, rescaled. One `map` over both compiles them once.
        """
        residuals = problem.residuals(state.point.x)
        half_widths = jnp.stack([state.half_width, state.last_half_width])
        both = jax.lax.map(lambda h: smoothed(residuals, scoring, h), half_widths)
        gradient = -design.correlate(both.scores[0])
        slopes = both.slopes[1] * state.last_half_width / state.half_width
        ridge = jnp.clip(_RIDGE_PER_GRADIENT * jnp.linalg.norm(gradient), _LEAST_RIDGE, _MOST_RIDGE)
        metric = _inverse_hessian(problem, slopes, both.runs[1], ridge / tau)
        return _BfgsState(state.point.x, residuals, gradient, metric, jnp.ones_like(tau))

    def with_one_hessian(state: _SmoothingProgress) -> _SmoothingProgress:
        """Takes BFGS steps from a new Hessian, and shrinks the window if they reach its minimum."""
        h = state.half_width

        def scores_at(residuals: jax.Array) -> jax.Array:
            return smoothed(residuals, scoring, h).scores

        def step(at: _BfgsState) -> tuple[_BfgsState, jax.Array]:
            direction = -at.metric @ at.gradient
            fitted_move = design.apply(direction)
            first_length = jnp.minimum(_LENGTHENING * at.length, 1)
            length, scores = line_search(
                at.residuals, fitted_move, direction @ at.gradient, first_length, scores_at, n
            )
            move = length * direction
            gradient = -design.correlate(scores)
            after = _BfgsState(
                theta=at.theta + move,
                residuals=at.residuals - length * fitted_move,
                gradient=gradient,
                metric=bfgs_update(at.metric, move, gradient - at.gradient, 0),
                length=length,
            )
            return after, jnp.nansum(scores * after.residuals) / n

        def still_far(at: _BfgsState) -> jax.Array:
            return standard_errors(at.gradient) > sought

        steps = jnp.minimum(_STEPS_PER_HESSIAN, last_step - state.log.steps)
        last, log = iterate(step, still_far, newton_start(state), state.log, steps)

        point = problem.evaluate(scoring, last.theta, state.point)
        gain = state.gain - point.change
        found = standard_errors(last.gradient) <= _FOUND
        gained_nothing = jnp.abs(gain) <= jnp.maximum(_LAST_GAIN * tau, stop.decrease)
        cannot_shrink = h < _SHRINKAGE * FINEST_WINDOW * stop.resolution(point.x)
        is_last = cannot_shrink | (gained_nothing & (h <= _WIDEST_LAST_WINDOW * tau))
        return _SmoothingProgress(
            point=point,
            half_width=jnp.where(found, h / _SHRINKAGE, h),
            last_half_width=h,
            gain=jnp.where(found, 0, gain),
            converged=(found & is_last) | stop.is_stationary(point.gradient),
            hessians=state.hessians + 1,
            log=log,
        )

    def going(state: _SmoothingProgress) -> jax.Array:
        allowed = (state.hessians < _MOST_HESSIANS) & (state.log.steps < last_step)
        return ~state.converged & allowed & jnp.isfinite(state.point.loss)

    begun = _SmoothingProgress(
        point=start,
        half_width=_FIRST_WINDOW * tau,
        last_half_width=_FIRST_WINDOW * tau,
        gain=jnp.zeros_like(tau),
        converged=stop.is_stationary(start.gradient),
        hessians=jnp.int32(0),
        log=log,
    )
    end = control.while_loop(going, with_one_hessian, begun)
    sound = jnp.isfinite(end.point.loss)
    return Descended(choose(sound, end.point, start), end.converged & sound, end.log)

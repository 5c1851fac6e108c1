"""Newton's method on a smoothed convex loss, for models with many columns.

The r-algorithm learns the loss's shape one direction a step, so its steps grow with p and each
costs n p. Many categories make that shape very uneven, since each rests on its own few rows.

Spread every residual evenly over a window, and the loss becomes differentiable and piecewise
quadratic: for the sign score it is Huber's. Its Hessian takes one product of X with itself. The
window shrinks each time that its minimum is found, until the true loss stops falling.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from grr_jax._linear.problem import Point, Problem
from grr_jax._support import control
from grr_jax._support.weights import times
from grr_jax.ranking import _weighted
from grr_jax.ranking._ranks import argsort, invert
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._descent import bfgs_update
from grr_jax.solvers._dilation import Target
from grr_jax.solvers._loop import Log, choose, iterate

# Half-widths of the window, times tau: the first, and the widest that may end the search.
_FIRST, _WIDEST_LAST, _SHRINKAGE = 0.25, 0.002, 8
_FINEST = 1000  # Times a residual's rounding, below which a window holds only that.
_LAST_GAIN = 1e-8  # Times tau. Each window gains an eighth of the last, so a seventh remains.
# A window's minimum is found when the sub-gradient is this many standard errors a column.
_FOUND = 0.01
# Its steps aim lower. Past the first of these, those on a score with a jump only rattle.
_AIM_WITH_JUMP, _AIM, _JUMP = 0.001, 0.0002, 0.1
_STEPS_A_HESSIAN, _MOST_HESSIANS = 20, 60
_TRIALS, _FLAT_ENOUGH = 10, 0.5  # A line search ends where the slope is this share of its first.
_BOLDER = 3  # It starts from this many times the last one's length, up to Newton's.
# Times c_H. The ridge follows the gradient's size, and lets a step slide along a flat face.
_RIDGE_A_GRADIENT, _RIDGES = 3, (1e-3, 0.3)


class _Smoothed(NamedTuple):
    """Each row's score, its slope, and the number of its run of overlapping windows."""

    scores: jax.Array
    slopes: jax.Array
    runs: jax.Array


def smoothed(residuals: jax.Array, scoring: Scoring, half: jax.Array) -> _Smoothed:
    n, order = len(residuals), argsort(residuals)
    ordered = residuals[order]
    used = ~jnp.isnan(ordered)
    weights = used.astype(half.dtype) if scoring.weights is None else scoring.weights[order]
    # Places are in windows, with the gaps between runs closed up, so that outliers cost no digits.
    gaps = jnp.nan_to_num(jnp.diff(ordered, prepend=ordered[0]) / (2 * half), nan=2, posinf=2)
    starts = jnp.cumsum(jnp.minimum(gaps, 2))
    ends = jnp.concatenate([starts, starts + 1])
    by_place = argsort(ends)
    density = jnp.cumsum(jnp.concatenate([weights, -weights])[by_place])
    open_windows = jnp.cumsum(jnp.where(by_place < n, 1, -1), dtype=jnp.int32)
    density = jnp.where(open_windows > 0, jnp.maximum(density, 0), 0)
    masses = density * jnp.diff(ends[by_place], append=ends[-1])
    integrals, values = _weighted.along(masses, scoring.cells, scoring.count)
    running = jnp.cumsum(jnp.where(density > 0, integrals / density, 0))
    lower, upper = invert(by_place).reshape(2, n)
    before = jnp.pad(running, (1, 0))
    found = _Smoothed(
        weights * (before[upper] - before[lower]),
        weights * jnp.maximum(values[upper] - values[lower], 0) / (2 * half),
        jnp.cumsum(gaps >= 1, dtype=jnp.int32),
    )
    places = invert(order)
    return _Smoothed(*(part[places] for part in found))


def _inverse_hessian(
    problem: Problem, slopes: jax.Array, runs: jax.Array, ridge: jax.Array
) -> jax.Array:
    """Rows that move together with their whole run keep their scores, so each run is centred."""
    design, n = problem.design, len(runs)
    values = design.columns.values
    sums = jax.ops.segment_sum(times(slopes, values), runs, n)
    means = jnp.nan_to_num(sums / jax.ops.segment_sum(slopes, runs, n)[:, None])
    rows = times(jnp.sqrt(slopes), values - means[runs])
    identity = jnp.eye(values.shape[1], dtype=values.dtype)
    hessian = design.whitener.T @ (rows.T @ rows / design.count) @ design.whitener
    return cho_solve((jnp.linalg.cholesky(hessian + ridge * identity), True), identity)


class _Search(NamedTuple):
    length: jax.Array
    low: jax.Array  # A length and the slope there: the longest downhill, and the shortest uphill.
    high: jax.Array
    slope: jax.Array
    scores: jax.Array
    trials: jax.Array


def search(
    residuals: jax.Array,
    move: jax.Array,
    slope: jax.Array,
    first: jax.Array,
    scores_at: Callable[[jax.Array], jax.Array],
    n: jax.Array,
) -> _Search:
    """About the minimum along a line, on which the residuals fall by `move` for each unit."""

    def trial(state: _Search) -> _Search:
        (low, at_low), (high, at_high) = state.low, state.high
        between = low + (high - low) * jnp.clip(at_low / (at_low - at_high), 0.1, 0.9)
        length = jnp.where(jnp.isinf(high), jnp.maximum(2 * low, first), between)
        scores = scores_at(residuals - length * move)
        found = jnp.stack([length, -scores @ move / n])
        ends = choose(found[1] < 0, (found, state.high), (state.low, found))
        return _Search(length, *ends, found[1], scores, state.trials + 1)

    def going(state: _Search) -> jax.Array:
        steep = jnp.abs(state.slope) > _FLAT_ENOUGH * jnp.abs(slope)
        return (state.trials == 0) | (steep & (state.trials < _TRIALS))

    zero = jnp.zeros_like(slope)
    low, high = jnp.stack([zero, slope]), jnp.full(2, jnp.inf, slope.dtype)
    start = _Search(zero, low, high, slope, jnp.zeros_like(move), jnp.int32(0))
    return control.while_loop(going, trial, start)


class _Descent(NamedTuple):
    theta: jax.Array
    residuals: jax.Array
    gradient: jax.Array
    metric: jax.Array
    length: jax.Array


class _Progress(NamedTuple):
    point: Point
    half: jax.Array
    last_half: jax.Array
    gain: jax.Array  # In the true loss, since this window began.
    done: jax.Array
    hessians: jax.Array
    log: Log


def smooth_newton(
    problem: Problem,
    scoring: Scoring,
    start: Point,
    tau: jax.Array,
    target: Target,
    log: Log,
    max_steps: jax.Array,
) -> tuple[Point, jax.Array, Log]:
    """Descends from `start` for at most `max_steps`, and says whether it reached the minimum."""
    design, end = problem.design, log.steps + max_steps
    aim = jnp.where(jnp.max(jnp.diff(scoring.table)) > _JUMP, _AIM_WITH_JUMP, _AIM)

    def size(gradient: jax.Array) -> jax.Array:
        return jnp.sqrt(gradient @ gradient * design.count / design.rank)

    def with_one_hessian(state: _Progress) -> _Progress:
        def scores_at(residuals: jax.Array) -> jax.Array:
            return smoothed(residuals, scoring, state.half).scores

        def step(at: _Descent) -> tuple[_Descent, jax.Array]:
            direction = -at.metric @ at.gradient
            move = design.apply(direction)
            guess = jnp.minimum(_BOLDER * at.length, 1)
            found = search(
                at.residuals, move, direction @ at.gradient, guess, scores_at, design.count
            )
            gradient, moved = -design.correlate(found.scores), found.length * direction
            metric = bfgs_update(at.metric, moved, gradient - at.gradient, 0)
            residuals = at.residuals - found.length * move
            loss = jnp.nansum(found.scores * residuals) / design.count
            return _Descent(at.theta + moved, residuals, gradient, metric, found.length), loss

        residuals = problem.residuals(state.point.x)
        # The rows inside the last window are those that will be inside this one, at its minimum.
        halves = jnp.stack([state.half, state.last_half])
        both = jax.lax.map(lambda half: smoothed(residuals, scoring, half), halves)
        gradient, slopes = -design.correlate(both.scores[0]), both.slopes[1] * halves[1] / halves[0]
        ridge = jnp.clip(_RIDGE_A_GRADIENT * jnp.linalg.norm(gradient), *_RIDGES) / tau
        metric = _inverse_hessian(problem, slopes, both.runs[1], ridge)
        first = _Descent(state.point.x, residuals, gradient, metric, jnp.ones_like(tau))
        steps = jnp.minimum(_STEPS_A_HESSIAN, end - state.log.steps)
        last, log = iterate(step, lambda at: size(at.gradient) > aim, first, state.log, steps)

        point = problem.evaluate(scoring, last.theta, state.point)
        gain, found = state.gain - point.change, size(last.gradient) <= _FOUND
        worthless = jnp.abs(gain) <= jnp.maximum(_LAST_GAIN * tau, target.decrease)
        finest = state.half < _SHRINKAGE * _FINEST * target.resolution(point.x)
        done = found & (finest | (worthless & (state.half <= _WIDEST_LAST * tau)))
        done |= point.gradient @ point.gradient <= target.gradient
        half, gain = choose(
            found, (state.half / _SHRINKAGE, jnp.zeros_like(gain)), (state.half, gain)
        )
        return _Progress(point, half, state.half, gain, done, state.hessians + 1, log)

    def going(state: _Progress) -> jax.Array:
        allowed = (state.hessians < _MOST_HESSIANS) & (state.log.steps < end)
        return ~state.done & allowed & jnp.isfinite(state.point.loss)

    done = start.gradient @ start.gradient <= target.gradient
    state = _Progress(
        start, _FIRST * tau, _FIRST * tau, jnp.zeros_like(tau), done, jnp.int32(0), log
    )
    state = control.while_loop(going, with_one_hessian, state)
    sound = jnp.isfinite(state.point.loss)
    return choose(sound, state.point, start), state.done & sound, state.log

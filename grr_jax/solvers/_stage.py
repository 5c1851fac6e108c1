"""The descent within one stage: scheduled sub-gradient steps while they pay, then the r-algorithm.

A loss in whitened coordinates, a start and a schedule eta_t go in, and a stationary point comes
out. The scheduled steps are

    x <- x - eta_t M g(x) / c_H,

which with M = I are those of Algorithms 1 and 2. At eta_t = 1 that is Newton's step, since the
loss's expected Hessian is c_H I when the noise is independent of X. On real data it can be far from
that, and plain steps would crawl, so BFGS updates learn the metric M.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.curvature import LONGEST_STEP, ROUNDINGS, curvature, sorted_residuals
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Point
from grr_jax._support.arrays import spoiled_by
from grr_jax._support.control import choose
from grr_jax._support.types import Count, Scalar
from grr_jax.ranking._ranks import sort, spread
from grr_jax.solvers._loop import Log, Minimised, Objective, StoppingRule, iterate
from grr_jax.solvers._quasi_newton import bfgs_update
from grr_jax.solvers._r_algorithm import r_algorithm
from grr_jax.solvers._shortcuts import Shortcut

MOST_SCHEDULED_STEPS = 60
# Scheduled steps go on while every two of them shrink the squared sub-gradient to this share.
_WORTHWHILE_SHRINKAGE = 0.6
# BFGS skips a step along which the loss curves by less than this share of c_H: it is mostly noise.
_LEAST_CURVATURE = 0.02


def step_and_spread(
    residuals: jax.Array, scoring: Scoring, resolution: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The step size 1 / c_H at these residuals, and their interquartile range.

    The step is at most `LONGEST_STEP` times that range, and both are kept above a residual's
    rounding error, `resolution`. Weights are ignored, which the learned metric makes up for.
    """
    e = sorted_residuals(sort(residuals), scoring.count, 0, resolution)
    c_H = curvature(e, scoring.table)
    iqr = spread(e.ordered, e.count)
    step = jnp.where(c_H * iqr > 1 / LONGEST_STEP, 1 / c_H, LONGEST_STEP * iqr)
    least = ROUNDINGS * resolution
    return jnp.maximum(step, least), jnp.maximum(iqr, least)


class _ScheduledDescent(NamedTuple):
    """The state after t scheduled steps."""

    t: jax.Array
    x: jax.Array
    gradient: jax.Array  # g(x).
    best: Point  # The iterate of least loss so far.
    metric: jax.Array  # M, the inverse Hessian times c_H.
    least_one_ago: jax.Array  # The least |g|^2 up to step t - 1.
    least_two_ago: jax.Array  # The least |g|^2 up to step t - 2.


def _scheduled_steps(
    objective: Objective,
    start: Point,
    step: jax.Array,
    schedule: Callable[[jax.Array], Scalar],
    stop: StoppingRule,
    log: Log,
    max_steps: Count,
) -> tuple[Point, Log]:
    """Steps along the schedule while that shrinks the sub-gradient. Returns the best iterate."""

    def take_step(at: _ScheduledDescent) -> tuple[_ScheduledDescent, jax.Array]:
        move = -(step * schedule(at.t)) * at.metric @ at.gradient
        point = objective(at.x + move, at.best)
        change = point.gradient - at.gradient
        after = _ScheduledDescent(
            t=at.t + 1,
            x=point.x,
            gradient=point.gradient,
            best=choose(point.change < 0, point, at.best),
            metric=bfgs_update(at.metric, move / step, change, _LEAST_CURVATURE),
            least_one_ago=jnp.minimum(at.gradient @ at.gradient, at.least_one_ago),
            least_two_ago=at.least_one_ago,
        )
        return after, point.loss

    def pays(at: _ScheduledDescent) -> jax.Array:
        squared = at.gradient @ at.gradient
        least = jnp.minimum(squared, at.least_one_ago)
        shrinking = least < _WORTHWHILE_SHRINKAGE * at.least_two_ago
        return (squared > stop.squared_gradient) & stop.allows(at.x) & shrinking

    x = start.x
    first = _ScheduledDescent(
        t=jnp.int32(0),
        x=x,
        gradient=start.gradient,
        best=start,
        metric=jnp.eye(len(x), dtype=x.dtype),
        least_one_ago=jnp.full((), jnp.inf, x.dtype),
        least_two_ago=jnp.full((), jnp.inf, x.dtype),
    )
    last, log = iterate(take_step, pays, first, log, jnp.minimum(MOST_SCHEDULED_STEPS, max_steps))
    return last.best, log


def descend(
    objective: Objective,
    start: Point,
    *,
    step: jax.Array,
    schedule: Callable[[jax.Array], Scalar],
    scale: jax.Array,
    stop: StoppingRule,
    log: Log,
    max_steps: Count,
    shortcut: Shortcut | None = None,
) -> Minimised:
    """Descends from `start` to a stationary point. It is NaN if the sub-gradient there is.

    `step` is 1 / c_H, and `schedule` gives eta_t. `scale` is the 1 / c_H that the methods after
    the scheduled steps assume. A `shortcut` is tried first, and the r-algorithm goes on from where
    that fails. A method that is not needed is given no steps.
    """
    last_step = log.steps + max_steps
    point, log = _scheduled_steps(objective, start, step, schedule, stop, log, max_steps)
    done = jnp.bool(False)
    if shortcut is not None:
        needed = point.gradient @ point.gradient > stop.squared_gradient
        steps = jnp.where(needed, last_step - log.steps, 0)
        point, done, log = shortcut(point, scale, stop, log, steps)
    steps = jnp.where(done, 0, last_step - log.steps)
    end = r_algorithm(objective, point, scale, stop, log, steps)
    return Minimised(spoiled_by(end.point.x, end.point.gradient), done | end.converged, end.log)

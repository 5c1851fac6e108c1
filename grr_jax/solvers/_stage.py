"""One stage of the default solver: scheduled steps while they pay, then the r-algorithm."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax import schedules
from grr_jax._linear.curvature import LONGEST_STEP, ROUNDINGS, curvature, sorted_residuals
from grr_jax._linear.problem import Point
from grr_jax._support.nans import spoiled_by
from grr_jax.ranking._order_statistics import spread
from grr_jax.ranking._ranks import sort
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._descent import Descent, Objective, bfgs_update, descend
from grr_jax.solvers._dilation import Target, dilate
from grr_jax.solvers._loop import Log

Shortcut = Callable[[Point, jax.Array, Target, Log, jax.Array], tuple[Point, jax.Array, Log]]

_MAX_SCHEDULED = 60
# Scheduled steps go on while every two of them shrink the squared sub-gradient to this share.
_WORTHWHILE_SHRINKAGE = 0.6
# BFGS skips a step along which the loss curves by less than this share of c_H: it is mostly noise.
_LEAST_CURVATURE = 0.02


def step_and_spread(
    residuals: jax.Array, scoring: Scoring, resolution: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """1 / c_H at these residuals, held within reach of their spread; and that spread.

    It ignores weights, which the solvers' learned metric makes up for.
    """
    e = sorted_residuals(sort(residuals), scoring.count, 0, resolution)
    c_H, width = curvature(e, scoring.table), spread(e.ordered, e.count)
    step = jnp.where(c_H * width > 1 / LONGEST_STEP, 1 / c_H, LONGEST_STEP * width)
    return jnp.maximum(step, ROUNDINGS * resolution), jnp.maximum(width, ROUNDINGS * resolution)


class _Secant(NamedTuple):
    metric: jax.Array  # The inverse Hessian over the step size.
    move: jax.Array
    gradient: jax.Array
    least: jax.Array  # The least squared sub-gradient norms up to the last step and the one before.


def _secant_step(
    schedule: Callable[[Any], jax.Array], step: Any, count: Any, gradient: jax.Array, state: _Secant
) -> tuple[jax.Array, _Secant]:
    """The schedule's step, in a metric learned by BFGS updates.

    Noise that is independent of X leaves the metric at the identity. On real data it can be far
    from that, and plain steps would crawl.
    """
    metric = bfgs_update(
        state.metric, state.move / step, gradient - state.gradient, _LEAST_CURVATURE
    )
    move = -schedule(count) * metric @ gradient
    least = jnp.stack([jnp.minimum(gradient @ gradient, state.least[0]), state.least[0]])
    return move, _Secant(metric, move, gradient, least)


def run_stage(
    objective: Objective,
    x: jax.Array,
    step: jax.Array,
    reach: jax.Array,
    decays: Any,
    target: Target,
    log: Log,
    max_steps: Any,
    shortcut: Shortcut | None = None,
) -> tuple[jax.Array, jax.Array, Log]:
    """Descends from x in whitened coordinates, and says whether it converged.

    `step` is 1 / c_H, which decays or not. `reach` is the scale of the r-algorithm's first stride.
    A `shortcut` is tried before the r-algorithm, which goes on from where it fails.
    """
    both_stages = schedules.two_stage(step, _MAX_SCHEDULED, constant_value=step)
    offset, end = jnp.where(decays, 0, _MAX_SCHEDULED).astype(jnp.int32), log.steps + max_steps
    rule = functools.partial(_secant_step, lambda count: both_stages(offset + count), step)

    def pays(state: Descent) -> jax.Array:
        size, least = state.gradient @ state.gradient, state.rule_state.least
        return (
            (size > target.gradient)
            & target.allows(state.x)
            & (jnp.minimum(size, least[0]) < _WORTHWHILE_SHRINKAGE * least[1])
        )

    start, never = objective(x, None), jnp.full(2, jnp.inf, x.dtype)
    secant = _Secant(jnp.eye(len(x), dtype=x.dtype), jnp.zeros_like(x), start.gradient, never)
    limit = jnp.minimum(_MAX_SCHEDULED, max_steps)
    descent, log = descend(objective, start, rule, secant, log, limit, pays)
    point, done = descent.best, jnp.bool(False)
    if shortcut is not None:
        wanted = point.gradient @ point.gradient > target.gradient
        point, done, log = shortcut(
            point, reach, target, log, jnp.where(wanted, end - log.steps, 0)
        )
    steps = jnp.where(done, 0, end - log.steps)
    point, converged, log = dilate(objective, point, reach, target, log, steps)
    return spoiled_by(point.x, point.gradient), done | converged, log

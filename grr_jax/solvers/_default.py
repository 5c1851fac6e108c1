"""The default solver: the two stages on whitened columns, with steps scaled to the residuals."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax import schedules
from grr_jax._checks import in_range, whole_number
from grr_jax._curvature import curvature, in_order
from grr_jax._order_statistics import spread
from grr_jax._problem import Problem
from grr_jax._pytree import STATIC, pytree
from grr_jax._scoring import Scoring, whole_sample
from grr_jax.ranking._ranks import sort
from grr_jax.scores._classic import wilcoxon
from grr_jax.solvers._bfgs import Target, bfgs
from grr_jax.solvers._descent import Descent, descend
from grr_jax.solvers._loop import Log, new_log
from grr_jax.solvers._solver import Outcome, Solver

_STAGE_STEPS = 16


class Progress(NamedTuple):
    theta: jax.Array
    scale: jax.Array
    converged: jax.Array
    log: Log


def best_step(residuals: jax.Array, scoring: Scoring, resolution: jax.Array) -> jax.Array:
    """1 / c_H at these residuals, held within reach of their spread."""
    e = in_order(sort(scoring.split(residuals)[0]), scoring.counts[0], 0, resolution)
    c_H, width = curvature(e, scoring.tables[0]), spread(e.ordered, e.count)
    return jnp.where(c_H * width > 1 / 8, 1 / c_H, 8 * width)


def begin(problem: Problem, init: jax.Array | None) -> Progress:
    """Starts from least squares, so that the whole path moves with any change of units or origin.

    Where gross outliers have thrown that far off, zero is nearer.
    """
    design, response = problem.design, problem.response
    if init is None:
        y = jnp.where(jnp.isnan(response.values), 0, response.values)
        theta = design.correlate(y) - design.mean @ design.whitener * jnp.sum(y) / design.count
        theta = jnp.where(jnp.linalg.norm(theta) <= 1e4 * response.scale, theta, 0)
    else:
        theta = design.to_theta(init)
    return Progress(theta, jnp.zeros_like(response.scale), jnp.bool(False), new_log(theta.dtype))


@pytree
class Default(Solver):
    tolerance: float | None = dataclasses.field(default=None, metadata=STATIC)
    max_steps: int | None = dataclasses.field(default=None, metadata=STATIC)

    def _tolerance(self, n: jax.Array, p: int) -> Any:
        if self.tolerance is not None:
            return self.tolerance
        # 1e-5 / n of tau is 0.005 standard errors. Kinks make each digit cost O(p) steps.
        return jnp.minimum(1e-11 * max(1, p / 10) ** 2, 1e-5 * p / n)

    def _stage(self, problem: Problem, scoring: Scoring, state: Progress, last: Any) -> Progress:
        """Scheduled steps for as long as they pay, then BFGS for whatever remains."""
        theta, previous_scale, _, log = state
        n, p, resolution = problem.design.count, len(theta), problem.response.resolution
        objective = functools.partial(problem.evaluate, scoring)
        step = best_step(problem.residuals(theta), scoring, resolution(theta))
        schedule = schedules.two_stage(step, _STAGE_STEPS, constant_value=step)
        offset = jnp.where(last, _STAGE_STEPS, 0).astype(jnp.int32)

        # Stage one need only come within half a standard error of its own minimum.
        tolerance = self._tolerance(n, p)
        small = jnp.where(last, tolerance, 0.25 / n)

        def pays(state: Descent) -> jax.Array:
            size, before = (jnp.sum(g**2) for g in (state.gradient, state.previous_gradient))
            return (size > small) & (size < before / 2)

        def update(count: jax.Array, gradient: jax.Array) -> jax.Array:
            return schedule(offset + count) * gradient

        budget = 2000 + 400 * p if self.max_steps is None else self.max_steps
        start = objective(theta, None)
        limit = jnp.minimum(_STAGE_STEPS, budget - log.steps)
        descent, log = descend(objective, start, update, log, limit, pays)
        # Where most residuals have become equal, their spread says nothing of the way left to go.
        scale = jnp.maximum(jnp.maximum(step, 1e-4 * previous_scale), 64 * resolution(theta))
        target = Target(small, tolerance * step, resolution)
        point, converged, log = bfgs(
            objective, descent.best, scale, target, log, budget - log.steps
        )
        return Progress(point.x + 0 * point.gradient, scale, converged, log)

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        surrogate = whole_sample(wilcoxon(), problem.response.count, problem.response.values)

        # A loop over the stages compiles their code once.
        def run(state: Progress, last: jax.Array) -> tuple[Progress, jax.Array]:
            tables = jnp.where(last, scoring.tables, surrogate.tables)
            state = self._stage(problem, Scoring(tables, scoring.counts), state, last)
            return state, state.log.steps

        state, steps = jax.lax.scan(run, begin(problem, init), jnp.array([False, True]))
        return Outcome(state.theta, state.converged, state.log, steps[0])


def default(tolerance: float | None = None, max_steps: int | None = None) -> Solver:
    """The solver that `fit` uses unless told otherwise. It needs no tuning.

    Args:
        tolerance: The excess loss at which to stop, as a share of tau. The default is 1e-11 for
            up to 10 columns, and grows with their square.
        max_steps: The most passes over the data. The default is 2000 + 400 p.

    Example:
        >>> X, y = jnp.arange(9.0), jnp.arange(9.0) ** 2
        >>> bool(grr.fit(X, y, "sign", solver=grr.solvers.default(tolerance=1e-4)).converged)
        True
    """
    return Default(
        None if tolerance is None else in_range("tolerance", tolerance, 0, 1),
        None if max_steps is None else whole_number("max_steps", max_steps, 0),
    )

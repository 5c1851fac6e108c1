"""The default solver: the two stages on whitened columns, with steps scaled to the residuals."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.problem import Problem
from grr_jax._support.checks import in_range, whole_number
from grr_jax._support.pytree import STATIC, pytree
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._dilation import Target
from grr_jax.solvers._loop import Log, new_log
from grr_jax.solvers._solver import Learner, Outcome, Solver, surrogate
from grr_jax.solvers._stage import best_step, run_stage

_GROSS = 1e6  # Times the interquartile range of y.


class Progress(NamedTuple):
    theta: jax.Array
    step: jax.Array
    converged: jax.Array
    log: Log


def _default_tolerance(n: jax.Array, p: int) -> jax.Array:
    """Small data is solved to rounding. On large data, where a pass costs, 0.03 standard errors."""
    return jnp.clip(1e-18 * n * n, 1e-11, jnp.minimum(1e-8, 1e-4 * max(p, 1) / n))


def _least_squares(problem: Problem) -> jax.Array:
    """Least squares without the grossest outliers, whose absence costs a few more passes."""
    design, y = problem.design, problem.response.values
    keep = jnp.abs(y) <= _GROSS * problem.response.scale
    kept = jnp.sum(keep, dtype=y.dtype)

    def correction(residuals: jax.Array) -> jax.Array:
        residuals = jnp.where(keep, residuals, 0)
        return design.correlate(jnp.where(keep, residuals - jnp.sum(residuals) / kept, 0))

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        theta, _, passes = state
        move = correction(problem.residuals(theta))
        return theta + move, jnp.linalg.norm(move) > problem.response.resolution(theta), passes + 1

    start = (correction(y), kept < design.count, 0)
    return jax.lax.while_loop(lambda state: state[1] & (state[2] < 30), refine, start)[0]


def _begin(problem: Problem, init: jax.Array | None) -> Progress:
    """Starts from least squares, so that the whole path moves with any change of units or origin.

    That makes even a minimum that is not unique, or only local, the same for equivalent data.
    """
    scale = problem.response.scale
    theta = _least_squares(problem) if init is None else problem.design.to_theta(init)
    # Rounded data has exact ties here. Left to rounding, they would make the path erratic.
    uneven = jnp.sin(jnp.arange(1, len(theta) + 1, dtype=theta.dtype))
    theta += float(jnp.finfo(theta.dtype).eps) ** 0.75 * scale * uneven
    return Progress(theta, jnp.zeros_like(scale), jnp.bool(False), new_log(theta.dtype))


@pytree
class Default(Solver):
    tolerance: float | None = dataclasses.field(default=None, metadata=STATIC)
    max_steps: int | None = dataclasses.field(default=None, metadata=STATIC)

    def _stage(self, problem: Problem, scoring: Scoring, state: Progress, last: Any) -> Progress:
        theta, previous_step, _, log = state
        n, resolution = problem.design.count, problem.response.resolution
        step = best_step(problem.residuals(theta), scoring, resolution(theta))
        # Where most residuals have become equal, their spread says nothing of the way left to go.
        reach = jnp.maximum(step, 1e-4 * previous_step)
        # Sub-gradients of squared norm 1 / n are one standard error from their root.
        tolerance = self.tolerance or _default_tolerance(n, len(theta))
        target = Target(jnp.where(last, 10 * tolerance, 0.25 / n), tolerance * step, resolution)
        budget = (2000 + 200 * len(theta) if self.max_steps is None else self.max_steps) - log.steps
        objective, decays = functools.partial(problem.evaluate, scoring), jnp.logical_not(last)
        theta, converged, log = run_stage(
            objective, theta, step, reach, decays, target, log, budget
        )
        return Progress(theta, step, converged, log)

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        first = surrogate(problem)

        # A loop over the stages compiles their code once.
        def run(state: Progress, last: jax.Array) -> tuple[Progress, jax.Array]:
            tables = jnp.where(last, scoring.tables, first.tables)
            state = self._stage(problem, Scoring(tables, scoring.counts), state, last)
            return state, state.log.steps

        state, steps = jax.lax.scan(run, _begin(problem, init), jnp.array([False, True]))
        return Outcome(state.theta, state.converged, state.log, steps[0])

    def _solve_from_pilot(self, problem: Problem, learn: Learner) -> tuple[Outcome, Any]:
        pilot = self._stage(problem, surrogate(problem), _begin(problem, None), last=False)
        learned = learn(pilot.theta)
        end = self._stage(problem, learned[0], pilot, last=True)
        return Outcome(end.theta, end.converged, end.log, pilot.log.steps), learned


def default(tolerance: float | None = None, max_steps: int | None = None) -> Solver:
    """The solver that `fit` uses unless told otherwise. It needs no tuning.

    Args:
        tolerance: The excess loss at which to stop, as a share of tau. The default is 1e-11
            for up to 3,000 rows, and never more than 1e-8.
        max_steps: The most passes over the data. The default is 2000 + 200 p.

    Example:
        >>> X, y = jnp.arange(9.0), jnp.arange(9.0) ** 2
        >>> bool(grr.fit(X, y, "sign", solver=grr.solvers.default(tolerance=1e-4)).converged)
        True
    """
    return Default(
        None if tolerance is None else in_range("tolerance", tolerance, 0, 1),
        None if max_steps is None else whole_number("max_steps", max_steps, 0),
    )


def as_solver(solver: Solver | None) -> Solver:
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must come from grr.solvers, as paper() does, but is {solver!r}.")
    return Default() if solver is None else solver

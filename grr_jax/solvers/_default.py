"""The default solver: the two stages on whitened columns, with steps scaled to the residuals."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.joint import Joint, joint_problem
from grr_jax._linear.problem import Point, Problem
from grr_jax._support import control
from grr_jax._support.checks import in_range, whole_number
from grr_jax._support.pytree import STATIC, pytree
from grr_jax._support.weights import times
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._dilation import Target
from grr_jax.solvers._interior import interior_point, is_quantile
from grr_jax.solvers._leash import leash
from grr_jax.solvers._limited import descend_jointly, start
from grr_jax.solvers._loop import Log, choose, new_log
from grr_jax.solvers._screening import screen
from grr_jax.solvers._smoothing import smooth_newton
from grr_jax.solvers._solver import Learner, Outcome, Solver, surrogate
from grr_jax.solvers._stage import Shortcut, run_stage, step_and_spread

_GROSS = 1e6  # Times the interquartile range of y.
# Up to these sizes the r-algorithm alone takes a fraction of a second. The work is n p^2.
_MANY_COLUMNS, _MUCH_WORK, _MANY_ROWS = 32, 1e7, 65_537
_MOST_JOINT_STEPS, _ROUGHLY = 2000, 20  # Stage one stops so many times further from its minimum.


class Progress(NamedTuple):
    theta: jax.Array
    step: jax.Array
    converged: jax.Array
    strayed: jax.Array
    log: Log


def _default_tolerance(n: jax.Array, p: jax.Array) -> jax.Array:
    """Small data is solved to rounding. On large data, where a pass costs, 0.03 standard errors."""
    return jnp.clip(1e-18 * n * n, 1e-11, jnp.minimum(1e-8, 1e-4 * jnp.maximum(p, 1) / n))


def _least_squares(problem: Problem) -> jax.Array:
    """Least squares without the grossest outliers, whose absence costs a few more passes."""
    design, y = problem.design, problem.response.values
    keep = jnp.abs(y) <= _GROSS * problem.response.scale
    weights = times(design.weights, keep.astype(y.dtype))

    def correction(residuals: jax.Array) -> jax.Array:
        residuals = jnp.where(keep, residuals, 0)
        return design.correlate(weights * (residuals - weights @ residuals / jnp.sum(weights)))

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        theta, _, passes = state
        move = correction(problem.residuals(theta))
        return theta + move, jnp.linalg.norm(move) > problem.response.resolution(theta), passes + 1

    start = (correction(y), jnp.sum(keep, dtype=y.dtype) < design.count, 0)
    return control.while_loop(lambda state: state[1] & (state[2] < 30), refine, start)[0]


def _begin(problem: Problem, init: jax.Array | None) -> Progress:
    """Starts from least squares, so that the whole path moves with any change of units or origin.

    That makes even a minimum that is not unique, or only local, the same for equivalent data.
    """
    scale, no = problem.response.scale, jnp.bool(False)
    if isinstance(design := problem.design, Joint):
        theta = start(problem, None if init is None else design.slopes.to_theta(init))
        return Progress(theta, jnp.zeros_like(scale), no, no, new_log(theta.dtype))
    theta = _least_squares(problem) if init is None else problem.design.to_theta(init)
    # Rounded data has exact ties here. Left to rounding, they would make the path erratic.
    uneven = jnp.sin(jnp.arange(1, len(theta) + 1, dtype=theta.dtype))
    theta += (
        float(jnp.finfo(theta.dtype).eps) ** 0.75
        * scale
        * jnp.where(problem.design.fitted, uneven, 0)
    )
    return Progress(theta, jnp.zeros_like(scale), no, no, new_log(theta.dtype))


def _apart(problem: Problem, x: jax.Array) -> tuple[jax.Array, Any]:
    """The whitened slopes, and any effects."""
    return problem.design.by_row(x) if isinstance(problem.design, Joint) else (x, None)


def _shortcut(problem: Problem, scoring: Scoring) -> Shortcut | None:
    """What finishes large problems sooner than the r-algorithm on all the data does."""
    design = problem.design
    (n, p), single = design.columns.values.shape, design.mean.dtype == jnp.float32
    if p <= _MANY_COLUMNS:
        unweighted = n >= _MANY_ROWS and scoring.weights is None
        return functools.partial(screen, problem, scoring) if unweighted else None
    if n * p * p <= _MUCH_WORK or (single and n > _MANY_ROWS):  # Its sums would lose their digits.
        return None

    def newton(start: Point, tau: jax.Array, target: Target, log: Log, steps: jax.Array) -> Any:
        wide = (design.rank > _MANY_COLUMNS) & (design.count * design.rank**2 > _MUCH_WORK)
        steps = jnp.where(wide & scoring.increases, steps, 0)
        done = jnp.bool(False)
        if not single:
            own = jnp.where(is_quantile(scoring), steps, 0)
            start, done, log = interior_point(problem, scoring, start, tau, log, own)
        point, found, log = smooth_newton(
            problem, scoring, start, tau, target, log, jnp.where(done, 0, steps)
        )
        return point, done | found, log

    return newton


@pytree
class Default(Solver):
    tolerance: float | None = dataclasses.field(default=None, metadata=STATIC)
    max_steps: int | None = dataclasses.field(default=None, metadata=STATIC)

    def _tolerance(self, n: jax.Array, p: jax.Array) -> Any:
        return self.tolerance or _default_tolerance(n, p)

    def _loosened(self, tolerance: Any) -> Solver:
        return _Loosened(self.tolerance, self.max_steps, tolerance)

    def _stage(self, problem: Problem, scoring: Scoring, state: Progress, last: Any) -> Progress:
        theta, previous_step, _, _, log = state
        n, p, resolution = problem.design.count, problem.design.rank, problem.response.resolution
        step, spread = step_and_spread(problem.residuals(theta), scoring, resolution(theta))
        # Where most residuals have become equal, their spread says nothing of the way left to go.
        reach = jnp.maximum(step, 1e-4 * previous_step)
        least = jnp.maximum(1e-3 * previous_step, 1e-6 * problem.response.scale)
        near = leash(theta, scoring, jnp.maximum(spread, least), p)
        # Sub-gradients of squared norm 1 / n are one standard error from their root.
        tolerance = self._tolerance(n, p)
        small = jnp.where(last, 10 * tolerance, 0.25 / n)
        target = Target(small, tolerance * step, resolution, near.allows)
        if isinstance(problem.design, Joint):
            most: Any = _MOST_JOINT_STEPS if self.max_steps is None else self.max_steps
            slack = jnp.where(last, 1, _ROUGHLY).astype(n.dtype)
            theta, converged, log = descend_jointly(
                problem, scoring, theta, slack, near.allows, log, most - log.steps
            )
        else:
            most = 2000 + 200 * p.astype(jnp.int32) if self.max_steps is None else self.max_steps
            objective, decays = functools.partial(problem.evaluate, scoring), jnp.logical_not(last)
            limits = target, log, most - log.steps, _shortcut(problem, scoring)
            theta, converged, log = run_stage(objective, theta, step, reach, decays, *limits)
        strayed = near.strayed(theta)
        return Progress(near.held(theta), step, converged & ~strayed, strayed, log)

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        first, problem = surrogate(problem), joint_problem(problem)

        # A loop over the stages compiles their code once.
        def run(state: Progress, last: jax.Array) -> tuple[Progress, jax.Array]:
            state = self._stage(problem, choose(last, scoring, first), state, last)
            return state, state.log.steps

        end, steps = control.scan(run, _begin(problem, init), jnp.array([False, True]))
        theta, effects = _apart(problem, end.theta)
        return Outcome(theta, end.converged, end.log, steps[0], end.strayed, effects)

    def _solve_each(self, problem: Problem, scoring_of: Any, inputs: jax.Array, finish: Any) -> Any:
        """`finish(input, theta, converged)` after `_solve` for each input. They share stage one."""
        pilot = self._stage(problem, surrogate(problem), _begin(problem, None), last=False)

        def run(_: None, own: jax.Array) -> tuple[None, Any]:
            end = self._stage(problem, scoring_of(own), pilot, last=True)
            return None, finish(own, end.theta, end.converged)

        return control.scan(run, None, inputs)[1]

    def _solve_from_pilot(self, problem: Problem, learn: Learner) -> tuple[Outcome, Any]:
        first, given, problem = surrogate(problem), problem, joint_problem(problem)
        pilot = self._stage(problem, first, _begin(problem, None), last=False)
        theta, effects = _apart(problem, pilot.theta)
        learned = learn(given.less(effects), theta)
        scoring = learned[0]

        def attempt(state: tuple[Progress, jax.Array]) -> tuple[Progress, jax.Array]:
            start, tries = pilot._replace(log=state[0].log), state[1]
            return self._stage(problem, choose(tries == 0, scoring, first), start, True), tries + 1

        end, tries = control.while_loop(
            lambda state: (state[1] == 0) | state[0].strayed, attempt, (pilot, jnp.int32(0))
        )
        theta, effects = _apart(problem, end.theta)
        return Outcome(theta, end.converged, end.log, pilot.log.steps, tries > 1, effects), learned


@pytree
class _Loosened(Default):
    least: Any = 0.0

    def _tolerance(self, n: jax.Array, p: jax.Array) -> Any:
        return jnp.maximum(super()._tolerance(n, p), self.least)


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

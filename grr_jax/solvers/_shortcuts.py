"""Which method finishes a large problem sooner than the r-algorithm on all of its rows.

A problem and its scores go in. Out comes a function with the arguments of the r-algorithm (Shor's
method of space dilation, which finishes every other fit), or None.

    few columns, many unweighted rows, a quantile    `_screening.py`: only the rows near the line
    many columns, a quantile, float64                `_interior.py`: its linear program
    many columns, any convex loss                    `_smoothing.py`: Newton's method

Many columns and many rows in float32 get none, as the sums would lose their digits.

Shapes are known while compiling, but the score and the counts in use only when the program runs.
So a method that is compiled in may still be given no steps.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Point, Problem
from grr_jax.solvers._interior import interior_point, is_quantile
from grr_jax.solvers._loop import Descended, Log, StoppingRule
from grr_jax.solvers._screening import descend_on_few_rows
from grr_jax.solvers._smoothing import smooth_newton

# It takes the start, tau = 1 / c_H, the stopping rule, the log and the most steps.
Shortcut = Callable[[Point, jax.Array, StoppingRule, Log, jax.Array], Descended]

# Up to these sizes the r-algorithm alone takes a fraction of a second.
_MANY_COLUMNS = 32
_MANY_ROWS = 65_537
_MUCH_WORK = 1e7  # n p^2.


def shortcut_for(problem: Problem, scoring: Scoring) -> Shortcut | None:
    """The method for a problem of this shape, if there is one."""
    n, p = problem.design.columns.values.shape
    if p <= _MANY_COLUMNS:
        if n >= _MANY_ROWS and scoring.weights is None:
            return functools.partial(descend_on_few_rows, problem, scoring)
        return None
    sums_lose_their_digits = problem.design.mean.dtype == jnp.float32 and n > _MANY_ROWS
    if n * p * p <= _MUCH_WORK or sums_lose_their_digits:
        return None
    return functools.partial(_finish_many_columns, problem, scoring)


def _finish_many_columns(
    problem: Problem,
    scoring: Scoring,
    start: Point,
    tau: jax.Array,
    stop: StoppingRule,
    log: Log,
    max_steps: jax.Array,
) -> Descended:
    """The interior point for a quantile; and Newton's method for what that leaves, if convex."""
    design = problem.design
    wide = (design.rank > _MANY_COLUMNS) & (design.count * design.rank**2 > _MUCH_WORK)
    max_steps = jnp.where(wide & scoring.increases, max_steps, 0)
    so_far = Descended(start, jnp.bool(False), log)
    if design.mean.dtype != jnp.float32:
        steps = jnp.where(is_quantile(scoring), max_steps, 0)
        so_far = interior_point(problem, scoring, start, tau, log, steps)
    steps = jnp.where(so_far.converged, 0, max_steps)
    end = smooth_newton(problem, scoring, so_far.point, tau, stop, so_far.log, steps)
    return end._replace(converged=so_far.converged | end.converged)

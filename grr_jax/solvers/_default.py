"""The default solver's settings: how closely it solves, and for how many steps.

A tolerance and a limit on steps go in, either of which may be left to the size of the data. The
`Solver` that comes out hands them to the two stages, which are in `_two_stages.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from grr_jax._core.learning import LearnedScore
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Problem
from grr_jax._support import control
from grr_jax._support.checks import in_range, whole_number
from grr_jax._support.types import STATIC, Count, Scalar, pytree
from grr_jax.solvers import _absorbed
from grr_jax.solvers._r_algorithm import steps_allowed
from grr_jax.solvers._solver import Learner, Outcome, Solver
from grr_jax.solvers._two_stages import TwoStages

Finished = TypeVar("Finished")


def _default_tolerance(n: jax.Array, p: jax.Array) -> jax.Array:
    """The excess loss at which to stop, as a share of tau.

    Small data is solved to rounding, 1e-11. A pass costs more as n grows, so from 3,000 rows the
    tolerance rises as n^2, to 1e-8. It never passes 1e-4 p / n, which is within 0.03 standard
    errors.
    """
    loosest = jnp.minimum(1e-8, 1e-4 * jnp.maximum(p, 1) / n)
    return jnp.clip(1e-18 * n * n, 1e-11, loosest)


@pytree
class Default(Solver):
    """The solver that `default` returns."""

    tolerance: float | None = dataclasses.field(default=None, metadata=STATIC)
    max_steps: int | None = dataclasses.field(default=None, metadata=STATIC)

    def _stages(self, problem: Problem) -> TwoStages:
        """The two stages, with this problem's default for any setting that was not asked for."""
        design = problem.design
        tolerance: Scalar = _absorbed.DEFAULT_TOLERANCE
        max_steps: Count = _absorbed.DEFAULT_MAX_STEPS
        if design.effects is None:
            tolerance = _default_tolerance(design.count, design.rank)
            max_steps = steps_allowed(design.rank.astype(jnp.int32))
        return TwoStages(
            problem,
            tolerance if self.tolerance is None else self.tolerance,
            max_steps if self.max_steps is None else self.max_steps,
        )

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        stages = self._stages(problem)
        pilot, ends = stages.with_given_scores(lambda _: scoring, 1, init)
        return stages.outcome(pilot, jax.tree.map(lambda leaf: leaf[0], ends))

    def _solve_each(
        self,
        problem: Problem,
        scoring_of: Callable[[jax.Array], Scoring],
        inputs: jax.Array,
        finish: Callable[[jax.Array, Outcome], Finished],
    ) -> Finished:
        """`finish(input, outcome)` for each input, such as a quantile, stacked.

        The outcome is that of `_solve` with `scoring_of(input)`, but stage one runs only once.
        """
        stages = self._stages(problem)
        pilot, ends = stages.with_given_scores(lambda k: scoring_of(inputs[k]), len(inputs), None)

        def finished(_: None, k: jax.Array) -> tuple[None, Finished]:
            end = jax.tree.map(lambda leaf: leaf[k], ends)
            return None, finish(inputs[k], stages.outcome(pilot, end))

        return control.scan(finished, None, jnp.arange(len(inputs), dtype=jnp.int32))[1]

    def _solve_from_pilot(self, problem: Problem, learn: Learner) -> tuple[Outcome, LearnedScore]:
        return self._stages(problem).with_learned_score(learn)


def default(tolerance: float | None = None, max_steps: int | None = None) -> Solver:
    """The solver that `fit` uses unless told otherwise. It needs no tuning.

    Args:
        tolerance: The excess loss at which to stop, as a share of tau. The default is 1e-11
            for up to 3,000 rows, and never more than 1e-8. With absorbed effects it is 2e-6,
            and one near 1e-11 may need more than the default steps.
        max_steps: The most passes over the data. The default is 2000 + 200 p, or 2000 with
            absorbed effects.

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
    """The solver that a caller passed, checked; or the default one for None."""
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must come from grr.solvers, as paper() does, but is {solver!r}.")
    return Default() if solver is None else solver

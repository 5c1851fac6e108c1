"""The protocol that every solver follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from grr_jax._linear.problem import Problem
from grr_jax._support.pickling import Stored
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._loop import Log

Learner = Callable[[Problem, jax.Array], tuple[Any, ...]]


class Outcome(NamedTuple):
    theta: jax.Array
    converged: jax.Array
    log: Log
    stage_one_steps: jax.Array
    strayed: jax.Array  # Stage two left the neighbourhood of stage one's answer.
    effects: Any = None  # Each row's, of each absorbed factor.


class Solver(Stored):
    """A way to minimise the loss of a linear model. Pass one to `fit` as `solver`."""

    def _loosened(self, tolerance: Any) -> "Solver":
        """The same solver, free to stop within this share of tau from the least loss."""
        return self

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        raise NotImplementedError

    def _solve_from_pilot(self, problem: Problem, learn: Learner) -> tuple[Outcome, Any]:
        """As `_solve`, but stage two's scoring is `learn(problem, stage one's answer)[0]`.

        Also returns `learn`'s whole result. A solver may fall back on stage one's scores where
        those make stage two stray.
        """
        raise NotImplementedError


def surrogate(problem: Problem) -> Scoring:
    """Stage one's scores, which are Wilcoxon's."""
    return problem.scoring(wilcoxon())

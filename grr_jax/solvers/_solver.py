"""What a fit asks of a solver.

A linear `Problem` and the target's scores a(i) go in. An `Outcome` comes out, with the whitened
slopes theta at which L = mean(a(R_i) r_i) is stationary.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from grr_jax._core.learning import LearnedScore
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Problem
from grr_jax._support.pickling import Stored
from grr_jax.scores._classic import wilcoxon
from grr_jax.solvers._loop import Log

# Gives the scores for stage two, from the whitened slopes at which stage one ended.
Learner = Callable[[Problem, jax.Array], LearnedScore]


class Outcome(NamedTuple):
    """A solver's answer."""

    theta: jax.Array  # The whitened slopes.
    converged: jax.Array
    log: Log  # Of both stages.
    stage_one_steps: jax.Array
    strayed: jax.Array  # Whether stage two left the neighbourhood of stage one's answer.
    effects: jax.Array | None = None  # Each row's effect of each absorbed factor, of shape (n, k).


class Solver(Stored):
    """A way to minimise the loss of a linear model. Pass one to `fit` as `solver`."""

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        """Runs stage one from the slopes `init`, or a start of its own, and two on `scoring`."""
        raise NotImplementedError

    def _solve_from_pilot(self, problem: Problem, learn: Learner) -> tuple[Outcome, LearnedScore]:
        """As `_solve`, but stage two's scores are `learn(problem, stage one's theta).scoring`.

        Also returns what `learn` did. Where its scores make stage two stray, a solver may fall
        back on stage one's. The outcome has then both `strayed` and `converged`.
        """
        raise NotImplementedError


def surrogate(problem: Problem) -> Scoring:
    """The increasing scores of stage one, which are Wilcoxon's."""
    return problem.scoring(wilcoxon())

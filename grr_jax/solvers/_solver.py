"""The protocol that every solver follows."""

from typing import NamedTuple

import jax

from grr_jax._problem import Problem
from grr_jax._scoring import Scoring
from grr_jax.solvers._loop import Log


class Outcome(NamedTuple):
    theta: jax.Array
    converged: jax.Array
    log: Log
    stage_one_steps: jax.Array


class Solver:
    """A way to minimise the loss of a linear model. Pass one to `fit` as `solver`."""

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        raise NotImplementedError

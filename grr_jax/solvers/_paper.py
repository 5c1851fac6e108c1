"""The paper's recipe, as written."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from grr_jax import schedules
from grr_jax._linear.problem import Problem
from grr_jax._support.checks import whole_number
from grr_jax._support.nans import spoiled_by
from grr_jax._support.pytree import STATIC, pytree
from grr_jax.ranking._order_statistics import spread
from grr_jax.ranking._ranks import sort
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._descent import descend
from grr_jax.solvers._leash import leash
from grr_jax.solvers._loop import Log, new_log
from grr_jax.solvers._solver import Learner, Outcome, Solver, surrogate


@pytree
class Paper(Solver):
    surrogate_steps: int = dataclasses.field(metadata=STATIC)
    target_steps: int = dataclasses.field(metadata=STATIC)

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        return self._solve_from_pilot(problem, lambda *_: (scoring, None), init)[0]

    def _solve_from_pilot(
        self, problem: Problem, learn: Learner, init: jax.Array | None = None
    ) -> tuple[Outcome, Any]:
        design, switch = problem.design, self.surrogate_steps
        if design.effects is not None:
            raise ValueError("The paper's solver cannot absorb effects. Use the default one.")
        schedule = schedules.two_stage(jnp.ones_like(design.count), switch)
        # The iterates are stored whitened, but each step is the one taken on the raw columns.
        to_theta = jax.jacfwd(design.to_theta)(design.mean)

        def stage(scoring: Scoring, theta: jax.Array, log: Log, first: int, steps: int) -> Any:
            def rule(count: jax.Array, gradient: jax.Array, _: None) -> tuple[jax.Array, None]:
                raw = gradient @ to_theta
                norm = jnp.linalg.norm(raw)
                raw /= jnp.where((first + count == 0) & (norm > 0), norm, 1)
                return -schedule(first + count) * to_theta @ raw, None

            objective = functools.partial(problem.evaluate, scoring)
            return descend(objective, objective(theta, None), rule, None, log, steps)

        theta = jnp.zeros_like(design.mean) if init is None else design.to_theta(init)
        log = new_log(theta.dtype, max(switch + self.target_steps, 1))
        early, log = stage(surrogate(problem), theta, log, 0, switch)
        learned = learn(problem, early.best.x)
        scoring = learned[0]
        late, log = stage(scoring, early.best.x, log, switch, self.target_steps)
        # A whitened sub-gradient of 0.1 / sqrt(n) is a tenth of a standard error from its root.
        converged = design.count * jnp.sum(late.gradient**2) <= 0.01 * design.rank
        width = spread(sort(problem.residuals(early.best.x)), scoring.count)
        strayed = leash(early.best.x, scoring, width, design.rank).strayed(late.x)
        theta = spoiled_by(late.x, late.gradient)
        return Outcome(theta, converged & ~strayed, log, jnp.int32(switch), strayed), learned


def paper(surrogate_steps: int = 50, target_steps: int = 150) -> Solver:
    """Algorithms 1 and 2 with the step sizes of the paper's real-data section.

    It starts from zero on the raw columns, normalises the first sub-gradient, steps by t ** (-2/3)
    and then by the last of those. It exists to reproduce the paper, and often does not converge.

    Args:
        surrogate_steps: Decaying steps on the Wilcoxon loss, of which the best is kept.
        target_steps: Constant steps on the target loss, of which the last is kept.

    Example:
        >>> int(grr.fit(jnp.arange(9.0), jnp.arange(9.0), solver=grr.solvers.paper()).n_iter)
        200

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Sections 3 and 5.2.
    """
    return Paper(
        whole_number("surrogate_steps", surrogate_steps, 0),
        whole_number("target_steps", target_steps, 0),
    )

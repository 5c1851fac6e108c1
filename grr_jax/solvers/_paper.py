"""The paper's recipe, as written."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from grr_jax import schedules
from grr_jax._checks import whole_number
from grr_jax._problem import Problem
from grr_jax._pytree import STATIC, pytree
from grr_jax._scoring import Scoring, whole_sample
from grr_jax.scores._classic import wilcoxon
from grr_jax.solvers._descent import descend
from grr_jax.solvers._loop import new_log
from grr_jax.solvers._solver import Outcome, Solver


@pytree
class Paper(Solver):
    surrogate_steps: int = dataclasses.field(metadata=STATIC)
    target_steps: int = dataclasses.field(metadata=STATIC)

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        design, response = problem.design, problem.response
        schedule = schedules.two_stage(jnp.ones_like(design.count), self.surrogate_steps)
        # The iterates are stored whitened, but each step is the one taken on the raw columns.
        to_theta = jax.jacfwd(design.to_theta)(design.mean)

        def update(offset: int, count: jax.Array, gradient: jax.Array, _: None) -> Any:
            raw = gradient @ to_theta
            norm = jnp.linalg.norm(raw)
            raw /= jnp.where((offset + count == 0) & (norm > 0), norm, 1)
            return -schedule(offset + count) * to_theta @ raw, None

        surrogate = whole_sample(wilcoxon(), response.count, response.values)
        theta = jnp.zeros_like(design.mean) if init is None else design.to_theta(init)
        log = new_log(theta.dtype, max(self.surrogate_steps + self.target_steps, 1))
        stages = (
            (surrogate, 0, self.surrogate_steps),
            (scoring, self.surrogate_steps, self.target_steps),
        )
        for stage, offset, steps in stages:
            objective = functools.partial(problem.evaluate, stage)
            start = objective(theta, None)
            rule = functools.partial(update, offset)
            state, log = descend(objective, start, rule, None, log, steps)
            theta = state.best.x if stage is surrogate else state.x
        # A whitened sub-gradient of 0.1 / sqrt(n) is a tenth of a standard error from its root.
        converged = design.count * jnp.mean(state.gradient**2) <= 0.01
        return Outcome(theta + 0 * state.gradient, converged, log, jnp.int32(self.surrogate_steps))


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

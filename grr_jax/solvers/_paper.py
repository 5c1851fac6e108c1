"""Algorithms 1 and 2 as the paper prints them, with the step sizes of its Section 5.2.

A linear problem and the target's scores go in, and the last iterate of Algorithm 2 comes out. Both
algorithms repeat

    beta <- beta - eta_t g(beta),    g(beta) = -mean(a(R_i) X_i),

on the raw columns, which that section standardises first. Only the storage is whitened: theta =
A beta, for a fixed matrix A. Wilcoxon's score has mean square 1 here, and so is sqrt(12) times that
of the paper's Example 1.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax import schedules
from grr_jax._core.learning import LearnedScore
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Point, Problem
from grr_jax._support.arrays import spoiled_by
from grr_jax._support.checks import whole_number
from grr_jax._support.control import choose
from grr_jax._support.types import STATIC, pytree
from grr_jax.ranking._ranks import sort, spread
from grr_jax.solvers._loop import Log, iterate, new_log
from grr_jax.solvers._neighbourhood import neighbourhood
from grr_jax.solvers._solver import Learner, Outcome, Solver, surrogate

_CONVERGED = 0.1  # The distance from the sub-gradient's root, in standard errors a slope.


class _PaperIterate(NamedTuple):
    """Where either algorithm stands."""

    t: jax.Array  # The steps so far. Algorithm 2 counts on from Algorithm 1.
    theta: jax.Array
    gradient: jax.Array  # The sub-gradient in theta.


# Gives theta after one step.
_Update = Callable[[_PaperIterate], jax.Array]


def sub_gradient_update(problem: Problem, schedule: Callable[[jax.Array], jax.Array]) -> _Update:
    """beta - eta_t g(beta), for eta_t = schedule(t). The very first g is scaled to length 1."""
    A = jax.jacfwd(problem.design.to_theta)(problem.design.mean)

    def update(at: _PaperIterate) -> jax.Array:
        g = at.gradient @ A
        length = jnp.linalg.norm(g)
        g /= jnp.where((at.t == 0) & (length > 0), length, 1)
        return at.theta - schedule(at.t) * A @ g

    return update


def algorithm_1(
    problem: Problem, theta: jax.Array, update: _Update, steps: int, log: Log
) -> tuple[jax.Array, Log]:
    """Early-stage descent: steps on Wilcoxon's convex loss. Returns the iterate of least loss."""
    scoring = surrogate(problem)

    def step(state: tuple[_PaperIterate, Point]) -> tuple[tuple[_PaperIterate, Point], jax.Array]:
        at, best = state
        point = problem.evaluate(scoring, update(at), best)
        best = choose(point.change < 0, point, best)
        return (_PaperIterate(at.t + 1, point.x, point.gradient), best), point.loss

    start = problem.evaluate(scoring, theta)
    first = _PaperIterate(log.steps, theta, start.gradient)
    (_, best), log = iterate(step, lambda _: True, (first, start), log, steps)
    return best.x, log


def algorithm_2(
    problem: Problem, scoring: Scoring, theta: jax.Array, update: _Update, steps: int, log: Log
) -> tuple[_PaperIterate, Log]:
    """Post-stage descent: steps on the target loss, which need not be convex. Returns the last."""

    def step(at: _PaperIterate) -> tuple[_PaperIterate, jax.Array]:
        point = problem.evaluate(scoring, update(at))
        return _PaperIterate(at.t + 1, point.x, point.gradient), point.loss

    first = _PaperIterate(log.steps, theta, problem.evaluate(scoring, theta).gradient)
    return iterate(step, lambda _: True, first, log, steps)


@pytree
class Paper(Solver):
    """The solver that `paper` returns."""

    surrogate_steps: int = dataclasses.field(metadata=STATIC)
    target_steps: int = dataclasses.field(metadata=STATIC)

    def _solve(self, problem: Problem, scoring: Scoring, init: jax.Array | None) -> Outcome:
        return self._stage_two(problem, scoring, *self._stage_one(problem, init))

    def _solve_from_pilot(self, problem: Problem, learn: Learner) -> tuple[Outcome, LearnedScore]:
        update, pilot, log = self._stage_one(problem, None)
        learned = learn(problem, pilot)
        return self._stage_two(problem, learned.scoring, update, pilot, log), learned

    def _stage_one(
        self, problem: Problem, init: jax.Array | None
    ) -> tuple[_Update, jax.Array, Log]:
        design = problem.design
        if design.effects is not None:
            raise ValueError("The paper's solver cannot absorb effects. Use the default one.")
        # eta_t = t^(-2/3) through Algorithm 1, and the last of those through Algorithm 2.
        schedule = schedules.two_stage(jnp.ones_like(design.count), self.surrogate_steps)
        update = sub_gradient_update(problem, schedule)
        start = jnp.zeros_like(design.mean) if init is None else design.to_theta(init)
        log = new_log(start.dtype, max(self.surrogate_steps + self.target_steps, 1))
        return update, *algorithm_1(problem, start, update, self.surrogate_steps, log)

    def _stage_two(
        self, problem: Problem, scoring: Scoring, update: _Update, pilot: jax.Array, log: Log
    ) -> Outcome:
        design = problem.design
        last, log = algorithm_2(problem, scoring, pilot, update, self.target_steps, log)

        # A whitened sub-gradient of 1 / sqrt(n) is one standard error from its root.
        stationary = design.count * jnp.sum(last.gradient**2) <= _CONVERGED**2 * design.rank
        iqr = spread(sort(problem.residuals(pilot)), scoring.count)
        strayed = neighbourhood(pilot, scoring, iqr, design.rank).excludes(last.theta)
        return Outcome(
            theta=spoiled_by(last.theta, last.gradient),
            converged=stationary & ~strayed,
            log=log,
            stage_one_steps=jnp.int32(self.surrogate_steps),
            strayed=strayed,
        )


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

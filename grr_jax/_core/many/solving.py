"""The slopes of a batch of responses, to a small share of a standard error.

The paper shows that O(log n) steps reach the estimator's law. So each response takes a few steps
theta <- theta + tau Z'a / n, and then the damped Newton steps of the bootstrap's draws. All are
ranked in one call. Newton's step also measures the way that is left. It never gets short where the
minimum is a sharp kink, as under ties or on few rows, and those responses go to the default solver.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring
from grr_jax._core.newton import Descent, damped_newton
from grr_jax._core.problem import Problem
from grr_jax._support import control, linalg
from grr_jax._support.arrays import times
from grr_jax._support.control import choose
from grr_jax._support.types import PyTree, Scalar
from grr_jax.ranking._ranks import argsort, sort
from grr_jax.scores._score import Score
from grr_jax.solvers._default import Default
from grr_jax.solvers._loop import Log
from grr_jax.solvers._solver import Outcome

_CLIPPED = 3  # Spreads from the median of y. Least squares on that is one of two starts.
_SECANT_STEPS = 3
_MOST_ROUNDS, _MOST_STEPS_A_ROUND = 3, 6  # Of Newton's steps. Each round estimates H afresh.
_SETTLED = 0.03  # The length of a round's first step, in standard errors.
_SHARE_SOLVED_TOGETHER = 8  # The default solver takes an eighth of a batch at a time.


def _secant_steps(problem: Problem, scoring: Scoring) -> jax.Array:
    """The slopes after the first steps. Each finds tau from the last (Barzilai and Borwein)."""
    scale, y = problem.response.scale, jnp.nan_to_num(problem.response.values)
    plain, clipped = (
        problem.evaluate(scoring, problem.design.correlate(own))
        for own in (y, jnp.clip(y, -_CLIPPED * scale, _CLIPPED * scale))
    )
    start = choose(plain.loss < clipped.loss, plain, clipped)
    # The loss overstates tau beside outliers, and y's spread does beside large slopes.
    theta, gradient, tau = start.x, start.gradient, jnp.minimum(start.loss, scale)
    for _ in range(_SECANT_STEPS - 1):
        move, last = -tau * gradient, gradient
        theta += move
        gradient = problem.evaluate(scoring, theta).gradient
        bend = move @ (gradient - last)
        tau = jnp.where(bend > 0, move @ move / bend, tau)
    return theta - tau * gradient


def _ranks_apart(n: int) -> int:
    """So many ranks span about half a standard error."""
    return max(math.isqrt(n) // 4, 2)


def _curvature(problem: Problem, scoring: Scoring, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The loss's Hessian close to theta, as c_H and H / c_H.

    The loss bends where two residuals cross. So, over the pairs that are a few ranks apart,

        H = mean of (a_i - a_j) / (e_i - e_j) * (z_i - z_j) (z_i - z_j)' / 2.
    """
    Z, residuals = problem.design, problem.residuals(theta)
    order, apart = argsort(residuals), _ranks_apart(len(residuals))
    upper, lower = order[apart:], order[:-apart]
    slopes = (scoring.table[apart:] - scoring.table[:-apart]) / (
        residuals[upper] - residuals[lower]
    )
    slopes = jnp.where(Z.used[upper], slopes, 0)
    gaps = Z.values[upper] - Z.values[lower]
    products = times(slopes / (2 * jnp.sum(slopes)), gaps).T @ gaps
    shape = Z.whitener.T @ products @ Z.whitener + jnp.diag((~Z.fitted).astype(Z.dtype))
    return jnp.sum(slopes) / Z.count, shape


class _Rounds(NamedTuple):
    """The state after some rounds of Newton's steps."""

    theta: jax.Array
    settled: jax.Array  # Whether the last round's first step was short.
    steps: jax.Array
    rounds: jax.Array


def _quickly(problem: Problem, score: Score) -> Outcome:
    """It converges only where H tells how far the minimum is: on a convex loss with few ties."""
    Z, scoring = problem.design, problem.scoring(score)
    ordered, apart = sort(problem.response.values), _ranks_apart(len(Z.used))
    is_smooth = scoring.increases & ~jnp.any(ordered[apart:] == ordered[:-apart])

    def next_round(last: _Rounds) -> _Rounds:
        c_H, shape = _curvature(problem, scoring, last.theta)
        newton = linalg.inverse(shape) / c_H

        def newton_step(shift: Scalar) -> jax.Array:
            return -newton @ problem.evaluate(scoring, last.theta + shift).gradient

        def is_short(move: jax.Array) -> jax.Array:
            """A whitened slope's standard error is 1 / (c_H sqrt(n))."""
            return jnp.linalg.norm(move * c_H) * jnp.sqrt(Z.count) <= _SETTLED

        def is_done(at: Descent) -> jax.Array:
            return is_short(at.move) | (at.steps >= _MOST_STEPS_A_ROUND) | ~is_going(last)

        first = newton_step(0)
        end = damped_newton(newton_step, is_done, first)
        return _Rounds(
            last.theta + end.shift, is_short(first), last.steps + end.steps, last.rounds + 1
        )

    def is_going(last: _Rounds) -> jax.Array:
        return is_smooth & ~last.settled & (last.rounds < _MOST_ROUNDS)

    theta = _secant_steps(problem, scoring)
    start = _Rounds(theta, Z.rank == 0, jnp.int32(_SECANT_STEPS), jnp.int32(0))
    end = control.while_loop(is_going, next_round, start)
    log = Log(end.steps, jnp.zeros(0, Z.dtype))
    return Outcome(end.theta, end.settled, log, jnp.int32(0), jnp.bool(False))


def solve_batch(problem_of: Callable[[PyTree], Problem], batch: PyTree, score: Score) -> Outcome:
    """The outcome of `problem_of(response)`, for each response along the batch's first axis."""

    def quickly(response: PyTree) -> tuple[Outcome, jax.Array]:
        problem = problem_of(response)
        outcome = _quickly(problem, score)
        is_usable = jnp.isfinite(problem.response.scale + jnp.sum(problem.design.whitener))
        return outcome, is_usable & ~outcome.converged

    def exactly(response: PyTree) -> Outcome:
        problem = problem_of(response)
        outcome = Default()._solve(problem, problem.scoring(score), None)
        return outcome._replace(log=Log(outcome.log.steps, outcome.log.losses[:0]))

    def solve_some(state: tuple[Outcome, jax.Array]) -> tuple[Outcome, jax.Array]:
        outcomes, waiting = state
        size = len(waiting)
        # Spare places repeat the first that waits, so no other response is disturbed.
        some, first = max(size // _SHARE_SOLVED_TOGETHER, 1), jnp.argmax(waiting)
        chosen = jnp.flatnonzero(waiting, size=some, fill_value=first)
        found = jax.vmap(exactly)(jax.tree.map(lambda own: own[chosen], batch))
        outcomes = jax.tree.map(lambda old, new: old.at[chosen].set(new), outcomes, found)
        return outcomes, waiting.at[chosen].set(False)

    start = jax.vmap(quickly)(batch)
    return control.while_loop(lambda state: jnp.any(state[1]), solve_some, start)[0]

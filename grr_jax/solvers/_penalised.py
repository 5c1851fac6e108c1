"""The l1-penalised loss, minimised on a working set of columns.

Each round takes the non-zero coefficients and the columns whose sub-gradient most exceeds their
penalty. A round that gains nothing ends the search. Shapes are static, so a support that outgrows
one working set moves on to the next larger.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.problem import Point, Response, rank_point
from grr_jax._support import control
from grr_jax._support.pytree import pytree
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._dilation import Target, dilate
from grr_jax.solvers._loop import Log
from grr_jax.solvers._stage import step_and_spread

_SIZES = (32, 128, 512, 2048)
_MAX_ROUNDS = 40
_TOLERANCE = 1e-11


@pytree
class WideProblem:
    """A linear model in the coefficients of the standardised columns, `values / deviation`."""

    values: jax.Array
    deviation: jax.Array
    response: Response

    def residuals(self, theta: jax.Array) -> jax.Array:
        return self.response.values - self.values @ (theta / self.deviation)

    def correlate(self, scores: jax.Array) -> jax.Array:
        return scores @ self.values / self.deviation / self.count

    def step(self, scoring: Scoring, theta: jax.Array) -> jax.Array:
        return step_and_spread(self.residuals(theta), scoring, self.response.resolution(theta))[0]

    @property
    def count(self) -> jax.Array:
        return jnp.asarray(self.response.count, self.values.dtype)

    def evaluate(
        self, scoring: Scoring, penalties: jax.Array, theta: jax.Array, reference: Point | None
    ) -> Point:
        residuals = self.residuals(theta)
        scores = scoring(residuals)
        slope = -self.correlate(scores)
        plain = rank_point(
            theta, slope, residuals, scores, self.count, reference and reference.memory
        )
        # At zero the smallest sub-gradient is taken, so an idle coefficient stays exactly there.
        pull = jnp.where(
            theta == 0, -jnp.clip(slope, -penalties, penalties), penalties * jnp.sign(theta)
        )
        before = theta if reference is None else reference.x
        change = plain.change + penalties @ (jnp.abs(theta) - jnp.abs(before))
        return Point(theta, slope + pull, plain.loss + penalties @ jnp.abs(theta), change, plain)


class _Search(NamedTuple):
    theta: jax.Array
    done: jax.Array
    converged: jax.Array
    rounds: jax.Array
    log: Log


def _round(
    problem: WideProblem, scoring: Scoring, penalties: jax.Array, size: int, state: _Search
) -> _Search:
    theta, resolution = state.theta, problem.response.resolution
    excess = jnp.abs(problem.correlate(scoring(problem.residuals(theta)))) - penalties
    _, chosen = jax.lax.top_k(jnp.where(theta != 0, jnp.inf, excess), size)
    narrow = WideProblem(problem.values[:, chosen], problem.deviation[chosen], problem.response)
    objective = functools.partial(narrow.evaluate, scoring, penalties[chosen])
    start, step = objective(theta[chosen], None), narrow.step(scoring, theta[chosen])
    target = Target(_TOLERANCE, _TOLERANCE * step, resolution)
    end, converged, log = dilate(objective, start, step, target, state.log, 2000 + 200 * size)
    # The r-algorithm reaches a kink only to within its tolerance.
    floor = 64 * resolution(end.x)
    x = jnp.where((jnp.abs(end.x) <= 1e-6 * step + floor) & (penalties[chosen] > 0), 0, end.x)
    done = ~(objective(x, start).change < -1000 * target.decrease - floor / 16)
    return _Search(theta.at[chosen].set(x), done, converged, state.rounds + 1, log)


def solve_penalised(
    problem: WideProblem, scoring: Scoring, penalties: jax.Array, theta: jax.Array, log: Log
) -> tuple[jax.Array, jax.Array, Log]:
    """Minimises loss + penalties @ |theta| from `theta`, and says whether it converged."""
    n, p = problem.values.shape
    sizes = sorted({min(size, p) for size in _SIZES if size < 16 * n or size == _SIZES[0]})

    def has_room(size: int, theta: jax.Array) -> Any:
        return (size == p) | (jnp.count_nonzero(theta) <= size // 4)

    def going(size: int, state: _Search) -> jax.Array:
        return ~state.done & (state.rounds < _MAX_ROUNDS) & has_room(size, state.theta)

    state = _Search(theta, jnp.bool(False), jnp.bool(False), jnp.int32(0), log)
    for size in sizes:
        body = functools.partial(_round, problem, scoring, penalties, size)
        state = control.while_loop(functools.partial(going, size), body, state)
    return state.theta, state.done & state.converged, state.log

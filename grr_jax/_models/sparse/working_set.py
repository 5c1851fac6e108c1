"""The l1-penalised loss, minimised on a working set of columns.

A problem with any number of columns, its scores and a penalty for each column go in. Out comes the
theta that minimises

    mean(a(R_i) r_i) + sum(penalty_j |theta_j|).

Each round runs the r-algorithm on the non-zero coefficients, and on the columns whose sub-gradient
most exceeds their penalty. A round that gains nothing ends the search. Shapes are static, so a
support that outgrows one working set moves on to the next larger.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.design import Predictors
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Point, RankProblem
from grr_jax._support import control
from grr_jax._support.types import ByColumn, at_columns, pytree
from grr_jax.solvers._loop import Log, Minimised, StoppingRule
from grr_jax.solvers._r_algorithm import r_algorithm, steps_allowed
from grr_jax.solvers._stage import step_and_spread

_SIZES = (32, 128, 512, 2048)  # Of the working sets.
_GROWTH = 4  # From one size to the next. A set serves while it is this many times the support.
_MAX_ROUNDS = 40
_TOLERANCE = 1e-11  # The squared sub-gradient, and the excess loss as a share of tau.
# The r-algorithm reaches a kink only to within its tolerance. So a coefficient is set to 0 within
# this share of tau, plus this many roundings of a residual.
_ZERO = 1e-6
_ZERO_ROUNDINGS = 64
# A round gains nothing unless the loss falls by this many tolerances, plus this many roundings.
_GAIN_TOLERANCES = 1000
_GAIN_ROUNDINGS = 4


@pytree
class ScaledColumns(Predictors):
    """Z = (values - mean) / deviation. The columns may be too many to whiten."""

    mean: ByColumn
    deviation: ByColumn

    def apply(self, theta: jax.Array) -> jax.Array:
        coef = theta / self.deviation
        return self.columns.values @ coef - self.mean @ coef

    def correlate(self, values: jax.Array) -> jax.Array:
        return (
            (values @ self.columns.values - values.sum() * self.mean) / self.deviation / self.count
        )

    def to_coef(self, theta: jax.Array) -> jax.Array:
        return theta / self.deviation / self.columns.unit


@pytree
class WideProblem(RankProblem):
    """The loss of standardised columns."""

    design: ScaledColumns

    def tau(self, scoring: Scoring, theta: jax.Array) -> jax.Array:
        """tau = 1 / c_H, at the residuals of theta."""
        return step_and_spread(self.residuals(theta), scoring, self.response.resolution(theta))[0]

    def objective(
        self, scoring: Scoring, penalties: jax.Array, theta: jax.Array, reference: Point | None
    ) -> Point:
        """The penalised loss and its sub-gradient. The point's memory is the unpenalised point."""
        plain = self.evaluate(scoring, theta, None if reference is None else reference.memory)
        # At zero the smallest sub-gradient is taken, so an unused coefficient stays exactly there.
        at_zero = -jnp.clip(plain.gradient, -penalties, penalties)
        before = theta if reference is None else reference.x
        return Point(
            theta,
            plain.gradient + jnp.where(theta == 0, at_zero, penalties * jnp.sign(theta)),
            plain.loss + penalties @ jnp.abs(theta),
            plain.change + penalties @ (jnp.abs(theta) - jnp.abs(before)),
            plain,
        )


class _WorkingSetProgress(NamedTuple):
    """The state between rounds."""

    theta: jax.Array  # For all the columns.
    gained_nothing: jax.Array  # In the last round.
    converged: jax.Array  # Whether the r-algorithm did, in the last round.
    rounds: jax.Array
    log: Log


def _one_round(
    problem: WideProblem,
    scoring: Scoring,
    penalties: jax.Array,
    size: int,
    state: _WorkingSetProgress,
) -> _WorkingSetProgress:
    """Chooses a working set of `size` columns, and minimises over their coefficients."""
    theta, resolution = state.theta, problem.response.resolution
    excess = jnp.abs(problem.design.correlate(scoring(problem.residuals(theta)))) - penalties
    _, chosen = jax.lax.top_k(jnp.where(theta != 0, jnp.inf, excess), size)
    narrow = at_columns(problem, chosen)
    objective = functools.partial(narrow.objective, scoring, penalties[chosen])

    start = objective(theta[chosen], None)
    tau = narrow.tau(scoring, theta[chosen])
    stop = StoppingRule(_TOLERANCE, _TOLERANCE * tau, resolution)
    end = r_algorithm(objective, start, tau, stop, state.log, steps_allowed(size))

    x, rounding = end.point.x, resolution(end.point.x)
    at_kink = (jnp.abs(x) <= _ZERO * tau + _ZERO_ROUNDINGS * rounding) & (penalties[chosen] > 0)
    x = jnp.where(at_kink, 0, x)
    least_gain = _GAIN_TOLERANCES * stop.decrease + _GAIN_ROUNDINGS * rounding
    return _WorkingSetProgress(
        theta=theta.at[chosen].set(x),
        gained_nothing=~(objective(x, start).change < -least_gain),
        converged=end.converged,
        rounds=state.rounds + 1,
        log=end.log,
    )


def solve_penalised(
    problem: WideProblem, scoring: Scoring, penalties: jax.Array, theta: jax.Array, log: Log
) -> Minimised:
    """Minimises loss + penalties @ |theta|, from `theta`."""
    n, p = problem.design.columns.values.shape
    # A support has at most n columns. A set of 16 n is not compiled: the one before it had room.
    needed = [size for size in _SIZES if size < _GROWTH**2 * n or size == _SIZES[0]]
    sizes = sorted({min(size, p) for size in needed})

    def going(size: int, state: _WorkingSetProgress) -> jax.Array:
        has_room = (size == p) | (jnp.count_nonzero(state.theta) <= size // _GROWTH)
        return ~state.gained_nothing & (state.rounds < _MAX_ROUNDS) & has_room

    state = _WorkingSetProgress(theta, jnp.bool(False), jnp.bool(False), jnp.int32(0), log)
    for size in sizes:
        one_round = functools.partial(_one_round, problem, scoring, penalties, size)
        state = control.while_loop(functools.partial(going, size), one_round, state)
    return Minimised(state.theta, state.gained_nothing & state.converged, state.log)

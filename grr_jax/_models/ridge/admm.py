"""Minimising the loss with a ridge, by the alternating direction method of multipliers (ADMM).

A `RidgeProblem` and its scores go in, and gamma comes out. With many columns the minimum ties many
residuals, or all, and sub-gradient steps crawl among those kinks. ADMM (Boyd and others, 2011)
keeps a second copy u of the fitted values f, and a multiplier psi_i for each row. It repeats

    gamma <- the ridge regression of u + t psi on F, with the penalty t lambda,
    r     <- the minimum of L(r) + mean of (r - (y - f + t psi))^2 / 2t,
    psi   <- psi + (y - f - r) / t,    and    u <- y - r.

The second step is the proximal map of `proximal.py`, which ties rows exactly. The step t
plays the part of 1 / c_H, and is re-estimated after each round of steps.

A score that falls somewhere is the difference of two that increase. The second's loss is concave
once subtracted, so each step replaces it by its tangent at the latest residuals.

With few unknowns, the r-algorithm then finishes to rounding, as it does without a ridge.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from grr_jax._core.curvature import ROUNDINGS
from grr_jax._core.loss import Scoring
from grr_jax._models.proximal import as_difference, bounded, proximal_scores, unweighted
from grr_jax._models.ridge.problem import RidgeProblem
from grr_jax._support import control
from grr_jax._support.arrays import times
from grr_jax._support.types import Count, Scalar
from grr_jax.ranking._ranks import sample_quantile, sort, spread
from grr_jax.solvers._default import Default
from grr_jax.solvers._loop import Log, StoppingRule, iterate, new_log
from grr_jax.solvers._r_algorithm import r_algorithm, steps_allowed

_TOLERANCE = 1e-5  # ADMM's excess loss, as a share of the objective's scale.
_FEW_UNKNOWNS = 64  # Up to so many, the r-algorithm finishes,
_STEPS_BEFORE_FINISH = 200  # after at most so many steps of ADMM.
_EXACT = 1e-11  # Its squared sub-gradient, and its excess loss as a share of the objective's scale.
_RELAXATION = 1.6  # Each step goes this many times as far. Boyd and others advise 1.5 to 1.8.
_SHORTEST_ROUND = 3  # Steps. Later rounds are a quarter as long as all before, so that t settles.
_MOST_CHANGE = 5  # The factor by which t may change from one round to the next.


class RidgeState(NamedTuple):
    """The solver, between two steps. Each vector of rows is 0 where they are masked."""

    gamma: jax.Array
    fitted: jax.Array  # f.
    copy: jax.Array  # u.
    psi: jax.Array
    step: jax.Array  # t.
    scale: jax.Array  # Of the objective: the residuals' spread, and twice the penalty.
    converged: jax.Array
    log: Log


def ridge_start(problem: RidgeProblem, scoring: Scoring, init: jax.Array | None) -> RidgeState:
    """The state at the slopes `init`, or at 0."""
    design = problem.design
    gamma = jnp.zeros_like(design.mean) if init is None else design.span.to_gamma(init)
    fitted = design.apply(gamma)
    residuals = problem.response.values - fitted
    scale = spread(sort(residuals), scoring.count)
    step = jnp.where(scale > 0, scale, jnp.maximum(problem.response.scale, 1))
    psi = proximal_scores(residuals / step, scoring)
    return RidgeState(gamma, fitted, fitted, psi, step, scale, jnp.bool(False), new_log(psi.dtype))


def _admm(
    problem: RidgeProblem, scoring: Scoring, state: RidgeState, tolerance: Scalar, max_steps: Count
) -> RidgeState:
    """Steps until the loss's own conditions for a minimum hold, to within `tolerance`.

    They are that psi is a sub-gradient at the residuals y - f, and that F' psi / n = lambda gamma.
    """
    design, y, first_step = problem.design, problem.response.values, state.log.steps
    last_step = first_step + max_steps
    rising, falling = as_difference(scoring)

    def advance(factor: jax.Array, at: RidgeState) -> tuple[RidgeState, jax.Array]:
        t = at.step
        unexplained = times(design.weights, at.copy + t * at.psi - at.fitted)
        equation = design.correlate(unexplained) - t * problem.ridge * at.gamma
        gamma = at.gamma + cho_solve((factor, True), equation)
        fitted = design.apply(gamma)
        relaxed = at.copy + _RELAXATION * (fitted - at.copy)
        held = unweighted(falling(y - fitted), scoring)
        psi = proximal_scores((y - relaxed) / t + at.psi + held, rising) - held
        copy = relaxed + t * (psi - at.psi)

        residuals, penalty = y - fitted, problem.ridge / 2 * gamma @ gamma
        ordered, scores = sort(residuals), scoring(residuals)
        scale = spread(ordered, scoring.count) + 2 * penalty
        rounding = ROUNDINGS * problem.rounding(fitted)
        e = bounded(residuals, sample_quantile(ordered, scoring.count, 0.5), scale + rounding)
        slack = jnp.nansum((scores - times(design.weights, psi)) * e) / design.count
        # The regression's own multipliers meet the second condition exactly.
        mismatch = design.average((at.psi + (at.copy - fitted) / t - psi) ** 2)
        converged = jnp.abs(slack) <= tolerance * scale + rounding
        converged &= mismatch <= tolerance + (rounding / t) ** 2
        after = RidgeState(gamma, fitted, copy, psi, t, scale, converged, at.log)
        return after, jnp.nansum(scores * residuals) / design.count + penalty

    def unfinished(at: RidgeState) -> jax.Array:
        return ~at.converged & jnp.isfinite(at.scale)

    def one_round(begun: RidgeState) -> RidgeState:
        step = functools.partial(advance, problem.factor(begun.step))
        length = jnp.maximum(_SHORTEST_ROUND, (begun.log.steps - first_step) // 4)
        length = jnp.minimum(length, last_step - begun.log.steps)
        end, log = iterate(step, unfinished, begun, begun.log, length)
        # The secant of the loss over this round: how far the rows moved, for their change in score.
        moved = design.average((end.copy - begun.copy) ** 2)
        secant = jnp.sqrt(moved / design.average((end.psi - begun.psi) ** 2))
        change = jnp.clip(jnp.nan_to_num(secant / end.step, nan=1), 1 / _MOST_CHANGE, _MOST_CHANGE)
        least = jnp.finfo(y.dtype).eps ** 0.5 * problem.response.scale
        return end._replace(step=jnp.maximum(end.step * change, least), log=log)

    def going(at: RidgeState) -> jax.Array:
        return unfinished(at) & (at.log.steps < last_step)

    return control.while_loop(going, one_round, state._replace(converged=jnp.bool(False)))


def _finish(
    problem: RidgeProblem, scoring: Scoring, state: RidgeState, max_steps: Count
) -> RidgeState:
    """The r-algorithm, in coordinates where the objective's Hessian is about c_H I."""
    rounding = problem.rounding(state.fitted)
    scale = jnp.maximum(state.scale, ROUNDINGS * rounding)
    factor = problem.factor(scale)
    to_gamma = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True).T
    objective = functools.partial(problem.objective, scoring, to_gamma)
    stop = StoppingRule(_EXACT, _EXACT * scale, lambda _: rounding)
    start = objective(state.gamma @ factor, None)
    end = r_algorithm(objective, start, scale, stop, state.log, max_steps)
    gamma = to_gamma @ end.point.x
    return state._replace(
        gamma=gamma, fitted=problem.design.apply(gamma), converged=end.converged, log=end.log
    )


def solve_ridged(
    problem: RidgeProblem, scoring: Scoring, solver: Default, state: RidgeState, wanted: ArrayLike
) -> RidgeState:
    """One stage from `state`, under the solver's settings. It takes no step unless `wanted`."""
    tolerance = _TOLERANCE if solver.tolerance is None else solver.tolerance
    most: Count = steps_allowed(_FEW_UNKNOWNS) if solver.max_steps is None else solver.max_steps
    max_steps = jnp.where(wanted, most - state.log.steps, 0)
    if len(state.gamma) > _FEW_UNKNOWNS:
        return _admm(problem, scoring, state, tolerance, max_steps)
    last_step = state.log.steps + max_steps
    near = _admm(problem, scoring, state, tolerance, jnp.minimum(max_steps, _STEPS_BEFORE_FINISH))
    return _finish(problem, scoring, near, last_step - near.log.steps)

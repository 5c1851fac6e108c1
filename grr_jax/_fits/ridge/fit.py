"""A linear fit with a ridge: `fit` and `fit_adaptive` come here unless theirs is 0.

X, y, a score and lambda go in. Out come the slopes that minimise

    mean of a(R_i) (y_i - x_i'coef) + lambda / 2 |coef|^2,

in X's own units, and with the intercept left free. The stages are those of any fit: Wilcoxon's loss
first, if the target's is not convex or is to be learned.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.ridge.derivative import RidgeAnswer, ridge_tangents
from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.derivative import fixed
from grr_jax._fits.shared.diagnosis import raise_cause, vetted
from grr_jax._fits.shared.learning import LearnedScore, Learning, learn_score
from grr_jax._fits.shared.result import Fit
from grr_jax._linear.implicit import Tangents
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._linear.ridged import RidgeProblem, ridge_problem
from grr_jax._support import control
from grr_jax._support.checks import in_range, is_traced, real_array
from grr_jax._support.derivatives import with_derivative
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax._support.padding import padded_shape
from grr_jax._support.runtime import program
from grr_jax._support.types import AnyArray, Count, PyTree, Scalar, Unchecked
from grr_jax.ranking._order_statistics import spread, weighted_quantile
from grr_jax.ranking._ranks import sort, sort_weighted
from grr_jax.scores._blend import MIN_ROWS
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._default import Default
from grr_jax.solvers._loop import choose
from grr_jax.solvers._neighbourhood import neighbourhood
from grr_jax.solvers._r_algorithm import steps_allowed
from grr_jax.solvers._ridge import FEW_UNKNOWNS, RidgeState, ridge_start, solve_ridged
from grr_jax.solvers._solver import Solver
from grr_jax.solvers._stage import step_and_spread

_TOLERANCE = 1e-5  # ADMM's excess loss, as a share of the objective's scale.


class _Stages(NamedTuple):
    """Where the two stages ended."""

    end: RidgeState
    score: Score
    scoring: Scoring
    stage_one_steps: jax.Array
    strayed: jax.Array
    learned: jax.Array
    learning: Learning | None


def _solved(
    problem: RidgeProblem, scoring: Scoring, solver: Default, state: RidgeState, wanted: ArrayLike
) -> RidgeState:
    """One stage from `state`, under the solver's settings. It takes no step unless `wanted`."""
    tolerance = _TOLERANCE if solver.tolerance is None else solver.tolerance
    most: Count = steps_allowed(FEW_UNKNOWNS) if solver.max_steps is None else solver.max_steps
    steps = jnp.where(wanted, most - state.log.steps, 0)
    return solve_ridged(problem, scoring, state, tolerance, steps)


def _has_strayed(
    problem: RidgeProblem, scoring: Scoring, p: jax.Array, pilot: RidgeState, end: RidgeState
) -> jax.Array:
    """Whether the fitted values left the neighbourhood of the pilot's."""
    iqr = spread(sort(problem.response.values - pilot.fitted), scoring.count)
    distance = jnp.sqrt(problem.average((end.fitted - pilot.fitted) ** 2))[None]
    near = neighbourhood(jnp.zeros_like(distance), scoring, iqr, jnp.minimum(p, problem.count))
    return near.excludes(distance)


def _with_given_score(
    problem: RidgeProblem, p: jax.Array, score: Score, solver: Default, init: jax.Array | None
) -> _Stages:
    """The stages are turns of one loop, so that the solver is compiled once."""
    target = problem.scoring(score)
    first = choose(target.increases, target, problem.scoring(wilcoxon()))

    def take_turn(state: RidgeState, is_second: jax.Array) -> tuple[RidgeState, RidgeState]:
        scoring = choose(is_second, target, first)
        end = _solved(problem, scoring, solver, state, is_second | ~target.increases)
        return end, end

    end, both = control.scan(take_turn, ridge_start(problem, first, init), jnp.array([False, True]))
    pilot = jax.tree.map(lambda leaf: leaf[0], both)
    strayed = _has_strayed(problem, target, p, pilot, end)
    end = end._replace(converged=end.converged & ~strayed)
    return _Stages(end, score, target, pilot.log.steps, strayed, jnp.bool(False), None)


def _learned_along(data: Observed, fitted: jax.Array, monotone: bool) -> LearnedScore:
    """The score of a fit whose one column is the pilot's fitted values.

    X itself cannot be whitened, so the noise is tested for dependence on those values alone. One
    Newton step first undoes their shrinkage, which would pass for such a dependence.
    """
    problem = linear_problem(Observed(fitted[:, None], data.y, data.where, data.weights))
    scoring = problem.scoring(wilcoxon())
    theta = problem.design.to_theta(jnp.ones(1, fitted.dtype))
    tau, _ = step_and_spread(problem.residuals(theta), scoring, problem.response.resolution(theta))
    return learn_score(problem, theta - tau * problem.evaluate(scoring, theta).gradient, monotone)


def _with_learned_score(
    data: Observed, problem: RidgeProblem, p: jax.Array, solver: Default, monotone: bool
) -> _Stages:
    """If nothing can be learned, or the learned score leads nowhere, the answer is the pilot."""
    surrogate = problem.scoring(wilcoxon())
    pilot = _solved(problem, surrogate, solver, ridge_start(problem, surrogate, None), True)
    found = _learned_along(data, pilot.fitted, monotone)
    wanted = found.learned & (problem.count >= MIN_ROWS + p)
    end = _solved(problem, found.scoring, solver, pilot, wanted)
    strayed = wanted & (_has_strayed(problem, found.scoring, p, pilot, end) | ~end.converged)
    learned = wanted & ~strayed
    end, scoring = choose(learned, (end, found.scoring), (pilot, surrogate))
    learning = dataclasses.replace(found.findings, noise=jnp.zeros_like(problem.origin))
    score = Values(scoring.table, "Learned", scoring.count)
    return _Stages(end, score, scoring, pilot.log.steps, strayed, learned, learning)


@functools.partial(program, static=("monotone",))
def _ridge_program(
    data: Observed,
    ridge: jax.Array,
    score: Score | None,
    solver: Default,
    init: jax.Array | None,
    *,
    monotone: bool,
) -> Fit:
    """Solves, and attaches the derivative. A `score` of None is learned."""
    dtype = data.y.dtype
    ridge = jnp.asarray(ridge, dtype)
    constants, fixed_ridge, init = jax.lax.stop_gradient((data, ridge, init))
    problem = ridge_problem(constants, fixed_ridge)
    assert data.only is not None
    p = jnp.sum(data.only, dtype=dtype)
    if score is None:
        stages = _with_learned_score(constants, problem, p, solver, monotone)
    else:
        init = None if init is None else init.astype(dtype)
        stages = _with_given_score(problem, p, fixed(score), solver, init)
    end, scoring, response = stages.end, stages.scoring, problem.response

    unusable = jnp.sum(problem.mean) + response.scale + fixed_ridge + scoring.table[0]
    unusable = nan_unless(response.count >= 2, unusable + jnp.sum(end.gamma))
    coef = spoiled_by(problem.to_coef(end.gamma), unusable)
    residuals = response.values - problem.X @ coef
    quantile = jax.lax.stop_gradient(jnp.asarray(stages.score._level, dtype))
    level = weighted_quantile(*sort_weighted(residuals, problem.weights), response.count, quantile)
    residuals -= level
    values = Tangents(
        coef=coef,
        intercept=response.origin + level - problem.origin @ coef,
        loss=spoiled_by(jnp.nansum(scoring(residuals) * residuals) / problem.count, unusable),
    )
    converged = end.converged & jnp.isfinite(unusable)
    answer = RidgeAnswer(problem, scoring, end, coef, residuals, quantile, converged, p)
    coef, intercept, loss = with_derivative(values, (data, ridge), answer, ridge_tangents)
    return Fit(
        coef=coef,
        intercept=intercept,
        loss=loss,
        score=stages.score,
        converged=converged,
        n_iter=end.log.steps,
        nobs=jnp.asarray(response.count, jnp.int32),
        history=end.log.losses,
        stage_one_steps=stages.stage_one_steps,
        learned=stages.learned,
        weights=data.weights_used,
        _where=data.where,
        _strayed=stages.strayed,
        _learning=stages.learning,
        _adaptive=score is None,
        _ridge=fixed_ridge,
    )


def checked_ridge(ridge: ArrayLike) -> Scalar | None:
    """The ridge, or None if it is known to be 0. Under `jit`, a bad one becomes NaN."""
    value = real_array("ridge", ridge)
    if value.ndim != 0:
        raise ValueError("ridge must be one number. Use jax.vmap for a path of them.")
    checked = in_range("ridge", value, 0, float("inf"), with_low=True)
    return checked if is_traced(checked) or checked > 0 else None


def ridge_data(
    X: ArrayLike,
    y: ArrayLike,
    where: ArrayLike | None,
    weights: ArrayLike | None,
    absorb: Unchecked = None,
    others: PyTree = (),
) -> Data:
    """`take_data`, for any number of columns. Idle ones do no harm, so small data is padded."""
    if absorb is not None:
        raise ValueError("ridge cannot be used with absorb. Pass the factor's dummies as columns.")
    data = take_data(X, y, where, weights, others=others, wide=True)
    if data.X.shape[1] == 0:
        raise ValueError("X has no columns for the ridge to shrink.")
    return dataclasses.replace(data, padded=padded_shape(*data.X.shape) if data.at_once else None)


def ridge_fit(
    data: Data,
    ridge: Scalar,
    score: Score | None,
    solver: Solver,
    init: AnyArray | None = None,
    monotone: bool = False,
) -> Fit:
    """The fit of `ridge_data`, with no warning. A `score` of None is learned."""
    if not isinstance(solver, Default):
        raise ValueError("ridge needs the default solver: the paper's algorithms have no penalty.")
    init = None if init is None else data.by_column(init)
    result = data.run(_ridge_program, ridge, score, solver, init, monotone=monotone)
    if score is None:
        score = wilcoxon()
        if not is_traced(result) and not np.asarray(result.learned):
            result = dataclasses.replace(result, score=score)
    if not is_traced(result.intercept) and not np.isfinite(np.asarray(result.intercept)):
        raise_cause(data, score, full_rank=False, varying=False)
    return vetted(data, result, score)

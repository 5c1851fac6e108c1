"""Minimising the GRR loss of any model.

A residual function r(params) and a start go in. Out comes a stationary point of

    L = mean(a(R_i) r_i(params)).

The parameters are flattened to a vector x. Stage one descends Wilcoxon's loss, and stage two the
target's: by `gauss_newton.py`, or under an optimizer by `optimizer.py`. Errors and
derivatives are those of the linear model that r is close to at the answer. Without an intercept,
all of this is done on the residuals and their mirror images: see `signed.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.derivative import Tangents, fixed
from grr_jax._core.learning import Learning, learn_score
from grr_jax._core.loss import LossInputs, Scoring, intercept_of
from grr_jax._core.problem import Observed, linear_problem
from grr_jax._models.nonlinear.approximation import (
    Inputs,
    Minimum,
    approximation,
    linear_data,
    solution_tangents,
)
from grr_jax._models.nonlinear.gauss_newton import (
    ResidualModel,
    marquardt_stage,
    tangent_model,
    whitened_stage,
)
from grr_jax._models.nonlinear.rows import ExplicitFunction, Rows, mode_for
from grr_jax._models.nonlinear.stationary import MOST_DENSE, is_minimum
from grr_jax._support.arrays import spoiled_by
from grr_jax._support.derivatives import with_derivative
from grr_jax._support.types import Flag, PyTree
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.solvers._loop import Log, new_log
from grr_jax.solvers._neighbourhood import neighbourhood

if TYPE_CHECKING:
    import optax

MOST_WITH_ERRORS = 500  # Parameters. Their covariance takes each one's derivative in each row.
# An optimizer's stages end when plateaus have cut its steps to these shares of their size.
_STAGE_ONE_FACTOR = 2**-3
_STAGE_TWO_FACTOR = 2**-8


class _TargetScore(NamedTuple):
    """The scores for stage two."""

    score: Score
    scoring: Scoring
    as_asked: Flag  # False if they were to be learned, but are Wilcoxon's.
    learning: Learning | None  # What learning them found. None for a score that was given.


class _BothStages(NamedTuple):
    """Where the two stages ended."""

    pilot: jax.Array  # Stage one's answer.
    x: jax.Array  # Stage two's.
    at_rest: Flag  # Whether an optimizer had stopped moving.
    log: Log
    target: _TargetScore


# Gives stage two's scores, from stage one's answer.
_TargetAt = Callable[[jax.Array], _TargetScore]
# Runs both stages. It takes the model, stage one's scores, stage two's, x and the most steps.
Method = Callable[[ResidualModel, Scoring, _TargetAt, jax.Array, int], _BothStages]


def by_gauss_newton(
    model: ResidualModel, surrogate: Scoring, target_at: _TargetAt, x: jax.Array, max_steps: int
) -> _BothStages:
    """Damped Gauss-Newton steps for up to half of `max_steps`, and then the solver of `fit`."""
    pilot, log = marquardt_stage(model, surrogate, x, new_log(x.dtype, 1), max_steps // 2)
    target = target_at(pilot)
    end = whitened_stage(model, target.scoring, pilot, log, max_steps - log.steps)
    return _BothStages(pilot, end.x, False, end.log, target)


def by_optimizer(
    optimizer: "optax.GradientTransformation | None",
    like: PyTree,
    model: ResidualModel,
    surrogate: Scoring,
    target_at: _TargetAt,
    x: jax.Array,
    max_steps: int,
) -> _BothStages:
    """Both stages under one optimizer, which sees x as a pytree `like` this."""
    # Here, because optax doubles the time that `import grr_jax` takes.
    from grr_jax._models.nonlinear.optimizer import FlatOptimizer, optimizer_stage

    flat = FlatOptimizer(optimizer, like)
    log = new_log(x.dtype, 1)
    pilot = optimizer_stage(model, surrogate, flat, x, log, _STAGE_ONE_FACTOR, max_steps // 2)
    target = target_at(pilot.x)
    steps_left = max_steps - pilot.log.steps
    end = optimizer_stage(
        model, target.scoring, flat, pilot.x, pilot.log, _STAGE_TWO_FACTOR, steps_left
    )
    return _BothStages(pilot.x, end.x, end.at_rest, end.log, target)


def _learn(model: ResidualModel, rows: Rows, x: jax.Array) -> tuple[Score, jax.Array, Learning]:
    """A score from the residuals at x, as `fit_adaptive` learns one with the Jacobian for X.

    Also returns whether it could be learned, and what was found. The rows must have no mirrors,
    which would pass for as much evidence again.
    """
    residuals = model.function(x)
    if len(x) <= MOST_DENSE:
        tangent = tangent_model(model, rows.scoring(wilcoxon(), residuals), x)
        data, basis = linear_data(model, rows, tangent, x), tangent.basis
    else:  # So many directions would show a dependence of the noise by chance alone.
        no_column = jnp.zeros_like(residuals)[:, None]
        data = Observed(no_column, residuals, rows.where, rows.weights, jnp.zeros(1, bool))
        basis = jnp.zeros_like(x)[:, None]
    problem = linear_problem(data)
    found = learn_score(problem, jnp.zeros_like(problem.design.mean), False)
    findings = found.findings.unless_unused(found.learned)
    score = Values(found.scoring.table, "Learned", found.scoring.count)
    return score, found.learned, dataclasses.replace(findings, noise=basis @ findings.noise)


class FlatSolution(NamedTuple):
    """What the compiled program returns."""

    end: Minimum
    intercept: jax.Array
    loss: jax.Array
    n_iter: jax.Array
    cov: jax.Array | None  # That of x, unless x is too long for one.
    taken_by_intercept: jax.Array | None  # Which entries of x are, with the same limit.
    strayed: jax.Array  # Whether stage two left the neighbourhood of stage one's answer.
    at_rest: Flag  # Whether an optimizer had stopped moving.
    as_asked: Flag  # False if the score was to be learned, but is Wilcoxon's.


def solve_model(
    function: ExplicitFunction,
    method: Method,
    max_steps: int,
    x: jax.Array,
    inputs: Inputs,
    score: Score | None,
) -> FlatSolution:
    """Minimises the loss of `function(inputs.closed, x)` from x. A `score` of None is learned.

    The descent is not differentiated. The answer gets its derivatives in `inputs` afterwards.
    """
    x, (closed, rows) = jax.lax.stop_gradient((x, inputs))
    mode = mode_for(function, closed, x)
    model = rows.model(function, closed, mode)
    first_residuals = model.function(x)

    def target_at(pilot: jax.Array) -> _TargetScore:
        if score is not None:
            return _TargetScore(score, rows.scoring(fixed(score), first_residuals), True, None)
        plain = dataclasses.replace(rows, has_intercept=True)
        learned, as_asked, learning = _learn(plain.model(function, closed, mode), plain, pilot)
        return _TargetScore(learned, rows.scoring(learned, first_residuals), as_asked, learning)

    stages = method(model, rows.scoring(wilcoxon(), first_residuals), target_at, x, max_steps)
    used, scoring, as_asked, learning = stages.target

    # Nearness is judged by the predictions, since a model's parameters have no common unit.
    near = neighbourhood(jnp.zeros(1, x.dtype), scoring, model.spread(stages.pilot), len(x))
    distance = model.distance(scoring, stages.pilot, stages.x)[None]
    strayed = near.excludes(distance)
    x = jnp.where(near.allows(distance), stages.x, stages.pilot)

    loss = model.evaluate(scoring, model.outlier_size(x), x).loss
    intercept = jnp.zeros_like(loss)
    if rows.has_intercept:
        intercept = intercept_of(
            used, LossInputs(model.function(x), None, rows.where, rows.weights)
        )
    x, intercept = spoiled_by(x, loss), spoiled_by(intercept, loss)
    converged = ~strayed & jnp.isfinite(loss) & is_minimum(model, scoring, x)

    end = Minimum(x, used, converged, learning)
    cov = taken = None
    if len(x) <= MOST_WITH_ERRORS:
        linear = approximation(model, rows, end)
        cov, taken = linear.cov(), linear.taken_by_intercept
    rule = functools.partial(solution_tangents, function, mode)
    x, intercept, loss = with_derivative(Tangents(x, intercept, loss), inputs, end, rule)
    end, steps = end._replace(x=x), stages.log.steps
    return FlatSolution(end, intercept, loss, steps, cov, taken, strayed, stages.at_rest, as_asked)

"""Minimising the GRR loss of any model.

A residual function r(params) and a start go in. Out comes a stationary point of

    L = mean(a(R_i) r_i(params)).

The parameters are flattened to a vector x. Stage one descends Wilcoxon's loss, and stage two the
target's: by `gauss_newton.py`, or under an optimizer by `optimizer.py`. Errors and
derivatives are those of the linear model that r is close to at the answer. Without an intercept,
all of this is done on the residuals and their mirror images: see `signed.py`. Where the
residuals come in blocks, stage one also finds their scales, which are then held fixed.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.derivative import Tangents, fixed
from grr_jax._core.learning import Learning, learn_score
from grr_jax._core.loss import LossInputs, intercept_of
from grr_jax._core.problem import Observed, linear_problem
from grr_jax._models.nonlinear.approximation import (
    Approximation,
    Minimum,
    approximation,
    linear_data,
    solution_tangents,
)
from grr_jax._models.nonlinear.gauss_newton import ResidualModel, Stage, tangent_model
from grr_jax._models.nonlinear.rows import ExplicitFunction, Rows, mode_for
from grr_jax._models.nonlinear.scales import shows_its_scale
from grr_jax._models.nonlinear.stationary import MOST_DENSE, footing, is_minimum
from grr_jax._support import control
from grr_jax._support.arrays import nan_unless, spoiled_by
from grr_jax._support.derivatives import with_derivative
from grr_jax._support.types import Count, Flag, PyTree
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.solvers._loop import Log, new_log
from grr_jax.solvers._neighbourhood import neighbourhood

MOST_WITH_ERRORS = 500  # Parameters. Their covariance takes each one's derivative in each row.
_SAME_SCALE = 0.01  # A change in the log of a block's scale that is not worth another round.
_MOST_ROUNDS = 30
_ROUNDS_IN_VIEW = 8  # A round may take one in so many of the steps that are left.


class _Pilot(NamedTuple):
    """Stage one's answer."""

    x: jax.Array
    rows: Rows  # With the scales at x.
    log: Log
    rounds: jax.Array
    scales_moved: jax.Array  # Whether the last round changed a scale.


def _stage_one(
    stage: Stage,
    model_of: Callable[[Rows], ResidualModel],
    rows: Rows,
    x: jax.Array,
    max_steps: int,
) -> _Pilot:
    """Descends Wilcoxon's loss. With blocks it does so again, until their scales have settled."""

    def with_scales_at(x: jax.Array, rows: Rows) -> Rows:
        as_given = dataclasses.replace(rows, has_intercept=True, scales=None)
        return rows.with_scales_of(model_of(as_given).function(x), len(x))

    def descended(pilot: _Pilot, most_steps: Count) -> _Pilot:
        model = model_of(pilot.rows)
        scoring = pilot.rows.scoring(wilcoxon(), model.function(pilot.x))
        end = stage(model, scoring, pilot.x, pilot.log, most_steps)
        return pilot._replace(x=end.x, log=end.log, rounds=pilot.rounds + 1)

    def one_round(pilot: _Pilot) -> _Pilot:
        # Under a scale that is far too large a descent may never end, so none gets all the steps.
        pilot = descended(pilot, (max_steps - pilot.log.steps) // _ROUNDS_IN_VIEW)
        rows = with_scales_at(pilot.x, pilot.rows)
        changes = jnp.abs(jnp.log(jnp.asarray(rows.scales) / jnp.asarray(pilot.rows.scales)))
        return pilot._replace(rows=rows, scales_moved=jnp.max(changes) > _SAME_SCALE)

    start = _Pilot(x, rows, new_log(x.dtype, 1), jnp.int32(0), jnp.bool(True))
    if rows.scales is None:
        return descended(start, max_steps)._replace(scales_moved=jnp.bool(False))
    return control.while_loop(
        lambda pilot: pilot.scales_moved & (pilot.rounds < _MOST_ROUNDS),
        one_round,
        start._replace(rows=with_scales_at(x, rows)),
    )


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


class _Scales(NamedTuple):
    """What was found of each block's scale."""

    used: jax.Array
    reported: jax.Array  # NaN for an empty block, or a failed fit.
    are_shown: jax.Array  # False for a block with too few rows to show one.


def _checked_scales(rows: Rows, linear: Approximation | None, loss: jax.Array) -> _Scales:
    used = jnp.asarray(rows.scales)
    counts = rows.block_sums(jnp.ones(sum(rows.sizes), used.dtype))
    leverages = jnp.zeros_like(counts) if linear is None else rows.block_sums(linear.leverage())
    reported = nan_unless((counts > 0) & jnp.isfinite(loss), used)
    return _Scales(used, reported, shows_its_scale(counts, leverages))


class FlatSolution(NamedTuple):
    """What the compiled program returns."""

    end: Minimum
    pilot: jax.Array  # The x at which stage one ended.
    intercept: jax.Array
    loss: jax.Array
    scales: _Scales | None  # None unless the residuals come in blocks.
    scales_moved: jax.Array  # Whether they had yet to settle.
    n_iter: jax.Array
    cov: jax.Array | None  # That of x, unless x is too long for one.
    df: jax.Array | None  # Its degrees of freedom.
    taken_by_intercept: jax.Array | None  # Which entries of x are, with the same limit.
    strayed: jax.Array  # Whether stage two left the neighbourhood of stage one's answer.
    is_blurred: jax.Array  # Whether the dtype has too few digits for x.
    fell_flat: jax.Array  # Whether the steps led to where no parameter matters.
    at_rest: Flag  # Whether an optimizer had stopped moving.
    as_asked: Flag  # False if the score was to be learned, but is Wilcoxon's.


def solve_model(
    function: ExplicitFunction,
    stages: Sequence[Stage],
    max_steps: int,
    x: jax.Array,
    closed: list[PyTree],
    rows: Rows,
    score: Score | None,
) -> FlatSolution:
    """Minimises the loss of `function(closed, x)` from x. A `score` of None is learned.

    The descent is not differentiated. The answer gets its derivatives in `closed` and in the
    rows' weights afterwards.
    """
    given_closed, given_rows = closed, rows
    x, closed, rows = jax.lax.stop_gradient((x, closed, rows))
    start, mode = x, mode_for(function, closed, x)
    model_of = functools.partial(Rows.model, function=function, closed=closed, mode=mode)
    pilot = _stage_one(stages[0], model_of, rows, x, max_steps // 2)
    rows, model = pilot.rows, model_of(pilot.rows)

    as_asked: Flag = True
    if score is None:
        plain = dataclasses.replace(rows, has_intercept=True)
        used, as_asked, learning = _learn(model_of(plain), plain, pilot.x)
    else:
        used, learning = score, None
    scoring = rows.scoring(used if score is None else fixed(used), model.function(x))
    last = stages[1](model, scoring, pilot.x, pilot.log, max_steps - pilot.log.steps)

    # Nearness is judged by the predictions, since a model's parameters have no common unit.
    near = neighbourhood(jnp.zeros(1, x.dtype), scoring, model.spread(pilot.x), len(x))
    distance = model.distance(scoring, pilot.x, last.x)[None]
    strayed = near.excludes(distance)
    x = jnp.where(near.allows(distance), last.x, pilot.x)

    loss = model.evaluate(scoring, model.outlier_size(x), x).loss
    intercept = jnp.zeros_like(loss)
    if rows.has_intercept:
        intercept = intercept_of(
            used, LossInputs(model.function(x), None, rows.where, rows.weights)
        )
    x, intercept = spoiled_by(x, loss), spoiled_by(intercept, loss)
    flat, blurred = jax.lax.map(functools.partial(footing, model), jnp.stack([start, x]))
    fell_flat = flat[1] & ~flat[0]
    is_blurred = jnp.where(fell_flat, blurred[0], blurred[1])
    converged = ~fell_flat & ~is_blurred & ~strayed & ~pilot.scales_moved & jnp.isfinite(loss)
    converged &= is_minimum(model, scoring, x)

    end = Minimum(x, used, converged, learning)
    cov = df = taken = linear = None
    if len(x) <= MOST_WITH_ERRORS:
        linear = approximation(model, rows, end)
        cov, df, taken = linear.cov(), linear.df(), linear.taken_by_intercept
    scales = None if rows.scales is None else _checked_scales(rows, linear, loss)
    if scales is not None:
        end = end._replace(converged=converged & jnp.all(scales.are_shown))
    rule = functools.partial(solution_tangents, function, mode)
    inputs = given_closed, dataclasses.replace(given_rows, scales=rows.scales)
    x, intercept, loss = with_derivative(Tangents(x, intercept, loss), inputs, end, rule)
    return FlatSolution(
        end=end._replace(x=x),
        pilot=pilot.x,
        intercept=intercept,
        loss=loss,
        scales=scales,
        scales_moved=pilot.scales_moved,
        n_iter=last.log.steps,
        cov=cov,
        df=df,
        taken_by_intercept=taken,
        strayed=strayed,
        is_blurred=is_blurred,
        fell_flat=fell_flat,
        at_rest=last.at_rest,
        as_asked=as_asked,
    )

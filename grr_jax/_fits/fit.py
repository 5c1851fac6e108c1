"""Fitting a linear model with a given score."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.data import Data, take_data, weights_used
from grr_jax._fits.derivative import differentiable, fixed
from grr_jax._fits.learning import Learning
from grr_jax._fits.result import Fit, Uncertainty, announced
from grr_jax._fits.robust import estimate_of, robust_errors
from grr_jax._linear.curvature import (
    Residuals,
    curvature,
    effective,
    quantile_std_error,
    to_tau,
    wilcoxon_tau,
)
from grr_jax._linear.problem import Observed, Problem, linear_problem
from grr_jax._linear.sandwich import snapped
from grr_jax._support import control
from grr_jax._support.checks import is_traced, real_array
from grr_jax._support.guest import own_transfers
from grr_jax._support.nans import spoiled_by
from grr_jax._support.runtime import program
from grr_jax.ranking._order_statistics import weighted_quantile
from grr_jax.ranking._ranks import sort_weighted
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score
from grr_jax.solvers._default import as_solver
from grr_jax.solvers._solver import Outcome, Solver


def _tau(e: Residuals, table: jax.Array, is_wilcoxon: Any, learning: Learning | None) -> jax.Array:
    if learning is None:
        tau = to_tau(curvature(e, table), e)
    else:
        # The learner's own estimate bounds it: the fit has tied rows at a sharp score's steps, and
        # spacings can lose such a score altogether.
        c_H = curvature(e, table, learning.kernel_share) / learning.inflation
        tau = to_tau(jnp.fmin(jnp.fmax(c_H, learning.curvature / 2), learning.curvature), e)
    if is_wilcoxon is False:
        return tau
    return control.cond(is_wilcoxon, lambda: wilcoxon_tau(e, fallback=tau), lambda: tau)


def conclude(
    data: Observed,
    problem: Problem,
    score: Score,
    outcome: Outcome,
    is_wilcoxon: Any,
    learning: Learning | None = None,
) -> Fit:
    """The intercept, loss and standard errors at a solver's answer."""
    design, response, theta = problem.design, problem.response, outcome.theta
    columns, count, coef = design.columns, response.count, design.to_coef(theta)
    scoring, residuals = problem.scoring(score), problem.residuals(theta)
    ordered, weights = sort_weighted(residuals, design.weights)
    e, table = effective(ordered, scoring, weights, design.rank, response.resolution(theta))
    level = weighted_quantile(ordered, weights, count, score._level)
    terms = (
        table * (ordered - level) if weights is None else scoring(residuals) * (residuals - level)
    )
    inputs = jnp.sum(theta) + response.scale + table[0]
    root = design.whitener / columns.unit[:, None]
    errors = Uncertainty(
        tau=spoiled_by(_tau(e, table, is_wilcoxon, learning), inputs),
        inverse_gram=root @ root.T / design.count,
        column_means=design.column_means,
        level_std_error=quantile_std_error(e, score._level, table),
    )
    fit = Fit(
        coef=spoiled_by(coef, inputs),
        intercept=spoiled_by(response.origin + level - columns.origin @ coef, inputs),
        loss=spoiled_by(jnp.sum(jnp.where(jnp.isnan(terms), 0, terms)) / design.count, inputs),
        score=score,
        converged=outcome.converged & jnp.isfinite(inputs),
        n_iter=outcome.log.steps,
        nobs=jnp.asarray(count, jnp.int32),
        history=outcome.log.losses,
        stage_one_steps=outcome.stage_one_steps,
        learned=jnp.bool(False),
        weights=weights_used(data),
        _uncertainty=errors,
        _where=data.where,
        _strayed=outcome.strayed,
        _learning=learning,
    )
    if weights is None:
        return fit
    cov = robust_errors(problem, scoring, estimate_of(fit), snapped(residuals - level, e.tie)).cov
    return dataclasses.replace(fit, _uncertainty=dataclasses.replace(errors, robust=cov))


@program
def fit_program(data: Observed, score: Score, solver: Solver, init: Any, slack: Any) -> Fit:
    """`slack` is a tolerance that the solver may use in place of a tighter one."""
    (held, init), score = jax.lax.stop_gradient((data, init)), fixed(score)
    problem = linear_problem(held)
    init = None if init is None else init.astype(data.y.dtype)
    outcome = solver._loosened(slack)._solve(problem, problem.scoring(score), init)
    return differentiable(
        conclude(held, problem, score, outcome, score._is_wilcoxon), problem, data
    )


def fitted(data: Data, score: Score, solver: Solver | None = None, init: Any = None) -> Fit:
    """`fit`, with no warning."""
    result = data.fit(fit_program, score, as_solver(solver), data.by_column(init), 0.0, score=score)
    return data.vetted(result, score)


def _checked_init(init: ArrayLike | None, p: int) -> Any:
    if init is None:
        return None
    start = real_array("init", init)
    if start.shape != (p,):
        raise ValueError(f"init must hold the {p} slope(s), but has shape {start.shape}.")
    if not is_traced(start) and not np.isfinite(start).all():
        raise ValueError("There is NaN or infinity in init.")
    return start


@own_transfers
def fit(
    X: ArrayLike,
    y: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    solver: Solver | None = None,
    init: ArrayLike | None = None,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Fit:
    """Fits y = intercept + X @ coef + noise by minimising `grr_loss`.

    Stage one descends the convex Wilcoxon loss and stage two the score's own. For a score that is
    not increasing, the answer is the stationary point near stage one's.

    `coef`, `intercept` and `loss` have smoothed first derivatives in X, y and the weights. The
    standard errors count as constants.

    Args:
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response, of shape `(n,)`.
        score: A score, or the name of one.
        solver: One of `grr.solvers`. The default needs no tuning.
        init: The slopes to start from.
        where: A boolean mask of the rows to use. The others may hold NaN.
        weights: Sampling weights, of any scale. 0 masks a row. The fit's errors are then robust.

    Returns:
        A `Fit`. Under `jit` or `vmap`, unusable data gives NaN and `converged=False`. Outside
        them, a fit that has not converged warns.

    Raises:
        ValueError: For unusable data, naming the cause and the column.

    Example:
        >>> result = grr.fit([1, 2, 3, 4, 5, 6], [3, 5, 7, 9, 11, 1000], "sign")
        >>> print(result.coef.round(6), result.intercept.round(6))
        [2.] 1.0

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 3.
    """
    score, solver = as_score(score), as_solver(solver)
    data = take_data(X, y, where, weights, others=(score, init))
    return announced(fitted(data, score, solver, _checked_init(init, data.X.shape[1])))

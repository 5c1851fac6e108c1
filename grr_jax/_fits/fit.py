"""Fitting a linear model with a given score."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.data import take_data
from grr_jax._fits.result import Fit, Uncertainty
from grr_jax._linear.curvature import (
    curvature,
    fold_curvature,
    in_order,
    quantile_std_error,
    to_tau,
    wilcoxon_tau,
)
from grr_jax._linear.problem import Problem, linear_problem
from grr_jax._support.checks import is_traced, real_array
from grr_jax._support.nans import spoiled_by
from grr_jax._support.runtime import program
from grr_jax.ranking._order_statistics import sample_quantile
from grr_jax.ranking._ranks import sort
from grr_jax.scores._classic import Wilcoxon, as_score
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, whole_sample
from grr_jax.solvers._default import as_solver
from grr_jax.solvers._solver import Outcome, Solver


def conclude(
    problem: Problem, score: Score, outcome: Outcome, where: Any, folds: Scoring | None = None
) -> Fit:
    """The intercept, loss and standard errors at a solver's answer, from one more sort."""
    design, response, theta = problem.design, problem.response, outcome.theta
    columns, count, coef = design.columns, response.count, design.to_coef(theta)
    table = score._table(count, len(response.values), theta.dtype)
    residuals, p, resolution = problem.residuals(theta), len(theta), response.resolution(theta)
    e = in_order(sort(residuals), count, p, resolution)
    level = sample_quantile(e.ordered, count, score._level)
    loss = jnp.sum(jnp.where(jnp.isnan(e.ordered), 0, table * (e.ordered - level))) / e.n
    c_H = curvature(e, table) if folds is None else fold_curvature(residuals, folds, p, resolution)
    tau = to_tau(c_H, e)
    if isinstance(score, Wilcoxon):
        tau = wilcoxon_tau(e, fallback=tau)
    inputs = jnp.sum(theta) + response.scale + table[0]
    root = design.whitener / columns.unit[:, None]
    return Fit(
        coef=spoiled_by(coef, inputs),
        intercept=spoiled_by(response.origin + level - columns.origin @ coef, inputs),
        loss=spoiled_by(loss, inputs),
        score=score,
        converged=outcome.converged & jnp.isfinite(inputs),
        n_iter=outcome.log.steps,
        nobs=jnp.asarray(count, jnp.int32),
        history=outcome.log.losses,
        stage_one_steps=outcome.stage_one_steps,
        learned=jnp.bool(False),
        _uncertainty=Uncertainty(
            tau=spoiled_by(tau, inputs),
            inverse_gram=root @ root.T / e.n,
            column_means=columns.origin + columns.unit * design.mean,
            level_std_error=quantile_std_error(e, score._level, table),
        ),
        _where=where,
        _folds=folds,
    )


@program
def _fit(X: Any, y: jax.Array, where: Any, score: Score, solver: Solver, init: Any) -> Fit:
    problem = linear_problem(X, y, where)
    scoring = whole_sample(score, problem.response.count, y)
    init = None if init is None else init.astype(y.dtype)
    return conclude(problem, score, solver._solve(problem, scoring, init), where)


def _checked_init(init: ArrayLike | None, p: int) -> Any:
    if init is None:
        return None
    start = real_array("init", init)
    if start.shape != (p,):
        raise ValueError(f"init must hold the {p} slope(s), but has shape {start.shape}.")
    if not is_traced(start) and not np.isfinite(start).all():
        raise ValueError("There is NaN or infinity in init.")
    return start


def fit(
    X: ArrayLike,
    y: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    solver: Solver | None = None,
    init: ArrayLike | None = None,
    where: ArrayLike | None = None,
) -> Fit:
    """Fits y = intercept + X @ coef + noise by minimising `grr_loss`.

    Stage one descends the convex Wilcoxon loss and stage two the score's own. For a score that is
    not increasing, the answer is the stationary point near stage one's.

    Args:
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response, of shape `(n,)`.
        score: A score, or the name of one.
        solver: One of `grr.solvers`. The default needs no tuning.
        init: The slopes to start from.
        where: A boolean mask of the rows to use. The others may hold NaN.

    Returns:
        A `Fit`. Under `jit` or `vmap`, unusable data gives NaN and `converged=False`.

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
    data = take_data(X, y, where, others=(score, init))
    result = data.run(_fit, score, solver, _checked_init(init, data.X.shape[1]))
    return data.vetted(result, score)

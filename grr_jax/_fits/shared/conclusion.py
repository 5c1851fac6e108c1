"""From a solver's answer to a `Fit`: the intercept, the loss and the standard errors.

The errors are the classical tau^2 (X'X)^-1 of the paper's Theorem 2. Under weights, absorbed
effects or censoring those do not hold, so the fit gets the sandwich as well.
"""

import dataclasses

import jax
import jax.numpy as jnp

from grr_jax._fits.shared.learning import Learning
from grr_jax._fits.shared.linearisation import linearise
from grr_jax._fits.shared.result import FactorCodes, Fit, Uncertainty
from grr_jax._linear.correlation import Clustered, Independent
from grr_jax._linear.curvature import (
    SortedResiduals,
    curvature,
    effective,
    quantile_std_error,
    to_tau,
    wilcoxon_tau,
)
from grr_jax._linear.problem import FittedLine, Observed, Problem
from grr_jax._linear.sandwich import sandwich
from grr_jax._support import control
from grr_jax._support.nans import spoiled_by
from grr_jax._support.types import Flag
from grr_jax.scores._score import Score
from grr_jax.solvers._solver import Outcome

# Residuals within this many roundings of the data, or this share of the response's spread, are
# none.
_STORAGE_ROUNDINGS, _SOLVED = 4, 1e-12


def _tau(
    e: SortedResiduals, table: jax.Array, is_wilcoxon: Flag, learning: Learning | None
) -> jax.Array:
    """1 / c_H: from spacings, or for Wilcoxon's score by the estimate that is its own."""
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


def _is_perfect(problem: Problem, line: FittedLine) -> jax.Array:
    """Whether the residuals are nothing but rounding."""
    response, means = problem.response, problem.design.column_means
    # Storing y and X rounds them in proportion to their size, whatever their spread.
    size = jnp.abs(response.origin) + jnp.abs(means) @ jnp.abs(line.coef)
    rounding = _STORAGE_ROUNDINGS * jnp.finfo(size.dtype).eps * size + _SOLVED * response.scale
    return line.ordered[response.count - 1] - line.ordered[0] <= rounding


def _weights_df(data: Observed, problem: Problem) -> jax.Array | None:
    """The most degrees of freedom that the weights leave a sandwich (Satterthwaite).

    A row's share of the variance goes as its squared weight. An absorbed fit sums them by cluster.
    """
    if problem.design.weights is None:
        return None
    squares = problem.design.weights**2
    if data.absorb is not None:
        squares = data.absorb[0].sums(squares)
    return 1 / jnp.sum((squares / jnp.sum(squares)) ** 2)


def _loss(problem: Problem, score: Score, line: FittedLine) -> jax.Array:
    """The mean of a(R_i) e_i. Where a goes by rank alone, the known order saves a sort."""
    scoring = problem.scoring(score)
    if scoring.weights is None and problem.response.censoring is None:
        terms = scoring.table * (line.ordered - line.ordered[scoring.count // 2])
    else:
        terms = scoring(line.residuals) * line.residuals
    return jnp.nansum(terms) / problem.design.count


def classical_fit(
    data: Observed,
    problem: Problem,
    score: Score,
    outcome: Outcome,
    is_wilcoxon: Flag,
    learning: Learning | None = None,
) -> tuple[Fit, FittedLine]:
    """The fit at a solver's answer, with classical errors; and its line."""
    problem = problem.less(outcome.effects)
    design, response = problem.design, problem.response
    line = problem.line(design.to_coef(outcome.theta), score._level)
    e, table = effective(
        line.ordered,
        problem.scoring(score),
        line.ordered_weights,
        design.parameters,
        line.resolution,
    )
    nan_if_unusable = jnp.sum(outcome.theta) + response.scale + table[0]
    perfect = _is_perfect(problem, line)
    to_coef = design.whitener / design.columns.unit[:, None]
    errors = Uncertainty(
        tau=spoiled_by(
            jnp.where(perfect, 0, _tau(e, table, is_wilcoxon, learning)), nan_if_unusable
        ),
        inverse_gram=to_coef @ to_coef.T / design.count,
        column_means=design.column_means,
        level_std_error=jnp.where(perfect, 0, quantile_std_error(e, score._level, table)),
        weights_df=_weights_df(data, problem),
        tie=e.tie,
        precision_spent=jnp.asarray(line.precision_spent),
    )
    factors = None
    if data.absorb is not None and design.effects is not None:
        codes = jnp.stack([labels.codes for labels in data.absorb], axis=1)
        factors = FactorCodes(codes, design.effects.identified)
    fit = Fit(
        coef=spoiled_by(line.coef, nan_if_unusable),
        intercept=spoiled_by(line.intercept, nan_if_unusable),
        loss=spoiled_by(_loss(problem, score, line), nan_if_unusable),
        score=score,
        converged=outcome.converged
        & jnp.isfinite(nan_if_unusable)
        & jnp.logical_not(line.precision_spent),
        n_iter=outcome.log.steps,
        nobs=jnp.asarray(response.count, jnp.int32),
        history=outcome.log.losses,
        stage_one_steps=outcome.stage_one_steps,
        learned=jnp.logical_and(learning is not None, jnp.logical_not(is_wilcoxon)),
        weights=data.weights_used,
        effects=None if outcome.effects is None else spoiled_by(outcome.effects, nan_if_unusable),
        _uncertainty=errors,
        _where=data.where,
        _strayed=outcome.strayed,
        _learning=learning,
        _adaptive=learning is not None,
        _absorbed=factors,
        _censoring=data.censoring,
    )
    return fit, line


def with_robust_errors(data: Observed, problem: Problem, fit: Fit, line: FittedLine) -> Fit:
    """The fit with its sandwich, clustered on the first absorbed factor if there is one."""
    correlation = Independent() if data.absorb is None else Clustered(data.absorb[0])
    robust = sandwich(linearise(problem, fit, line), correlation).cov
    return dataclasses.replace(fit, _uncertainty=dataclasses.replace(fit._errors, robust=robust))


def conclude(
    data: Observed,
    problem: Problem,
    score: Score,
    outcome: Outcome,
    is_wilcoxon: Flag,
    learning: Learning | None = None,
) -> Fit:
    """The fit at a solver's answer. With `learning`, the score was learned unless `is_wilcoxon`."""
    fit, line = classical_fit(data, problem, score, outcome, is_wilcoxon, learning)
    if data.weights is None and data.absorb is None:
        return fit
    return with_robust_errors(data, problem, fit, line)

"""From a solver's answer to a `Fit`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._fits.shared.data import weights_used
from grr_jax._fits.shared.learning import Learning
from grr_jax._fits.shared.result import Absorbed, Fit, Uncertainty
from grr_jax._fits.shared.robust import estimate_of, robust_errors
from grr_jax._linear.curvature import (
    SortedResiduals,
    curvature,
    effective,
    quantile_std_error,
    to_tau,
    wilcoxon_tau,
)
from grr_jax._linear.problem import Observed, Problem
from grr_jax._linear.sandwich import snapped
from grr_jax._support import control
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax.ranking._order_statistics import weighted_quantile
from grr_jax.ranking._ranks import sort_weighted
from grr_jax.scores._score import Score
from grr_jax.solvers._solver import Outcome

# Residuals within so many roundings of the data, or this share of the response's spread, are none.
_STORAGE_ROUNDINGS, _SOLVED = 4, 1e-12


def _tau(
    e: SortedResiduals, table: jax.Array, is_wilcoxon: Any, learning: Learning | None
) -> jax.Array:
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
    problem = problem.less(outcome.effects)
    design, response, theta = problem.design, problem.response, outcome.theta
    columns, count, coef = design.columns, response.count, design.to_coef(theta)
    scoring, residuals = problem.scoring(score), problem.residuals(theta)
    ordered, weights = sort_weighted(residuals, design.weights)
    e, table = effective(
        ordered, scoring, weights, design.parameters, problem.resolution(theta, ordered)
    )
    level = weighted_quantile(ordered, weights, count, score._level)
    terms = (
        table * (ordered - level) if weights is None else scoring(residuals) * (residuals - level)
    )
    inputs = jnp.sum(theta) + response.scale + table[0]
    root = design.whitener / columns.unit[:, None]
    # Storing y and X rounds them in proportion to their size, whatever their spread.
    size = jnp.abs(response.origin) + jnp.abs(columns.origin) @ jnp.abs(coef)
    rounding = _STORAGE_ROUNDINGS * jnp.finfo(size.dtype).eps * size + _SOLVED * response.scale
    perfect = ordered[count - 1] - ordered[0] <= rounding
    errors = Uncertainty(
        tau=spoiled_by(jnp.where(perfect, 0, _tau(e, table, is_wilcoxon, learning)), inputs),
        inverse_gram=root @ root.T / design.count,
        column_means=design.column_means,
        level_std_error=jnp.where(perfect, 0, quantile_std_error(e, score._level, table)),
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
    if design.effects is not None:
        codes = jnp.stack([labels.codes for labels in data.absorb], axis=1)
        absorbed = Absorbed(codes, design.effects.identified)
        fit = dataclasses.replace(
            fit, effects=spoiled_by(outcome.effects, inputs), _absorbed=absorbed
        )
    elif weights is None:
        return fit
    residuals, groups = snapped(residuals - level, e.tie), (data.absorb or ())[:1]
    cov = robust_errors(problem, scoring, estimate_of(fit), residuals, groups).cov
    cov = nan_unless(groups[0].count > 1, cov) if groups else cov
    return dataclasses.replace(fit, _uncertainty=dataclasses.replace(errors, robust=cov))

"""From a solver's answer to an `Estimate`, and from that to the `Linearised` form of all inference.

This is the one seam between the kinds of fit and the kinds of error. A fit finds its slopes and
calls `conclude`. It then has an intercept, a loss and standard errors; and through `linearise` it
has robust, clustered and serial errors, influence, degrees of freedom, draws and derivatives.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.correlation import Clustered, Independent
from grr_jax._core.curvature import (
    READS,
    SortedResiduals,
    curvature,
    effective,
    quantile_std_error,
    tie_distance,
    to_tau,
    wilcoxon_tau,
)
from grr_jax._core.design import Design
from grr_jax._core.estimate import Estimate, FactorCodes, Uncertainty
from grr_jax._core.height import HodgesLehmannHeight, QuantileHeight
from grr_jax._core.learning import Learning
from grr_jax._core.linearised import Linearised, ScoreNoise, parameter_map, snapped
from grr_jax._core.loss import Scoring
from grr_jax._core.precision import precision_of
from grr_jax._core.problem import FittedLine, Observed, Problem, RankProblem, linear_problem
from grr_jax._core.sandwich import sandwich
from grr_jax._support import control
from grr_jax._support.arrays import in_floats, spoiled_by
from grr_jax._support.types import Flag
from grr_jax.ranking._ranks import effective_size, spread
from grr_jax.scores._score import Score
from grr_jax.solvers._solver import Outcome

# A fit's own data gives back its intercept to within this share of a standard error, plus the
# rounding of a fit that was made or stored in float32.
_SAME_INTERCEPT, _FLOAT32_ROUNDING = 0.01, 4e-6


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


def _weights_df(design: Design) -> jax.Array | None:
    """The most degrees of freedom that the weights leave a sandwich (Satterthwaite).

    A row's share of the variance goes as its squared weight. An absorbed fit sums them by cluster.
    """
    if design.weights is None:
        return None
    squares = design.weights**2
    if design.effects is not None:
        squares = design.effects.factors.labels[0].sums(squares)
    return 1 / jnp.sum((squares / jnp.sum(squares)) ** 2)


def _loss(scoring: Scoring, line: FittedLine) -> jax.Array:
    """The mean of a(R_i) e_i. Where a goes by rank alone, the known order saves a sort."""
    if type(scoring) is Scoring and scoring.weights is None:
        terms = scoring.table * (line.ordered - line.ordered[scoring.count // 2])
    else:
        terms = scoring(line.residuals) * line.residuals
    return jnp.nansum(terms) / scoring.count.astype(terms.dtype)


def _with_classical_errors(
    problem: Problem, fit: Estimate, line: FittedLine, reads: int
) -> Estimate:
    """tau^2 (X'X)^-1, as in the paper's Theorem 2."""
    design, precision = problem.design, precision_of(problem, line)
    scoring = problem.scoring(fit.score)
    e, table = effective(
        line.ordered, scoring, line.ordered_weights, design.parameters, precision.resolution
    )
    is_wilcoxon = fit.score._is_wilcoxon if fit.learned is None else ~fit.learned
    tau = jnp.where(
        precision.is_perfect, 0, _tau(replace(e, reads=reads), table, is_wilcoxon, fit.learning)
    )
    height_std_error = quantile_std_error(e, fit.score._quantile, table)
    to_coef = design.whitener / design.columns.unit[:, None]
    errors = Uncertainty(
        tau=spoiled_by(tau, fit.intercept),
        inverse_gram=to_coef @ to_coef.T / design.count,
        column_means=design.column_means,
        height_std_error=jnp.where(precision.is_perfect, 0, height_std_error),
        anchor=spoiled_by(line.anchor, fit.intercept),
        weights_df=_weights_df(design),
        precision_spent=precision.is_spent,
    )
    return replace(fit, converged=fit.converged & ~precision.is_spent, uncertainty=errors)


def _with_sandwich(problem: Problem, fit: Estimate, line: FittedLine) -> Estimate:
    """It is clustered on the first absorbed factor, if there is one."""
    near, effects = linearise(problem, fit, line).calibrated(), problem.design.effects
    correlation = Independent() if effects is None else Clustered(effects.factors.labels[0])
    if effects is not None:
        codes = jnp.stack([labels.codes for labels in effects.factors.labels], axis=1)
        fit = replace(fit, absorbed=FactorCodes(codes, effects.identified))
    return replace(fit, intercept=near.params[0]).with_errors(
        tau=near.tau,
        height_std_error=near.height.std_error,
        robust=sandwich(near, correlation).cov,
    )


def conclude(
    problem: RankProblem,
    score: Score,
    outcome: Outcome,
    learning: Learning | None = None,
    learned: jax.Array | None = None,
    *,
    with_errors: bool = True,
    reads: int = READS,
) -> Estimate:
    """The fit at a solver's answer. It is NaN if that is, or if the response or the score is.

    Only a whitened `Problem` has errors. They are classical if its rows are unweighted, absorb no
    effects and are all exact; and otherwise they are a sandwich. tau `reads` so many residuals.
    """
    problem = problem.less(outcome.effects)
    scoring = problem.scoring(score)
    nan_if_unusable = jnp.sum(outcome.theta) + problem.response.scale + scoring.table[0]
    line = problem.line(problem.design.to_coef(outcome.theta), score._quantile)
    fit = Estimate(
        coef=spoiled_by(line.coef, nan_if_unusable),
        intercept=spoiled_by(line.intercept, nan_if_unusable),
        loss=spoiled_by(_loss(scoring, line), nan_if_unusable),
        score=score,
        converged=outcome.converged & jnp.isfinite(nan_if_unusable),
        n_iter=outcome.log.steps,
        nobs=scoring.count,
        history=outcome.log.losses,
        stage_one_steps=outcome.stage_one_steps,
        strayed=outcome.strayed,
        learned=learned,
        learning=learning,
        effects=None if outcome.effects is None else spoiled_by(outcome.effects, nan_if_unusable),
    )
    if not (with_errors and isinstance(problem, Problem)):
        return fit
    design, fit = problem.design, _with_classical_errors(problem, fit, line, reads)
    is_plain = design.weights is None and design.effects is None
    is_exact = problem.response.observation.exact is True
    return fit if is_plain and is_exact else _with_sandwich(problem, fit, line)


def _height(fit: Estimate, design: Design) -> QuantileHeight:
    errors, quantile = fit.errors, jnp.asarray(fit.score._quantile, design.dtype)
    parts = quantile, errors.height_std_error, effective_size(design.weights, design.count)
    if errors.past_median is None:
        return QuantileHeight(*parts)
    return HodgesLehmannHeight(*parts, errors.past_median)


def _score_noise(fit: Estimate, design: Design) -> ScoreNoise:
    inflation, slopes = jnp.ones((), design.dtype), jnp.zeros_like(design.mean)
    if fit.learning is not None:
        inflation, slopes = fit.learning.inflation, fit.learning.noise
    if (choice := fit.errors.choice) is not None:  # The two are independent, so their squares add.
        slopes = jnp.where(choice < 0, -1, 1).astype(design.dtype) * jnp.hypot(slopes, choice)
    return ScoreNoise(fit.learned, inflation, jnp.append(-design.column_means @ slopes, slopes))


def fitted_line(problem: Problem, fit: Estimate) -> FittedLine:
    """The line of a fit's slopes through the problem's data, less the fit's absorbed effects."""
    return problem.less(fit.effects).line(fit.coef, fit.score._quantile)


def linearise(problem: Problem, fit: Estimate, line: FittedLine) -> Linearised:
    """`line` is the `fitted_line`, which the caller may have had a use for already."""
    design, count = problem.design, problem.response.count
    tie = tie_distance(line.ordered, count, precision_of(problem, line).resolution)
    to_coef = design.whitener / design.columns.unit[:, None]
    plain = Linearised(
        Z=design,
        residuals=snapped(line.residuals, tie),
        scoring=problem.scoring(fit.score),
        tau=fit.tau,
        spread=spread(line.ordered, count),
        tie=tie,
        height=_height(fit, design),
        params=jnp.append(fit.intercept, line.coef),
        to_params=parameter_map(to_coef, design.column_means),
        undetermined=jnp.zeros(len(to_coef) + 1, bool),
        score_noise=_score_noise(fit, design),
    )
    return problem.response.observation.linearised(plain)


class DataCheck(NamedTuple):
    """What was found of the data that came with a fit."""

    usable: jax.Array  # Whether any fit could be made on it.
    same_data: jax.Array  # Whether this fit was.


def allowed_gap(fit: Linearised, size: jax.Array) -> jax.Array:
    """How far from a fit's intercept its own data may put it, for numbers of about this size."""
    return _SAME_INTERCEPT * fit.step / jnp.sqrt(fit.n) + _FLOAT32_ROUNDING * size


def linearised_on(data: Observed, fit: Estimate) -> tuple[Linearised, DataCheck]:
    """A fit keeps no data. This brings it back, and is NaN unless it gives the fit's intercept."""
    fit = in_floats(fit, data.y.dtype)
    problem = linear_problem(data)
    line = fitted_line(problem, fit)
    near, design, response = linearise(problem, fit, line), problem.design, problem.response

    size = jnp.abs(fit.anchor) + jnp.abs(response.origin) + response.scale
    size += jnp.abs(design.columns.origin) @ jnp.abs(line.coef)
    usable = jnp.isfinite(jnp.sum(design.whitener) + response.scale)
    same_data = usable & (jnp.abs(line.anchor - fit.anchor) <= allowed_gap(near, size) + near.tie)
    return near.if_sound(same_data), DataCheck(usable, same_data)

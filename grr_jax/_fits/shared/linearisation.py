"""From a `Fit` and its data to the `Linearised` form that all inference takes.

This is the one seam between the kinds of fit and the kinds of error. Whatever gives a `Fit` has
robust, clustered and serial errors, influence, draws and derivatives through it.
"""

import jax
import jax.numpy as jnp

from grr_jax._fits.censored.linearised import CensoredLinearised
from grr_jax._fits.shared.result import Fit
from grr_jax._linear.curvature import tie_distance
from grr_jax._linear.design import Design
from grr_jax._linear.level import HodgesLehmannLevel, QuantileLevel
from grr_jax._linear.linearised import Linearised, ScoreNoise, parameter_map
from grr_jax._linear.problem import FittedLine, Problem
from grr_jax._linear.whitened import whitened
from grr_jax.ranking._order_statistics import effective_size, spread


def _snapped(residuals: jax.Array, tie: jax.Array) -> jax.Array:
    """Residuals rounded to multiples of `tie`, so that no solver's last digits order tied ones."""
    steps = jnp.round(residuals / tie)
    return jnp.where(jnp.isfinite(steps), steps * tie, residuals)


def _level(fit: Fit, design: Design) -> QuantileLevel:
    errors, dtype = fit._errors, design.mean.dtype
    quantile = jnp.asarray(fit.score._level, dtype)
    std_error = jnp.asarray(errors.level_std_error, dtype)
    effective_rows = effective_size(design.weights, design.count)
    if errors.past_median is None:
        return QuantileLevel(quantile, std_error, effective_rows)
    past_median = jnp.asarray(errors.past_median, dtype)
    return HodgesLehmannLevel(quantile, std_error, effective_rows, past_median)


def _score_noise(fit: Fit, design: Design) -> ScoreNoise:
    dtype = design.mean.dtype
    inflation, slopes = jnp.ones((), dtype), jnp.zeros_like(design.mean)
    if fit._learning is not None:
        inflation = jnp.asarray(fit._learning.inflation, dtype)
        slopes = jnp.asarray(fit._learning.noise, dtype)
    if fit._errors.choice is not None:  # The two are independent, so their squares add.
        choice = jnp.asarray(fit._errors.choice, dtype)
        slopes = jnp.where(choice < 0, -1, 1).astype(dtype) * jnp.hypot(slopes, choice)
    deviation = jnp.append(-design.column_means @ slopes, slopes)
    return ScoreNoise(fit.learned if fit._adaptive else False, inflation, deviation)


def fitted_line(problem: Problem, fit: Fit) -> FittedLine:
    """The line of a fit's slopes through the problem's data, less the fit's absorbed effects."""
    coef = jnp.asarray(fit.coef, problem.design.mean.dtype)
    return problem.less(fit.effects).line(coef, fit.score._level)


def linearise(problem: Problem, fit: Fit, line: FittedLine) -> Linearised:
    """`line` is the `fitted_line`, which the caller may have had a use for already."""
    design, count = problem.design, problem.response.count
    dtype = design.mean.dtype
    tie = tie_distance(line.ordered, count, line.resolution)
    to_coef = design.whitener / design.columns.unit[:, None]
    kind: type[Linearised] = (
        Linearised if problem.response.censoring is None else CensoredLinearised
    )
    return kind(
        Z=whitened(design, ~jnp.isnan(line.residuals)),
        residuals=_snapped(line.residuals, tie),
        scoring=problem.scoring(fit.score),
        distances=design.squared_distances(),
        has_slope=design.fitted,
        n_slopes=design.rank,
        n_parameters=design.parameters,
        effects=design.effects,
        tau=jnp.asarray(fit.tau, dtype),
        spread=spread(line.ordered, count),
        tie=tie,
        level=_level(fit, design),
        params=jnp.append(jnp.asarray(fit.intercept, dtype), line.coef),
        to_params=parameter_map(to_coef, design.column_means),
        score_noise=_score_noise(fit, design),
    )

"""The derivative of a fit with a ridge, from the equation X'a(e) / n = lambda coef that defines it.

With D = da / de, the slopes move by

    (X'DX / n + lambda I)^-1 (X'(D de + da / dw dw) / n + dX'a / n - coef d lambda),

where de is the residuals' change at fixed slopes. The scores are a step function of e, so D is that
of scores smoothed over a narrow window. Rows that the fit tied stay
within one window, and so stay nearly tied, as they do in the exact derivative.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._fits.shared.derivative import weights_change
from grr_jax._linear.bahadur import mid_ranks
from grr_jax._linear.curvature import ROUNDINGS, effective, quantile_std_error
from grr_jax._linear.design import Columns
from grr_jax._linear.implicit import Tangents
from grr_jax._linear.level import QuantileLevel
from grr_jax._linear.problem import Observed
from grr_jax._linear.ridged import RidgeProblem
from grr_jax._support.nans import nan_unless
from grr_jax._support.weights import times
from grr_jax.ranking._order_statistics import effective_size
from grr_jax.ranking._ranks import sort_weighted
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._ridge import RidgeState
from grr_jax.solvers._smoothing import smoothed
from grr_jax.solvers._stage import step_and_spread

# Its half-width, times tau / sqrt(n p). The exact derivative rests on about p tied rows, so it
# needs less smoothing as they grow. With 3 slopes this is the window of a fit with no ridge.
_WINDOW = 5
_LEAST_WINDOW = 1e-3  # Times the objective's scale. The solver leaves tied rows well within it.
_COLUMNS_AT_ONCE = 32


class RidgeAnswer(NamedTuple):
    """A finished fit, as its derivative needs it."""

    problem: RidgeProblem
    scoring: Scoring
    end: RidgeState
    coef: jax.Array
    residuals: jax.Array  # From the intercept, and NaN in masked rows.
    quantile: jax.Array  # The one that the intercept is.
    converged: jax.Array
    p: jax.Array  # The number of columns, without any padding.


def _level(answer: RidgeAnswer, rounding: jax.Array) -> QuantileLevel:
    scoring, n = answer.scoring, answer.problem.count
    ordered, weights = sort_weighted(answer.residuals, scoring.weights)
    e, table = effective(ordered, scoring, weights, jnp.zeros_like(n), rounding)
    std_error = quantile_std_error(e, answer.quantile, table)
    return QuantileLevel(answer.quantile, std_error, effective_size(scoring.weights, n))


def ridge_tangents(
    answer: RidgeAnswer,
    inputs: tuple[Observed, jax.Array],
    d_inputs: tuple[Observed, jax.Array | None],
) -> Tangents:
    """The inputs are the data and the ridge. Their tangents are None for whatever stays fixed."""
    (data, _), (d_data, d_ridge) = inputs, d_inputs
    problem, scoring, coef, e = answer.problem, answer.scoring, answer.coef, answer.residuals
    used, n = problem.used, problem.count
    weights = times(problem.weights, used.astype(e.dtype))
    rounding = problem.response.resolution(jnp.sqrt(problem.average(answer.end.fitted**2)))
    tau, _ = step_and_spread(e, scoring, rounding)
    h = _WINDOW * tau / jnp.sqrt(n * jnp.clip(answer.p, 3, n))
    h = jnp.maximum(h, jnp.maximum(_LEAST_WINDOW * answer.end.scale, ROUNDINGS * rounding))

    # D F, a column at a time. D is symmetric, so this gives F'D too.
    _, times_D = jax.linearize(lambda e: smoothed(e, scoring, h).scores, e)
    DF = jax.lax.map(times_D, problem.F.T, batch_size=_COLUMNS_AT_ONCE).T
    hessian = jax.vmap(problem.correlate, 1)(DF)
    hessian += problem.ridge * jnp.eye(len(hessian), dtype=e.dtype)
    scores = weights * answer.end.psi  # Those of tied rows are the shares that the minimum needs.

    # What the changes do at fixed slopes: to the residuals, and to the equation.
    de, on_coef = jnp.zeros_like(e), jnp.zeros_like(coef)
    if d_data.y is not None:
        de += jnp.where(used, d_data.y, 0)
    if d_data.X is not None and not isinstance(d_data.X, Columns):
        dX = jnp.where(used[:, None], d_data.X, 0)
        de -= dX @ coef
        on_coef += scores @ dX / n
    if d_ridge is not None:
        on_coef -= d_ridge * coef
    in_span = problem.to_gamma(on_coef)
    equation = de @ DF / n + in_span
    level = _level(answer, rounding)
    d_level = d_loss = jnp.zeros_like(n)

    dw = weights_change(data, d_data.weights)
    if dw is not None:

        def under(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            reweighted = dataclasses.replace(scoring, weights=weights)
            loss = reweighted(e) @ jnp.where(used, e, 0) / n
            return smoothed(e, reweighted, h).scores, loss

        _, (d_scores, d_loss) = jax.jvp(under, (weights,), (dw,))
        equation += problem.correlate(jnp.where(used, d_scores, 0))
        d_level = (dw / jnp.where(used, weights, 1)) @ level.terms(e, weights, scoring) / n

    d_coef = problem.to_coef(jnp.linalg.inv(hessian) @ equation)
    if problem.span is not None:  # Outside the rows' span, only the ridge holds the slopes.
        d_coef += (on_coef - problem.to_coef(in_span)) / problem.ridge
    de -= problem.X @ d_coef
    d_level += level.row_shares(mid_ranks(e, scoring) / n, weights, n) @ de
    factor = nan_unless(answer.converged, jnp.ones_like(n))
    return Tangents(
        coef=factor * d_coef,
        intercept=factor * (d_level - problem.origin @ d_coef),
        loss=factor * (d_loss + scores @ de / n),
    )

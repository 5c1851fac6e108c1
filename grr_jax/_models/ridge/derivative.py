"""The derivative of a fit with a ridge, from the equation X'a(e) / n = lambda coef that defines it.

With D = da / de, the slopes move by

    (X'DX / n + lambda I)^-1 (X'(D de + da / dw dw) / n + dX'a / n - coef d lambda),

where de is the residuals' change at fixed slopes. The scores are a step function of e, so D is that
of scores smoothed over a narrow window. Rows that the fit tied stay within one window, and so stay
nearly tied, as they do in the exact derivative.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from grr_jax._core.bahadur import mid_ranks
from grr_jax._core.curvature import ROUNDINGS, effective, quantile_std_error
from grr_jax._core.derivative import Tangents, change_in_data
from grr_jax._core.estimate import Estimate
from grr_jax._core.height import QuantileHeight
from grr_jax._core.problem import Observed
from grr_jax._models.ridge.admm import RidgeState
from grr_jax._models.ridge.problem import RidgeProblem
from grr_jax._support import linalg
from grr_jax.ranking._ranks import effective_size
from grr_jax.solvers._smoothing import smoothed
from grr_jax.solvers._stage import step_and_spread

# Its half-width, times tau / sqrt(n p). The exact derivative rests on about p tied rows, so it
# needs less smoothing as they grow. With 3 slopes this is the window of a fit with no ridge.
_WINDOW = 5
_LEAST_WINDOW = 1e-3  # Times the objective's scale. The solver leaves tied rows well within it.
_COLUMNS_AT_ONCE = 32


def ridge_tangents(
    fit: Estimate,
    held: tuple[RidgeProblem, RidgeState],
    inputs: tuple[Observed, jax.Array],
    d_inputs: tuple[Observed, jax.Array | None],
) -> Tangents:
    """The inputs are the data and the ridge. Their tangents are None for whatever stays fixed."""
    (problem, end), (data, _), (d_data, d_ridge) = held, inputs, d_inputs
    design, scoring, coef = problem.design, problem.scoring(fit.score), fit.coef
    line, rounding = problem.line(coef, fit.score._quantile), problem.rounding(end.fitted)
    e, used, n, weights = line.residuals, design.used, design.count, design.row_weights
    tau, _ = step_and_spread(e, scoring, rounding)
    h = _WINDOW * tau / jnp.sqrt(n * jnp.clip(design.p, 3, n))
    h = jnp.maximum(h, jnp.maximum(_LEAST_WINDOW * end.scale, ROUNDINGS * rounding))

    # D F, a column at a time. D is symmetric, so this gives F'D too.
    _, times_D = jax.linearize(lambda e: smoothed(e, scoring, h).scores, e)
    DF = jax.lax.map(times_D, design.F.T, batch_size=_COLUMNS_AT_ONCE).T
    hessian = jax.vmap(design.correlate, 1)(DF)
    hessian += problem.ridge * jnp.eye(len(hessian), dtype=e.dtype)
    scores = weights * end.psi  # Those of tied rows are the shares that the minimum needs.

    quantile = jnp.asarray(fit.score._quantile, e.dtype)
    sample, table = effective(line.ordered, scoring, line.ordered_weights, 0, rounding)
    std_error = quantile_std_error(sample, quantile, table)
    height = QuantileHeight(quantile, std_error, effective_size(design.weights, n))

    # What the changes do at fixed slopes: to the residuals, and to the equation.
    change = change_in_data(coef, data, d_data)
    de = jnp.zeros_like(e) if change.residuals is None else jnp.where(used, change.residuals, 0)
    on_coef = jnp.zeros_like(coef) if change.columns is None else change.columns(scores) / n
    in_span = design.span.to_gamma(on_coef)
    equation = de @ DF / n + in_span
    if d_ridge is not None:
        equation -= d_ridge * design.span.to_gamma(coef)
    d_height = d_loss = jnp.zeros_like(n)
    if change.weights is not None:

        def under(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            reweighted = replace(scoring, weights=weights)
            return smoothed(e, reweighted, h).scores, reweighted(e) @ jnp.where(used, e, 0) / n

        _, (d_scores, d_loss) = jax.jvp(under, (weights,), (change.weights,))
        equation += design.correlate(jnp.where(used, d_scores, 0))
        growth = change.weights / jnp.where(used, weights, 1)
        d_height = growth @ height.terms(e, weights, scoring) / n

    d_coef = design.to_coef(linalg.inverse(hessian) @ equation)
    # Outside the rows' span, if anything is, only the ridge holds the slopes.
    spans_all = jnp.sum(jnp.any(design.span.rows != 0, axis=1)) == len(coef)
    d_coef += (on_coef - design.to_coef(in_span)) * jnp.where(spans_all, 0, 1 / problem.ridge)
    de -= design.columns.values @ (d_coef * design.columns.unit)
    d_height += height.row_shares(mid_ranks(e, scoring) / n, weights, n) @ de
    return Tangents(d_coef, d_height - design.columns.origin @ d_coef, d_loss + scores @ de / n)

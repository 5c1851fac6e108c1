"""A fit's derivatives in its data. The solver runs on constants, and the rule is added after."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._fits.shared.data import weights_used
from grr_jax._fits.shared.result import Fit
from grr_jax._fits.shared.robust import estimate_of, solved_of
from grr_jax._linear.curvature import LONGEST_STEP, sorted_residuals
from grr_jax._linear.design import Columns
from grr_jax._linear.implicit import Change, response_to
from grr_jax._linear.problem import Observed, Problem
from grr_jax._linear.sandwich import snapped
from grr_jax._support.derivatives import with_derivative, without_derivative
from grr_jax._support.nans import nan_unless
from grr_jax._support.weights import normalised
from grr_jax.ranking._order_statistics import spread, weighted_quantile
from grr_jax.ranking._ranks import sort_weighted
from grr_jax.scores._score import Score


def fixed(score: Score) -> Score:
    message = (
        "A fit has no derivative in its score. Pass jax.lax.stop_gradient(score), or differentiate "
        "grr_loss."
    )
    return without_derivative(score, message)


def weights_change(weights: Any, where: Any, tangent: Any, dtype: Any) -> Any:
    if tangent is None:
        return None
    return jax.jvp(lambda w: normalised(w, where, dtype), (weights,), (tangent,))[1]


def tangents_of(fit: Fit, problem: Problem, change: Change, bend: Any = None) -> tuple[Any, ...]:
    """Those of the slopes, the intercept and the loss; NaN if the fit failed."""
    design, count = problem.design, problem.response.count
    theta = design.to_theta(fit.coef)
    ordered, weights = sort_weighted(residuals := problem.residuals(theta), design.weights)
    tie = sorted_residuals(ordered, count, 0, problem.response.resolution(theta)).tie
    residuals = snapped(
        residuals - weighted_quantile(ordered, weights, count, fit.score._level), tie
    )
    # Only a masked row may look like one, so that a failed fit's NaN reaches all the others.
    residuals = jnp.where(
        True if fit._where is None else fit._where, jnp.nan_to_num(residuals), jnp.nan
    )
    tau = jnp.fmin(fit.tau, LONGEST_STEP * spread(ordered, count))
    solved = solved_of(problem, estimate_of(fit), residuals)._replace(
        tau=jnp.where(tau > 0, tau, 1)
    )
    d_theta, d_level, d_loss = response_to(change, design, problem.scoring(fit.score), solved, bend)
    d_coef, sound = design.to_coef(d_theta), nan_unless(fit.converged, jnp.ones_like(tau))
    return sound * d_coef, sound * (d_level - design.column_means @ d_coef), sound * d_loss


def _rule(held: tuple[Fit, Problem], data: Observed, tangents: Any) -> tuple[Any, ...]:
    (fit, problem), dy = held, tangents.y
    if data.absorb is not None:
        raise TypeError(
            "A fit with absorb has no derivative. Use jax.lax.stop_gradient, or dummies."
        )
    design, pull = problem.design, None
    if tangents.X is not None and not isinstance(data.X, Columns):
        dX = tangents.X if data.where is None else jnp.where(data.where[:, None], tangents.X, 0)
        dy = -(dX @ fit.coef) if dy is None else dy - dX @ fit.coef

        def pull(scores: jax.Array) -> jax.Array:
            return (scores @ dX / design.columns.unit) @ design.whitener

    dw = weights_change(data.weights, data.where, tangents.weights, data.y.dtype)
    if dy is None and dw is None:
        return jax.tree.map(jnp.zeros_like, (fit.coef, fit.intercept, fit.loss))
    return tangents_of(fit, problem, Change(dy, pull, dw))


def differentiable(fit: Fit, problem: Problem, data: Observed) -> Fit:
    """A fit of `problem`, which holds `data` as constants, with its derivatives in `data`."""
    values = fit.coef, fit.intercept, fit.loss
    coef, intercept, loss = with_derivative(values, data, (fit, problem), _rule)
    return dataclasses.replace(
        fit, coef=coef, intercept=intercept, loss=loss, weights=weights_used(data)
    )

"""Attaching the derivative in its data to a fit, whose solver ran on constants.

A `Fit` goes in, and comes out with a custom JVP on `coef`, `intercept` and `loss`. This file turns
JAX's tangents of X, y and the weights into a `Change`, and `_linear/implicit.py` has the rule.
"""

import dataclasses

import jax
import jax.numpy as jnp

from grr_jax._fits.shared.linearisation import fitted_line, linearise
from grr_jax._fits.shared.result import Fit
from grr_jax._linear.design import Columns
from grr_jax._linear.implicit import Change, Tangents, tangents
from grr_jax._linear.linearised import Linearised
from grr_jax._linear.problem import Observed, Problem
from grr_jax._support.derivatives import with_derivative, without_derivative
from grr_jax._support.nans import nan_unless
from grr_jax._support.weights import normalised
from grr_jax.scores._score import Score


def fixed(score: Score) -> Score:
    """The score, which raises if a fit is differentiated in it."""
    message = (
        "A fit has no derivative in its score. Pass jax.lax.stop_gradient(score), or differentiate "
        "grr_loss."
    )
    return without_derivative(score, message)


def weights_change(data: Observed, tangent: jax.Array | None) -> jax.Array | None:
    """The change in the weights once scaled to mean 1, from that in the weights as given."""
    if tangent is None:
        return None

    def scaled(weights: jax.Array) -> jax.Array:
        return normalised(weights, data.where, data.y.dtype)

    return jax.jvp(scaled, (data.weights,), (tangent,))[1]


def linearised_for_derivative(problem: Problem, fit: Fit) -> Linearised:
    """The fit's `Linearised`, with a failed fit's NaN residuals set to 0.

    A NaN would pass for a masked row, whose derivative is 0. This way the NaN of `if_converged`
    reaches every row in use.
    """
    line = fitted_line(problem, fit)
    in_use = True if fit._where is None else fit._where
    line = line._replace(residuals=nan_unless(in_use, jnp.nan_to_num(line.residuals)))
    return linearise(problem, fit, line)


def if_converged(fit: Fit, found: Tangents) -> Tangents:
    """The tangents, or NaN if the fit failed. That is done by a factor, so they stay linear."""
    factor = nan_unless(fit.converged, jnp.ones_like(fit.loss))
    return Tangents(*(factor * tangent for tangent in found))


def _rule(held: tuple[Fit, Problem], data: Observed, d_data: Observed) -> Tangents:
    """`d_data` holds the data's tangents, with None for whatever is not being differentiated."""
    fit, problem = held
    if data.absorb is not None:
        raise TypeError(
            "A fit with absorb has no derivative. Use jax.lax.stop_gradient, or dummies."
        )
    change = Change(d_data.y, None, weights_change(data, d_data.weights))
    # X is `Columns` only if it was centred on the host, where nothing can be differentiating it.
    if d_data.X is not None and not isinstance(d_data.X, Columns):
        dX = d_data.X if data.where is None else jnp.where(data.where[:, None], d_data.X, 0)
        d_residuals = -(dX @ fit.coef) if d_data.y is None else d_data.y - dX @ fit.coef
        change = change._replace(residuals=d_residuals, columns=lambda scores: scores @ dX)
    if change.residuals is None and change.weights is None:
        return Tangents(*map(jnp.zeros_like, (fit.coef, fit.intercept, fit.loss)))
    return if_converged(fit, tangents(linearised_for_derivative(problem, fit), change))


def differentiable(fit: Fit, problem: Problem, data: Observed) -> Fit:
    """A fit of `problem`, which holds `data` as constants, with its derivatives in `data`."""
    values = Tangents(fit.coef, fit.intercept, fit.loss)  # Values and tangents share a structure.
    coef, intercept, loss = with_derivative(values, data, (fit, problem), _rule)
    return dataclasses.replace(
        fit, coef=coef, intercept=intercept, loss=loss, weights=data.weights_used
    )

"""The derivative of a fit, from the equation Z'a(e) = 0 that defines it.

In go a `Linearised` fit and a small change in its data, and out comes the change in its parameters
and its loss. With Q_j = (a(e + h Z_j) - a(e - h Z_j)) / 2h, the whitened slopes move by

    (Q'Z)^-1 (Q'de + dZ'a + sum of g_i dw_i / w_i),

where de is the residuals' change at fixed slopes, and g_i is as in `bahadur`. Q's columns sum to
zero, so adding Zc + d to the response gives exactly c. The scores are a step function of e, so the
exact derivative rests on a few tied rows and is zero in the weights. h smooths over that.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.bahadur import mid_ranks
from grr_jax._core.conclusion import fitted_line, linearise
from grr_jax._core.design import Columns
from grr_jax._core.estimate import Estimate
from grr_jax._core.linearised import Linearised
from grr_jax._core.problem import Observed, Problem
from grr_jax._support import blocks, linalg
from grr_jax._support.arrays import nan_unless, normalised
from grr_jax._support.derivatives import with_derivative, without_derivative
from grr_jax._support.types import PyTree
from grr_jax.scores._score import Score

# h, in standard errors of a typical fitted value, and at most as a share of tau.
_PROBE, _WIDEST_PROBE = 1.5, 0.5

OfScores = Callable[[jax.Array], jax.Array]


class Change(NamedTuple):
    """A change in the data. Any part may be None, but not all.

    Attributes:
        residuals: de, the residuals' change at fixed slopes.
        columns: Maps scores a to dX'a, where X holds the predictions' derivatives in the user's
            coefficients.
        weights: dw, for weights that keep their sum.
    """

    residuals: jax.Array | None
    columns: OfScores | None
    weights: jax.Array | None


class Tangents(NamedTuple):
    """The change in a fit's results."""

    coef: jax.Array
    intercept: jax.Array
    loss: jax.Array


def _total(parts: list[jax.Array]) -> jax.Array:
    """Their sum, with no constant 0 in it: JAX must see a derivative as linear to transpose it."""
    return functools.reduce(jnp.add, parts)


def _probes(fit: Linearised, h: jax.Array) -> jax.Array:
    """Q', with a row for each slope. Its 2p rankings are most of what a derivative costs."""
    Z, e, scoring = fit.Z, fit.residuals, fit.scoring

    def along(axis: jax.Array) -> jax.Array:
        z = Z.apply(axis)
        return (scoring(e + h * z) - scoring(e - h * z)) / (2 * h)

    # Long data takes one column at a time, so that Q is the only array as large as X.
    axes = jnp.eye(len(Z.mean), dtype=e.dtype)
    return jax.vmap(along)(axes) if len(e) <= blocks.LONG else jax.lax.map(along, axes)


def tangents(fit: Linearised, change: Change, model_curvature: OfScores | None = None) -> Tangents:
    """The first-order changes in the slopes, the intercept and the loss that `change` causes.

    Where the residuals are not linear in the slopes, `model_curvature` maps scores a to what that
    adds to Q'Z, which is the Hessian of a'e.
    """
    Z, used, e, scoring, n = fit.Z, fit.Z.used, fit.residuals, fit.scoring, fit.n
    tau = jnp.where(fit.step > 0, fit.step, 1)  # Newton's step size is 1 / c_H, which is tau.
    h = tau * jnp.minimum(_PROBE * jnp.sqrt((Z.rank + 1) / n), _WIDEST_PROBE)
    Q = _probes(fit, h)
    hessian = n * jax.vmap(Z.correlate)(Q) + jnp.diag((~Z.fitted).astype(e.dtype))
    # Where the fit ties rows, their shared score leaves Z'a a little off zero.
    scores = scoring(e)
    scores -= n * Z.correlate(scores) @ linalg.inverse(hessian) @ Q
    if model_curvature is not None:
        hessian += model_curvature(scores)
    height_shares = fit.height_shares(mid_ranks(e, scoring) / n)

    # What each part of the change does, at fixed slopes, to Z'a, to the height and to the loss.
    to_equation, to_height, to_loss = [], [], []
    if change.residuals is not None:
        de = jnp.where(used, change.residuals, 0)
        to_equation.append(Q @ de)
        to_height.append(height_shares @ de)
        to_loss.append(scores @ de / n)
    if change.columns is not None:
        to_equation.append(change.columns(scores) @ fit.to_params[1:, 1:])
    if change.weights is not None:

        def loss(weights: jax.Array) -> jax.Array:
            return dataclasses.replace(scoring, weights=weights)(e) @ jnp.where(used, e, 0) / n

        growth = jnp.where(used, change.weights, 0) / jnp.where(used, fit.weights, 1)
        to_equation.append(fit.in_units_of(tau).bahadur().sum_of_terms(fit.Z, growth))
        to_height.append(growth @ fit.height_terms() / n)
        to_loss.append(jax.jvp(loss, (fit.weights,), (change.weights,))[1])

    theta = linalg.inverse(hessian) @ _total(to_equation)
    height = _total(to_height) - n * Z.correlate(height_shares) @ theta
    params = fit.to_params @ jnp.append(height, theta)
    return Tangents(params[1:], params[0], _total(to_loss))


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


def linearised_for_derivative(problem: Problem, fit: Estimate) -> Linearised:
    """The fit's `Linearised`, with a failed fit's NaN residuals set to 0.

    A NaN would pass for a masked row, whose derivative is 0. This way the NaN that `differentiable`
    gives a failed fit reaches every row in use.
    """
    line = fitted_line(problem, fit)
    residuals = nan_unless(problem.design.used, jnp.nan_to_num(line.residuals))
    return linearise(problem, fit, line._replace(residuals=residuals))


def if_converged(converged: jax.Array, found: Tangents) -> Tangents:
    """The tangents, or NaN if the fit failed. That is done by a factor, so they stay linear."""
    factor = nan_unless(converged, jnp.ones_like(found.loss))
    return Tangents(*(factor * tangent for tangent in found))


def change_in_data(coef: jax.Array, data: Observed, d_data: Observed) -> Change:
    """`d_data` holds the data's tangents, with None for whatever is not being differentiated."""
    change = Change(d_data.y, None, weights_change(data, d_data.weights))
    # X is `Columns` only if it was centred on the host, where nothing can be differentiating it.
    if d_data.X is None or isinstance(d_data.X, Columns):
        return change
    dX = d_data.X if data.where is None else jnp.where(data.where[:, None], d_data.X, 0)
    d_residuals = -(dX @ coef) if d_data.y is None else d_data.y - dX @ coef
    return change._replace(residuals=d_residuals, columns=lambda scores: scores @ dX)


def linear_rule(fit: Estimate, problem: Problem, data: Observed, d_data: Observed) -> Tangents:
    """The tangents of a fit of `problem`, which holds `data` as constants."""
    if data.absorb is not None:
        raise TypeError(
            "A fit with absorb has no derivative. Use jax.lax.stop_gradient, or dummies."
        )
    change = change_in_data(fit.coef, data, d_data)
    if change.residuals is None and change.weights is None:
        return Tangents(*map(jnp.zeros_like, (fit.coef, fit.intercept, fit.loss)))
    return tangents(linearised_for_derivative(problem, fit), change)


def differentiable(
    fit: Estimate, held: PyTree, inputs: PyTree, rule: Callable[..., Tangents] = linear_rule
) -> Estimate:
    """The fit, whose solver ran on constants, with `rule(fit, held, inputs, their tangents)`."""

    def of_inputs(both: tuple[Estimate, PyTree], inputs: PyTree, d_inputs: PyTree) -> Tangents:
        return if_converged(both[0].converged, rule(*both, inputs, d_inputs))

    values = Tangents(fit.coef, fit.intercept, fit.loss)  # Values and tangents share a structure.
    return replace(fit, **with_derivative(values, inputs, (fit, held), of_inputs)._asdict())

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
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.bahadur import mid_ranks
from grr_jax._linear.linearised import Linearised
from grr_jax._support import blocks, control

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

    def along(z: jax.Array) -> jax.Array:
        return (scoring(e + h * z) - scoring(e - h * z)) / (2 * h)

    if len(e) <= blocks.LONG:
        return jax.vmap(along)(Z.rows().T)
    # One column at a time, Q is the only array as large as X.
    axes = jnp.eye(Z.n_columns, dtype=e.dtype)
    return control.scan(lambda _, axis: (None, along(Z.apply(axis))), None, axes)[1]


def tangents(fit: Linearised, change: Change, model_curvature: OfScores | None = None) -> Tangents:
    """The first-order changes in the slopes, the intercept and the loss that `change` causes.

    For a nonlinear model, `model_curvature` maps scores a to what its curvature adds to Q'Z.

    That is the Hessian of a'e in the whitened slopes.
    """
    Z, used, e, scoring, n = fit.Z, fit.Z.used, fit.residuals, fit.scoring, fit.n
    tau = jnp.where(fit.step > 0, fit.step, 1)  # Newton's step size is 1 / c_H, which is tau.
    h = tau * jnp.minimum(_PROBE * jnp.sqrt((fit.n_slopes + 1) / n), _WIDEST_PROBE)
    Q = _probes(fit, h)
    hessian = jax.vmap(Z.correlate)(Q) + jnp.diag((~fit.has_slope).astype(e.dtype))
    # Where the fit ties rows, their shared score leaves Z'a a little off zero.
    scores = scoring(e)
    scores -= jnp.linalg.solve(hessian.T, Z.correlate(scores)) @ Q
    if model_curvature is not None:
        hessian += model_curvature(scores)
    level_shares = fit.level_shares(mid_ranks(e, scoring) / n)

    # What each part of the change does, at fixed slopes, to Z'a, to the level and to the loss.
    to_equation, to_level, to_loss = [], [], []
    if change.residuals is not None:
        de = jnp.where(used, change.residuals, 0)
        to_equation.append(Q @ de)
        to_level.append(level_shares @ de)
        to_loss.append(scores @ de / n)
    if change.columns is not None:
        to_equation.append(change.columns(scores) @ fit.to_params[1:, 1:])
    if change.weights is not None:

        def loss(weights: jax.Array) -> jax.Array:
            return dataclasses.replace(scoring, weights=weights)(e) @ jnp.where(used, e, 0) / n

        growth = jnp.where(used, change.weights, 0) / jnp.where(used, fit.weights, 1)
        to_equation.append(fit.in_units_of(tau).bahadur().sum_of_terms(fit.Z, growth))
        to_level.append(growth @ fit.level_terms() / n)
        to_loss.append(jax.jvp(loss, (fit.weights,), (change.weights,))[1])

    theta = jnp.linalg.inv(hessian) @ _total(to_equation)
    level = _total(to_level) - Z.correlate(level_shares) @ theta
    params = fit.to_params @ jnp.append(level, theta)
    return Tangents(params[1:], params[0], _total(to_loss))

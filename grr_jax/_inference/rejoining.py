"""Bringing a fit back together with its data."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.result import SELECTED, Fit
from grr_jax._fits.shared.robust import Estimate, estimate_of
from grr_jax._linear.curvature import LONGEST_STEP, sorted_residuals
from grr_jax._linear.problem import Observed, Problem, linear_problem
from grr_jax._linear.sandwich import snapped
from grr_jax._support.checks import is_traced
from grr_jax._support.nans import nan_unless
from grr_jax.ranking._order_statistics import spread, weighted_quantile
from grr_jax.ranking._ranks import sort_weighted

# The fit's own data gives back its intercept to within this share of a standard error, plus the
# rounding of a fit that was made or stored in float32.
_SAME_INTERCEPT, _FLOAT32_ROUNDING = 0.01, 4e-6


class Rejoined(NamedTuple):
    """A fit's problem, and its residuals from the intercept, `snapped` to multiples of `tie`.

    Attributes:
        step: tau, held within reach of the residuals' spread.
        usable: NaN if the data is unusable.
        own: NaN if it is that, or is not the fit's.
    """

    problem: Problem
    residuals: jax.Array
    tie: jax.Array
    step: jax.Array
    usable: jax.Array
    own: jax.Array


def rejoin(data: Observed, fit: Estimate) -> Rejoined:
    problem = linear_problem(data).less(fit.effects)
    design, response, dtype = problem.design, problem.response, data.y.dtype
    columns, count = design.columns, response.count
    coef, intercept = fit.coef.astype(dtype), fit.intercept.astype(dtype)
    residuals = response.values - columns.values @ (coef * columns.unit)
    ordered, weights = sort_weighted(residuals, design.weights)
    level = weighted_quantile(ordered, weights, count, fit.score._level)
    tie = sorted_residuals(
        ordered, count, 0, problem.resolution(design.to_theta(coef), ordered)
    ).tie
    step = jnp.minimum(fit.tau.astype(dtype), LONGEST_STEP * spread(ordered, count))

    gap = level + response.origin - columns.origin @ coef - intercept
    size = jnp.abs(intercept) + jnp.abs(response.origin) + response.scale
    size += jnp.abs(columns.origin) @ jnp.abs(coef)
    allowed = _SAME_INTERCEPT * step / jnp.sqrt(design.count) + tie + _FLOAT32_ROUNDING * size
    usable = jnp.sum(design.whitener) + response.scale
    own = nan_unless(jnp.abs(gap) <= allowed, usable)
    return Rejoined(problem, snapped(residuals - level, tie), tie, step, usable, own)


def data_of(fit: Fit, X: ArrayLike, y: ArrayLike, others: Any) -> Data:
    """X and y under the fit's mask and weights. `others` are the call's remaining arguments."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a result of grr.fit or grr.fit_adaptive, not {type(fit)}.")
    if fit._uncertainty is None:
        raise ValueError(SELECTED)
    data = take_data(X, y, others=(others, fit))
    rows = fit.nobs if fit._where is None else len(fit._where)
    if fit.coef.shape != data.X.shape[1:] or (not is_traced(rows) and int(rows) != len(data.y)):
        raise ValueError(
            f"The shapes disagree: X has {data.X.shape}, but the fit was made on {rows} rows and "
            f"has coefficients of shape {fit.coef.shape}."
        )
    weights = None if fit._errors.robust is None else fit.weights  # Else they are only 0 and 1.
    data = take_data(data.X, data.y, fit._where, weights, others=(others, fit))
    return dataclasses.replace(data, absorb=fit._absorbed and fit._absorbed.codes)


def estimate_for(data: Data, fit: Fit) -> Estimate:
    estimate = estimate_of(fit)
    return estimate._replace(
        coef=data.by_column(estimate.coef),
        noise=data.by_column(estimate.noise),
        effects=data.by_row(estimate.effects),
    )


def check_rejoined(data: Data, fit: Fit, usable: Any, own: Any) -> None:
    """Raises the cause of a NaN in `Rejoined`, outside `jit`."""
    data.explain(usable, fit.score)
    if not is_traced(own) and np.isnan(np.asarray(own)):
        known = np.isfinite(fit.intercept)
        raise ValueError("X and y are not the data of this fit." if known else fit.message)

"""Bringing a fit back together with its data, which it does not keep.

A `Fit` and the caller's X and y go in. Out comes the fit's `Linearised`, with a check that they are
indeed the data that it was made on: they must give back its intercept.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.diagnosis import raise_cause
from grr_jax._fits.shared.linearisation import fitted_line, linearise
from grr_jax._fits.shared.result import Fit
from grr_jax._linear.linearised import Linearised
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._support.checks import is_traced
from grr_jax._support.types import PyTree, Unchecked

# The fit's own data gives back its intercept to within this share of a standard error, plus the
# rounding of a fit that was made or stored in float32.
SAME_INTERCEPT, FLOAT32_ROUNDING = 0.01, 4e-6
_NOT_FOR_INFERENCE = (
    *("loss", "converged", "n_iter", "nobs", "history", "stage_one_steps", "weights"),
    *("_where", "_strayed", "_names", "_absorbed", "_censoring"),
)


class DataCheck(NamedTuple):
    """What a program found of the data that came with a fit."""

    usable: jax.Array  # Whether any fit could be made on it.
    same_data: jax.Array  # Whether this fit was.

    def raise_if_failed(self, data: Data, fit: Fit) -> None:
        """Raises the cause, outside `jit`."""
        if is_traced(self):
            return
        if not np.asarray(self.usable):
            raise_cause(data, fit.score)
        if not np.asarray(self.same_data):
            has_answer = np.isfinite(fit._recorded_level)
            raise ValueError("X and y are not the data of this fit." if has_answer else fit.message)


def data_of(fit: Fit, X: Unchecked, y: ArrayLike | None, others: PyTree = ()) -> Data:
    """X and y under the fit's mask, weights, factors and flags."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be a result of grr.fit, grr.fit_adaptive or grr.minimize, not {type(fit)}."
        )
    if y is None or callable(X):
        raise TypeError("A Fit goes with the X and y that it was fitted on.")
    errors = fit._errors  # It raises for a fit that has no valid ones.
    data = take_data(X, y, others=(others, fit))
    rows = fit.nobs if fit._where is None else len(fit._where)
    if fit.coef.shape != data.X.shape[1:] or (not is_traced(rows) and int(rows) != len(data.y)):
        raise ValueError(
            f"The shapes disagree: X has {data.X.shape}, but the fit was made on {rows} rows and "
            f"has coefficients of shape {fit.coef.shape}."
        )
    # A weighted fit always has robust errors. The weights that any other shows are a resistant
    # fit's 0 and 1, which its mask already holds.
    weights = None if errors.robust is None else fit.weights
    data = take_data(data.X, data.y, fit._where, weights, others=(others, fit))
    factors = None if fit._absorbed is None else fit._absorbed.codes
    return dataclasses.replace(data, absorb=factors, censoring=fit._censoring)


def as_program_argument(fit: Fit) -> Fit:
    """The fit without what inference does not read, so that one program serves many fits."""
    unread: PyTree = dict.fromkeys(_NOT_FOR_INFERENCE)
    errors = dataclasses.replace(
        fit._errors, robust=None, tie=None, precision_spent=None, weights_df=None
    )
    return dataclasses.replace(fit, _uncertainty=errors, **unread)


def linearised_on(data: Observed, fit: Fit) -> tuple[Linearised, DataCheck]:
    """The fit's `Linearised`, within a program."""
    problem = linear_problem(data)
    line = fitted_line(problem, fit)
    linearised = linearise(problem, fit, line)

    design, response = problem.design, problem.response
    level = jnp.asarray(fit._recorded_level, line.intercept.dtype)
    gap = line.intercept - level
    size = jnp.abs(level) + jnp.abs(response.origin) + response.scale
    size += jnp.abs(design.columns.origin) @ jnp.abs(line.coef)
    std_error = linearised.step / jnp.sqrt(design.count)
    allowed = SAME_INTERCEPT * std_error + linearised.tie + FLOAT32_ROUNDING * size
    usable = jnp.isfinite(jnp.sum(design.whitener) + response.scale)
    return linearised, DataCheck(usable, same_data=usable & (jnp.abs(gap) <= allowed))

"""Which of a fitted model's estimates are stuck on ties. `_inference/stuck.py` has the measure."""

from typing import TYPE_CHECKING

import numpy as np

from grr_jax._analysis.layout import Layout
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.reduced import score_table
from grr_jax._inference.stuck import jumps_over_noise

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

# The jump over the noise is also the step between the values that the estimate can take, in its
# standard errors. With a step of s, a test at 5% can reject where |t| > 1.96 - s / 2.
STUCK = 0.5


def _residuals_with_level(model: "Model", fit: Fit) -> np.ndarray:
    """The intercept stays in them, for censoring may have left it NaN."""
    effects = 0 if fit.effects is None else np.sum(fit.effects, axis=1)
    return model.y - model.X @ np.asarray(fit.coef) - effects


def _level_jump_over_noise(model: "Model", fit: Fit, tie: float) -> float:
    """The same ratio for a quantile q alone, whose sub-gradient counts the rows under it."""
    q, n = float(fit.score._level), len(model.y)
    at_level = np.abs(_residuals_with_level(model, fit) - float(fit.intercept)) <= tie
    return (at_level.sum() - (n - int(fit.df_resid))) / np.sqrt(n * q * (1 - q))


def stuck_estimates(layout: Layout, fit: Fit) -> np.ndarray | None:
    """A flag for the intercept and for each slope; or None, if none is stuck.

    The intercept rests on the slopes, so it is stuck if any of them is.
    """
    model = layout.model
    if fit.tau == 0 or fit._errors.tie is None:  # A perfect fit has no noise to measure by.
        return None
    tie = float(fit._errors.tie)
    if not len(fit.coef):
        return np.array([True]) if _level_jump_over_noise(model, fit, tie) > STUCK else None
    ratios = jumps_over_noise(
        layout.within,
        _residuals_with_level(model, fit),
        model.unit_weights,
        model.exact,
        table=score_table(fit),
        tie=tie,
        n_parameters=len(model.y) - int(fit.df_resid) - 1,
    )
    return np.append(True, ratios > STUCK) if np.any(ratios > STUCK) else None

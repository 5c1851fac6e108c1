"""Intervals around predictions: for the line, and for a new observation."""

from typing import TYPE_CHECKING

import numpy as np

from grr_jax._fits.shared.result import Fit
from grr_jax._inference.dependence import spreading_column
from grr_jax._inference.prediction import observation_margins
from grr_jax._support.text import quoted

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_CELLS_AT_ONCE = 1 << 22
_ROWS_PER_PARAMETER = 5  # docs/panels.md has the study.


def variances(X: np.ndarray, cov: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The line's at each row, from the covariance of its level at `origin` and its slopes."""
    step = max(_CELLS_AT_ONCE // len(cov), 1)
    blocks = (X[start : start + step] - origin for start in range(0, len(X), step))
    found = [cov[0, 0] + 2 * b @ cov[0, 1:] + np.sum(b @ cov[1:, 1:] * b, axis=1) for b in blocks]
    return np.maximum(np.concatenate([np.zeros(0), *found]), 0)


def observation_band(
    model: "Model",
    X: np.ndarray,
    held_out: np.ndarray,
    cov: np.ndarray,
    alpha: float,
    of_effects: np.ndarray | float = 0.0,
) -> np.ndarray:
    """How far below and above the line new rows at X fall, from the rows' `held_out` residuals.

    Those already hold the slopes' error at a typical row, so only its excess over that is added.
    `of_effects` is any further variance of the line at each row.
    """
    weights, of_slopes = model.unit_weights, np.pad(cov[1:, 1:], (1, 0))
    origin = weights @ model.X / weights.sum()
    typical = np.average(variances(model.X, of_slopes, origin), weights=weights)
    excess = np.sqrt(np.maximum(variances(X, of_slopes, origin) + of_effects - typical, 0))
    return observation_margins(held_out, weights, excess, alpha)


def spreading(
    model: "Model", fitted: np.ndarray, held_out: np.ndarray, groups: np.ndarray | None
) -> str | None:
    """With what the residuals' spread most clearly changes, if with anything."""
    if (
        not model.X.shape[1]
        or (j := spreading_column([*model.X.T, fitted], held_out, groups)) is None
    ):
        return None
    return quoted(model.names[j + 1]) if j < model.X.shape[1] else "the fitted value"


def observation_cautions(model: "Model", fit: Fit, cause: str | None, alpha: float) -> list[str]:
    notes, needed = [], int(np.ceil(2 / alpha - 1 - 1e-9))
    if (n := len(model.y) / np.mean(model.unit_weights**2)) < needed - 0.5:
        notes.append(
            f"{n:.0f} rows are too few to show where a new one falls {100 * (1 - alpha):g}% of the "
            f"time, which takes {needed}. The interval's ends rest on a guess at the tails."
        )
    elif (rows := fit.nobs / (fit.nobs - fit.df_resid)) < _ROWS_PER_PARAMETER:
        notes.append(
            f"With {rows:.1f} rows for each coefficient or effect, the residuals say little of the "
            f"noise's shape, so these intervals are rough. They need {_ROWS_PER_PARAMETER}."
        )
    if cause:
        notes.append(
            f"The residuals' spread depends on X, most clearly on {cause}, so intervals for new "
            "observations hold on average but not at each X. Transform the response, or fit each "
            "end with scores.quantile."
        )
    return notes

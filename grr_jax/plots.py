"""Plots of a fit, with matplotlib. They need the extra `[all]`.

Each returns its figure. Those that take `ax` draw on it, and otherwise on a new figure.
"""

from typing import Any

from grr_jax._analysis.results import Results
from grr_jax._plots.bands import prediction
from grr_jax._plots.canvas import MAX_TERMS, new_figure
from grr_jax._plots.estimates import bootstrap, coefficients
from grr_jax._plots.fitting import convergence, score
from grr_jax._plots.rows import outliers, residuals

__all__ = [
    "bootstrap",
    "coefficients",
    "convergence",
    "outliers",
    "overview",
    "prediction",
    "residuals",
    "score",
]


def overview(result: Results, *, level: float = 0.95) -> Any:
    """Slopes, score, convergence and residuals on one page, as `grr-jax fit --plot` saves it."""
    top = max(3.8, 1.2 + 0.24 * min(result.df_model, MAX_TERMS))
    figure = new_figure(14, top + 3.8)
    upper, lower = figure.subfigures(2, 1, height_ratios=[top, 3.8])
    left, middle, right = upper.subplots(1, 3, width_ratios=[1.3, 1, 1])
    coefficients(result, level=level, standardize=True, ax=left)
    score(result, ax=middle)
    convergence(result, ax=right)
    residuals(result, axes=lower.subplots(1, 3))
    return figure

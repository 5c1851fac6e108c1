"""Plots of a fit, with matplotlib. They need the extra `[all]`.

Each returns its figure. Those that take `ax` draw on it, and otherwise on a new figure.
"""

from typing import Any

from grr_jax import Results
from grr_jax._tables.plots import page
from grr_jax._tables.plots.estimates import bootstrap, coefficients, convergence, quantiles, score
from grr_jax._tables.plots.rows import outliers, prediction, residuals

__all__ = [
    "bootstrap",
    "coefficients",
    "convergence",
    "outliers",
    "overview",
    "prediction",
    "quantiles",
    "residuals",
    "score",
]


def overview(result: Results, *, level: float = 0.95) -> Any:
    """Slopes, score, convergence and residuals on one page, as `grr-jax fit --plot` saves it."""
    return page(result, level, None)

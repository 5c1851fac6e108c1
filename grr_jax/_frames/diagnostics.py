"""Leverage, studentised residuals, and whether a few outlying rows of X drive a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from grr_jax._fits.result import Fit
from grr_jax._linear.curvature import MAD_TO_DEVIATION
from grr_jax._support.text import quoted

if TYPE_CHECKING:
    from grr_jax._frames.model import Model


def centred_leverage(X: np.ndarray, fit: Fit, columns: np.ndarray | None = None) -> np.ndarray:
    """The hat matrix's diagonal, less 1 / n, for all the columns or those marked."""
    means, inverse = fit._errors.column_means, fit._errors.inverse_gram
    if columns is not None:
        size = np.sqrt(np.diag(inverse))
        scales = np.outer(size, size)
        block, gram = np.ix_(columns, columns), np.linalg.inv(inverse / scales)
        inverse = np.zeros_like(inverse)
        inverse[block] = np.linalg.inv(gram[block]) * scales[block]
    blocks = (X[start : start + (1 << 16)] - means for start in range(0, len(X), 1 << 16))
    return np.concatenate([np.einsum("ij,ij->i", block @ inverse, block) for block in blocks])


def studentized(residuals: np.ndarray, leverage: np.ndarray, fit: Fit) -> np.ndarray:
    """Residuals over their standard deviations, after McKean, Sheather and Hettmansperger.

    The variance is sigma^2 - k1 / n - k2 h, for the centred leverage h and sigma from the MAD.
    Where outliers leave that near zero or below, it is sigma^2 (1 - h).
    """
    n, df = len(residuals), len(residuals) - len(fit.coef)
    sigma = MAD_TO_DEVIATION * np.median(np.abs(residuals - np.median(residuals)))
    sigma *= np.sqrt(n / (df - 1))  # The fit has shrunk the residuals.
    tau_level = np.sqrt(n) * fit._errors.level_std_error
    k1 = tau_level * (2 * np.abs(residuals).sum() / df - tau_level)
    k2 = fit.tau * (2 * n * fit.loss / df - fit.tau)
    with np.errstate(all="ignore"):
        variance = sigma**2 - k1 / n - k2 * leverage
        plain = sigma**2 * (1 - leverage)
        return residuals / np.sqrt(np.where(variance > plain / 2, variance, plain))


def leverage_warning(model: "Model", fit: Fit, refit: Callable[[np.ndarray], Fit]) -> str | None:
    """Says so if leaving out the rows of high leverage moves a slope by 2 standard errors.

    A row that has pulled the fit to itself has a small residual, so only a refit can show it.
    Two-valued columns are ignored: a rare category is meant to rest on its own few rows.
    """
    X, (n, p) = model.X, model.X.shape
    measured = np.any((X != X.min(axis=0)) & (X != X.max(axis=0)), axis=0)
    if not measured.any():
        return None
    leverage = (centred_leverage(X, fit, measured) + 1 / n) * np.minimum(model.unit_weights, 1)
    outlying = leverage > min(0.4, 5 * (measured.sum() + 2) / n)
    if not outlying.any() or n - outlying.sum() < p + 3:
        return None
    try:
        without = refit(~outlying)
    except ValueError:  # Those rows alone determine a slope; the bootstrap reports such rows.
        return None
    with np.errstate(all="ignore"):
        change = np.abs(without.coef - fit.coef) - 1e-8 * np.abs(fit.coef)
        moves = np.nan_to_num(change / np.maximum(without.std_error, 1e-300))
    if moves[j := int(np.argmax(moves))] <= 2:
        return None
    worst = np.argsort(-leverage)[: min(outlying.sum(), 3)]
    listed = ", ".join(str(label) for label in model.index[worst])
    return (
        f"{outlying.sum()} high-leverage row(s) drive the fit (highest: "
        f"{model.index.name or 'row'} {listed}). Without them the coefficient of "
        f"{quoted(model.names[j + 1])} is {without.coef[j]:.4g}, not {fit.coef[j]:.4g}. "
        "Rank regression does not resist outliers in X."
    )

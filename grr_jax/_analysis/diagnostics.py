"""Leverage, studentised residuals and R^2."""

import numpy as np

from grr_jax._fits.shared.result import Fit
from grr_jax._inference.hypotheses import drop_test
from grr_jax._inference.reduced import score_table
from grr_jax._linear.curvature import MAD_TO_DEVIATION
from grr_jax._support.tall import centred_blocks, row_blocks


def centred_leverage(X: np.ndarray, fit: Fit, columns: np.ndarray | None = None) -> np.ndarray:
    """The hat matrix's diagonal, less 1 / n, for all the columns or those marked."""
    means, inverse = np.asarray(fit._errors.column_means), np.asarray(fit._errors.inverse_gram)
    if columns is not None and not columns.all():
        size = np.sqrt(np.diag(inverse))
        scales = np.outer(size, size)
        block, gram = np.ix_(columns, columns), np.linalg.inv(inverse / scales)
        inverse = np.linalg.inv(gram[block]) * scales[block]
        parts = (X[rows].compress(columns, axis=1) for rows in row_blocks(*X.shape))
        blocks = (part - means[columns] for part in parts)
    else:
        blocks = (block for _, block in centred_blocks(X, means))
    return np.concatenate([np.einsum("ij,ij->i", block @ inverse, block) for block in blocks])


def studentized(every: np.ndarray, leverage: np.ndarray, fit: Fit, kept: np.ndarray) -> np.ndarray:
    """Residuals over their standard deviations, after McKean, Sheather and Hettmansperger.

    The variance is sigma^2 - k1 / n - k2 h, for the centred leverage h and sigma from the MAD.
    Where outliers leave that near zero or below, it is sigma^2 (1 - h); and for a row that was
    not `kept`, sigma^2 + tau^2 h.
    """
    residuals = every[kept]
    n, df = len(residuals), int(fit.df_resid) + 1
    sigma = MAD_TO_DEVIATION * np.median(np.abs(residuals - np.median(residuals)))
    sigma *= np.sqrt(n / (df - 1))  # The fit has shrunk the residuals.
    tau_level = np.sqrt(n) * fit._errors.level_std_error
    k1 = tau_level * (2 * np.abs(residuals).sum() / df - tau_level)
    k2 = fit.tau * (2 * n * fit.loss / df - fit.tau)
    with np.errstate(all="ignore"):
        variance = sigma**2 - k1 / n - k2 * leverage
        plain = sigma**2 * (1 - leverage)
        variance = np.where(variance > plain / 2, variance, plain)
        return every / np.sqrt(np.where(kept, variance, sigma**2 + fit.tau**2 * leverage))


def rsquared(fit: Fit, y: np.ndarray, residuals: np.ndarray, weights: np.ndarray | None) -> float:
    """F p / (F p + n - p - 1), for the drop F. `weights` are None, or have mean 1."""
    a, n = score_table(fit), len(y)

    def loss(values: np.ndarray) -> float:
        if weights is None:
            scores, ordered = a, np.sort(values)
        else:
            order, integral = np.argsort(values), np.append(0, np.cumsum(a))
            ends = np.interp(np.cumsum(weights[order]), np.arange(n + 1), integral)
            scores, ordered = np.diff(ends, prepend=0), values[order]
        return scores @ (ordered - ordered[n // 2]) / n

    explained, df = drop_test(fit, loss(y) - loss(residuals), 1).statistic, int(fit.df_resid)
    return 1 - df / (explained + df)

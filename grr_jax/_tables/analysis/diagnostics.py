"""Leverage, studentised and held-out residuals, and R^2."""

from dataclasses import replace

import numpy as np

from grr_jax._core.curvature import MAD_TO_DEVIATION
from grr_jax._support.types import as_argument
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax._tables.analysis.hypotheses import drop_test

_MOST_FROM_EFFECTS = 0.75  # The leverage of its absorbed effects past which a row counts no more.


def _of_effects(fitted: FittedModel) -> np.ndarray | float:
    """What absorbed effects add to each row's leverage."""
    absorbed = fitted.model.absorbed
    return 0.0 if absorbed is None else fitted.effects_leverage.at(absorbed.codes)


def centred_leverage(fitted: FittedModel) -> np.ndarray:
    """The hat matrix's diagonal less 1 / n, before weights. It includes any rows set aside."""
    Z = fitted.near.Z
    if fitted.aside is not None:
        values = (fitted.whole.X - Z.columns.origin) / Z.columns.unit
        Z = replace(Z, values=values, used=as_argument(np.ones(len(values), bool)))
    return np.asarray(Z.variances() - 1 / Z.count + _of_effects(fitted))


def held_out_residuals(fitted: FittedModel) -> np.ndarray:
    """Each row's residual under the slopes that the other rows give, to first order.

    An absorbed effect shrinks its rows' residuals, and adds its own error to a new row's.
    """
    Z = fitted.near.Z
    moves = np.nan_to_num(np.vecdot(Z.values - Z.mean, fitted.influence[:, 1:] * Z.columns.unit))
    leverage = np.minimum(_of_effects(fitted), _MOST_FROM_EFFECTS)
    return (fitted.residuals + moves) * np.sqrt((1 + leverage) / (1 - leverage))


def studentized(fitted: FittedModel, every: np.ndarray) -> np.ndarray:
    """Residuals over their standard deviations, after McKean, Sheather and Hettmansperger.

    The variance is sigma^2 - k1 / n - k2 h, for the centred leverage h and sigma from the MAD.
    Where outliers leave that near zero or below, it is sigma^2 (1 - h); and for a row that was
    not `kept`, sigma^2 + tau^2 h.
    """
    fit, kept, leverage = fitted.fit, fitted.kept, centred_leverage(fitted)
    residuals = every[kept]
    n, df = len(residuals), int(fit.df_resid) + 1
    sigma = MAD_TO_DEVIATION * np.median(np.abs(residuals - np.median(residuals)))
    sigma *= np.sqrt(n / (df - 1))  # The fit has shrunk the residuals.
    tau_height = np.sqrt(n) * fit.errors.height_std_error
    k1 = tau_height * (2 * np.abs(residuals).sum() / df - tau_height)
    k2 = fit.tau * (2 * n * fit.loss / df - fit.tau)
    with np.errstate(all="ignore"):
        variance = sigma**2 - k1 / n - k2 * leverage
        plain = sigma**2 * (1 - leverage)
        variance = np.where(variance > plain / 2, variance, plain)
        return every / np.sqrt(np.where(kept, variance, sigma**2 + fit.tau**2 * leverage))


def rsquared(fitted: FittedModel) -> float:
    """F p / (F p + n - p - 1), for the drop F to slopes of zero; within any absorbed effects."""
    fitted.refuse_if_censored("R-squared")
    fit = fitted.fit
    explained, df = drop_test(fit, fitted.excess_without_slopes, 1).statistic, int(fit.df_resid)
    return 1 - df / (explained + df)

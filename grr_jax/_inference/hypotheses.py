"""The statistics of tests of nested linear models, and their F distribution.

For q restrictions, both of these are about chi-squared on q degrees of freedom:

    Wald's                 gap' cov^-1 gap, for the estimates' gap from their null values;
    the drop in dispersion (dispersion of the reduced model - that of the full) / (tau / 2).
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import fdtrc

from grr_jax._fits.shared.result import Fit
from grr_jax._support.runtime import namespace
from grr_jax._support.types import Scalar


class FTest(NamedTuple):
    """An F statistic, its p-value, and its degrees of freedom."""

    statistic: float
    pvalue: float
    df_num: int
    df_denom: float


def f_test(chi_squared: float, df_num: int, df_denom: float) -> FTest:
    """Refers chi_squared / df_num to the F distribution."""
    statistic = float(chi_squared / df_num)
    return FTest(statistic, float(fdtrc(df_num, df_denom, statistic)), df_num, df_denom)


def joint_cov(fit: Fit) -> np.ndarray:
    """The covariance of the intercept and the slopes, in that order."""
    if fit._errors.robust is not None:
        return np.asarray(fit._errors.robust)
    return classical_cov(fit)


def classical_cov(fit: Fit) -> np.ndarray:
    """The same for noise that is independent of X, even if the fit has robust errors."""
    to_params = np.vstack([-fit._errors.column_means, np.eye(len(fit.coef))])
    with np.errstate(invalid="ignore"):
        cov = to_params @ (fit.tau**2 * np.asarray(fit._errors.inverse_gram)) @ to_params.T
    cov[0, 0] += fit._errors.level_std_error**2
    return cov


def chi_squared(gap: np.ndarray, cov: np.ndarray) -> float:
    """Wald's statistic that estimates `gap`, whose covariance is `cov`, are all zero."""
    size = np.sqrt(np.diag(cov))
    if not (np.isfinite(size) & (size > 0)).all():
        return np.inf if gap[size == 0].any() else np.nan
    values, vectors = np.linalg.eigh(cov / np.outer(size, size))
    if np.any(values <= np.finfo(float).eps * len(gap)):  # Some mix has no error to measure by.
        return np.nan
    return float(np.sum((gap / size @ vectors) ** 2 / values))


def drop_chi_squared(fit: Fit, excess: Scalar) -> jax.Array:
    """The drop in dispersion over tau / 2, from the reduced model's `excess` loss.

    The dispersion is the sum of a(R_i) e_i at Rfit's scale, where the squares of a sum to n + 1.
    """
    xp = namespace(fit.coef)
    n = xp.asarray(fit.nobs, fit.coef.dtype)
    with np.errstate(all="ignore"):
        return xp.maximum(excess, 0) * xp.sqrt(n * (n + 1)) / (fit.tau / 2)


def drop_test(fit: Fit, excess: float, df: int) -> FTest:
    """The F test of a reduced model that has `df` slopes fewer, and this much more loss."""
    return f_test(float(drop_chi_squared(fit, excess)), df, int(fit.df_resid))

"""Tests of nested linear models: Wald, and the drop in dispersion."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from grr_jax._fits.shared.result import Fit
from grr_jax._support.runtime import namespace


class FTest(NamedTuple):
    """An F statistic, its p-value, and its degrees of freedom."""

    statistic: float
    pvalue: float
    df_num: int
    df_denom: int


def _f_test(chi_squared: float, df_num: int, df_denom: int) -> FTest:
    statistic = float(chi_squared / df_num)
    return FTest(statistic, float(fdtrc(df_num, df_denom, statistic)), df_num, df_denom)


def joint_cov(fit: Fit) -> np.ndarray:
    """The covariance of the intercept and the slopes, in that order."""
    if fit._errors.robust is not None:
        return np.asarray(fit._errors.robust)
    to_params = np.vstack([-fit._errors.column_means, np.eye(len(fit.coef))])
    with np.errstate(invalid="ignore"):
        cov = to_params @ np.asarray(fit.cov) @ to_params.T
    cov[0, 0] += fit._errors.level_std_error**2
    return cov


def wald_test(gap: np.ndarray, cov: np.ndarray, df_denom: int) -> FTest:
    """The F test that estimates `gap`, whose covariance is `cov`, are all zero."""
    size = np.sqrt(np.diag(cov))
    if not (np.isfinite(size) & (size > 0)).all():
        return _f_test(np.inf if gap[size == 0].any() else np.nan, len(gap), df_denom)
    values, vectors = np.linalg.eigh(cov / np.outer(size, size))
    if values[0] <= np.finfo(float).eps * len(gap):  # Some combination has no error to measure by.
        return _f_test(np.nan, len(gap), df_denom)
    return _f_test(np.sum((gap / size @ vectors) ** 2 / values), len(gap), df_denom)


def nested_wald_test(
    slopes: np.ndarray, cov: np.ndarray, larger: np.ndarray, smaller: np.ndarray, df_denom: int
) -> FTest:
    """The test that only the `smaller` set of slopes is not zero, given that of the `larger`."""

    def chi_squared(zero: np.ndarray) -> float:
        if not zero.any():
            return 0.0
        return wald_test(slopes[zero], cov[np.ix_(zero, zero)], df_denom).statistic * zero.sum()

    rise = chi_squared(~smaller) - chi_squared(~larger)
    return _f_test(np.maximum(rise, 0), int(larger.sum() - smaller.sum()), df_denom)


def drop_chi_squared(fit: Fit, excess: Any) -> Any:
    """The reduction in dispersion over tau / 2, with Rfit's scale of scores: sum(a^2) = n + 1."""
    xp = namespace(fit.coef)
    n = xp.asarray(fit.nobs, fit.coef.dtype)
    with np.errstate(all="ignore"):
        return xp.maximum(excess, 0) * xp.sqrt(n * (n + 1)) / (fit.tau / 2)


def drop_test(fit: Fit, excess: float, df: int) -> FTest:
    return _f_test(drop_chi_squared(fit, excess), df, int(fit.df_resid))

"""The statistics of tests of nested linear models, and their F distribution.

For q restrictions, both of these are about chi-squared on q degrees of freedom:

    Wald's                 gap' cov^-1 gap, for the estimates' gap from their null values;
    the drop in dispersion (dispersion of the reduced model - that of the full) / (tau / 2).

So is the score statistic, which `_core/score_test.py` explains.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import fdtrc

from grr_jax._calls.data import data_program
from grr_jax._calls.linearisation import linearisation
from grr_jax._core.correlation import Correlation, Independent, at_least
from grr_jax._core.estimate import Estimate
from grr_jax._core.sandwich import LEAST_OF_CLASSICAL
from grr_jax._core.score_test import score_parts
from grr_jax._support.arrays import namespace
from grr_jax._support.types import Scalar
from grr_jax._tables.analysis.fitted import FittedModel, reduced_fit

_score_parts = data_program(score_parts)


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


def chi_squared(gap: np.ndarray, cov: np.ndarray) -> float:
    """Wald's statistic that estimates `gap`, whose covariance is `cov`, are all zero."""
    size = np.sqrt(np.diag(cov))
    if not (np.isfinite(size) & (size > 0)).all():
        return np.inf if gap[size == 0].any() else np.nan
    values, vectors = np.linalg.eigh(cov / np.outer(size, size))
    if np.any(values <= np.finfo(float).eps * len(gap)):  # Some mix has no error to measure by.
        return np.nan
    return float(np.sum((gap / size @ vectors) ** 2 / values))


def drop_chi_squared(fit: Estimate, excess: Scalar) -> jax.Array:
    """The drop in dispersion over tau / 2, from the reduced model's `excess` loss.

    The dispersion is the sum of a(R_i) e_i at Rfit's scale, where the squares of a sum to n + 1.
    """
    xp = namespace(fit.coef)
    n = xp.asarray(fit.nobs, fit.coef.dtype)
    with np.errstate(all="ignore"):
        return xp.maximum(excess, 0) * xp.sqrt(n * (n + 1)) / (fit.tau / 2)


def drop_test(fit: Estimate, excess: float, df: int) -> FTest:
    """The F test of a reduced model that has `df` slopes fewer, and this much more loss."""
    return f_test(float(drop_chi_squared(fit, excess)), df, int(fit.df_resid))


class ScoreStatistic(NamedTuple):
    """U for the tested columns, and U' Var(U)^-1 U."""

    value: np.ndarray
    chi_squared: float


def score_statistic(
    fitted: FittedModel, kept: np.ndarray, tested: np.ndarray, correlation: Correlation | None
) -> ScoreStatistic:
    """That of the columns `tested`, from a fit to the columns `kept` alone.

    With no correlation, the noise is taken to be independent of X.
    """
    data, k = replace(fitted.data, X=np.column_stack([kept, tested])), kept.shape[1]
    reduced = reduced_fit(data, fitted.fit.score, np.arange(data.X.shape[1]) < k)
    found = linearisation(data, reduced).run(
        _score_parts, np.int32(k), correlation or Independent()
    )
    U, classical = np.asarray(found.value[k:]), float(found.classical_variance)
    if correlation is None:
        return ScoreStatistic(U, chi_squared(U, classical * np.eye(len(U))))
    variance = at_least(np.asarray(found.meat[k:, k:]), LEAST_OF_CLASSICAL * classical)
    return ScoreStatistic(U, chi_squared(U, variance))

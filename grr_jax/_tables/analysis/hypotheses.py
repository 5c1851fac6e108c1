"""The statistics of tests of nested linear models, and their F distribution.

For q restrictions, both of these are about chi-squared on q degrees of freedom:

    Wald's                 gap' cov^-1 gap, for the estimates' gap from their null values;
    the drop in dispersion (dispersion of the reduced model - that of the full) / (tau / 2).

So is the score statistic, which `_core/score_test.py` explains.
"""

import dataclasses
import functools
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import numpy as np
from scipy.linalg import null_space
from scipy.special import fdtrc

from grr_jax._calls.data import Data, data_program
from grr_jax._calls.padding import pad
from grr_jax._core.correlation import Correlation
from grr_jax._core.estimate import Estimate
from grr_jax._core.score_test import ScoreStatistic, score_test
from grr_jax._support.arrays import namespace, to_host
from grr_jax._support.guest import warn
from grr_jax._support.types import Scalar, as_argument
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax.scores._score import Score
from grr_jax.solvers._default import Default

_score_test = data_program(score_test)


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


class ScoreSetting(NamedTuple):
    """How a model's score tests are run. With no correlation, the noise is independent of X."""

    fitted: FittedModel
    score: Score
    correlation: Correlation | None


@dataclasses.dataclass(frozen=True)
class ScoreTest:
    """The test of some `columns`, from a fit to the first `n_kept` of them alone."""

    how: ScoreSetting
    columns: np.ndarray
    n_kept: int

    @classmethod
    def of_contrasts(cls, how: ScoreSetting, R: np.ndarray) -> Self:
        """That of R @ params = 0, for contrasts of the slopes.

        Taking b times a tested column from the response takes b from that contrast.
        """
        X = how.fitted.model.X
        size = X.std(axis=0)
        R = R[:, 1:] / size
        lengths = np.linalg.norm(R, axis=1, keepdims=True)
        mixes = np.column_stack([null_space(R / lengths), (R / lengths**2).T])
        columns = (X - X.mean(axis=0)) @ (mixes / size[:, None])
        return cls(how, columns, len(size) - len(R))

    @functools.cached_property
    def _data(self) -> Data:
        data = self.how.fitted.data
        return data if self.columns is data.X else replace(data, X=self.columns)

    def __call__(self, y: np.ndarray) -> ScoreStatistic:
        data = self._data
        rows = replace(data.observed, y=as_argument(pad(y, len(data.observed.y))))
        others = self.how.score, Default(), np.int32(self.n_kept), self.how.correlation
        found = to_host(data.fetched(data.call(_score_test, rows, *others)))
        if not found.converged:
            warn("A reduced model's fit did not converge.")
        return found

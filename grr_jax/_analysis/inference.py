"""Intervals and Wald's tests, from a result's estimates and their covariance."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from grr_jax._analysis.errors import Errors
from grr_jax._fits.shared.result import Fit
from grr_jax._inference import hypotheses
from grr_jax._inference.bootstrap import Bootstrap
from grr_jax._inference.groups import Clusters
from grr_jax._inference.hypotheses import FTest


class Inference:
    """The intercept comes first. `clusters` is called only for a contrast under groups."""

    def __init__(
        self, fit: Fit, errors: Errors, draws: Bootstrap | None, clusters: Callable[[], Clusters]
    ) -> None:
        self._fit, self._errors, self._bootstrap, self._clusters = fit, errors, draws, clusters
        self.params = np.append(fit.intercept, fit.coef)
        count = errors.n_groups or errors.n_times or np.inf
        self.df_resid = int(min(count - 1, int(fit.df_resid)))
        df = np.full(len(self.params), np.inf) if errors.df is None else errors.df
        self.df = np.minimum(df, self.df_resid)

    @property
    def _draws(self) -> np.ndarray:
        assert self._bootstrap is not None
        return np.column_stack([self._bootstrap.intercept_draws, self._bootstrap.draws])

    @functools.cached_property
    def cov(self) -> np.ndarray:
        """It has numbers even for a coefficient whose `df` is NaN, so that products do too."""
        if self._bootstrap is not None:
            return np.atleast_2d(np.cov(self._draws.T))
        return hypotheses.joint_cov(self._fit) if self._errors.cov is None else self._errors.cov

    @property
    def std_errors(self) -> np.ndarray:
        if self._errors.cov is None and self._bootstrap is None:  # An infinite tau leaves cov NaN.
            return np.append(self._fit.intercept_std_error, self._fit.std_error)
        return np.sqrt(np.diag(self.cov)) + 0 * self.df

    @property
    def t(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.params / (self.std_errors if self._fit.tau > 0 else np.nan)

    @property
    def pvalues(self) -> np.ndarray:
        return 2 * stdtr(self.df, -np.abs(self.t))

    def intervals(self, alpha: float) -> np.ndarray:
        if self._bootstrap is not None:
            df = None if self._errors.df is None else self.df
            return self._bootstrap._percentiles(self._draws, 1 - alpha, df)
        t = stdtrit(self.df[:, None], [alpha / 2, 1 - alpha / 2])
        return self.params[:, None] + self.std_errors[:, None] * t

    def df_of(self, contrasts: Callable[[], np.ndarray]) -> Any:
        """The degrees of freedom of each."""
        if self._errors.df is None:
            return self.df_resid
        return np.minimum(self._clusters().each(contrasts()), self.df_resid)

    def too_many(self, restrictions: int) -> str | None:
        """Why the covariance cannot test so many restrictions at once, if it cannot."""
        if self._bootstrap is not None and len(self._bootstrap.draws) <= restrictions:
            return f"A test of {restrictions} restrictions needs more draws than that."
        if (self._errors.n_groups or self._errors.n_times or np.inf) <= restrictions:
            return f"A test of {restrictions} restrictions needs more groups than that."
        return None

    def test(self, R: np.ndarray, chi_squared: float) -> FTest:
        """The F test of the contrasts R. Under groups it is Hotelling's, or NaN if they cannot."""
        q = len(R)
        if self._errors.df is None:
            return hypotheses.f_test(chi_squared, q, self.df_resid)
        df = np.minimum(self._clusters().together(R), self.df_resid)
        if not df > q - 1:
            return FTest(np.nan, np.nan, q, np.nan)
        return hypotheses.f_test(chi_squared * (df - q + 1) / df, q, float(df - q + 1))

    def wald_test(self, R: np.ndarray, values: Any = 0) -> FTest:
        with np.errstate(invalid="ignore"):
            return self.test(
                R, hypotheses.chi_squared(R @ self.params - values, R @ self.cov @ R.T)
            )

"""Intervals and tests, from a result's estimates and their covariance."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc, stdtr, stdtrit

from grr_jax._analysis.effects import as_if_absorbed, dummies_may_matter
from grr_jax._analysis.errors import Errors
from grr_jax._analysis.fitting import data_for, data_with, draw, fit_data
from grr_jax._analysis.layout import Layout
from grr_jax._fits.shared.result import Fit
from grr_jax._inference import hypotheses
from grr_jax._inference.bootstrap import Bootstrap
from grr_jax._inference.covariance import covariance_of
from grr_jax._inference.hypotheses import FTest
from grr_jax._inference.score_test import ScoreStatistic, score_statistic
from grr_jax._support.guest import warn


class Contrasts(NamedTuple):
    """R @ params, and its covariance."""

    estimates: np.ndarray
    cov: np.ndarray


class Estimates(NamedTuple):
    """The columns of a table of estimates."""

    estimate: np.ndarray
    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    df: np.ndarray
    pvalue: np.ndarray


class Inference:
    """One fit of a model, with its errors or its draws. The intercept comes first in every vector.

    Attributes:
        params: The estimates.
        df_resid: The most degrees of freedom that any contrast has.
        df: Each estimate's own; NaN for one that rests on a single group.
        stuck: Which estimates are stuck on ties. Those have no error, and the score test's p-value.
    """

    def __init__(self, layout: Layout, fit: Fit, errors: Errors, draws: Bootstrap | None) -> None:
        self.layout = layout
        self.fit = fit
        self.errors = errors
        self.draws = draws
        self.params = np.append(fit.intercept, fit.coef)
        self.df_resid = int(min((errors.n_clusters or np.inf) - 1, int(fit.df_resid)))
        df = np.full(len(self.params), np.inf) if errors.df is None else errors.df
        self.df = np.minimum(df, self.df_resid)
        self.stuck = np.zeros(len(self.params), bool) if errors.stuck is None else errors.stuck

    @property
    def is_classical(self) -> bool:
        """Whether the intervals assume noise that is independent of X."""
        return self.errors.cov_type == "classical" and self.draws is None

    @property
    def n_dummies(self) -> int:
        """How many columns of X, or mixes of them, belong to single groups."""
        has_groups = self.errors.df is not None and self.errors.n_clusters
        return self.layout.freedom.n_dummies if has_groups else 0

    @property
    def _drawn_params(self) -> np.ndarray:
        assert self.draws is not None
        return np.column_stack([self.draws.intercept_draws, self.draws.draws])

    @functools.cached_property
    def cov(self) -> np.ndarray:
        """It has numbers even for a coefficient whose `df` is NaN, so that products do too."""
        if self.draws is not None:
            return np.atleast_2d(np.cov(self._drawn_params.T))
        return hypotheses.joint_cov(self.fit) if self.errors.cov is None else self.errors.cov

    @property
    def has_error(self) -> np.ndarray:
        """Which estimates have a standard error."""
        return ~(np.isnan(self.df) | self.stuck | np.isnan(self.params))

    @functools.cached_property
    def std_errors(self) -> np.ndarray:
        if self.errors.cov is None and self.draws is None:  # An infinite tau leaves cov NaN.
            errors = np.append(self.fit.intercept_std_error, self.fit.std_error)
        else:
            errors = np.sqrt(np.diag(self.cov))
        return np.where(self.has_error, errors, np.nan)

    @property
    def t(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.params / (self.std_errors if self.fit.tau > 0 else np.nan)

    @functools.cached_property
    def pvalues(self) -> np.ndarray:
        pvalues = 2 * stdtr(self.df, -np.abs(self.t))
        for j in np.flatnonzero(self.stuck)[1:]:
            pvalues[j] = self.score_test(np.eye(len(pvalues))[[j]]).pvalue
        return pvalues

    def intervals(self, alpha: float) -> np.ndarray:
        if self.draws is not None:
            df = None if self.errors.df is None else self.df
            ends = self.draws._percentiles(self._drawn_params, 1 - alpha, df)
            return np.where(self.has_error[:, None], ends, np.nan)
        t = stdtrit(self.df[:, None], [alpha / 2, 1 - alpha / 2])
        return self.params[:, None] + self.std_errors[:, None] * t

    def df_of(self, contrasts: Callable[[], np.ndarray]) -> np.ndarray | float:
        """The degrees of freedom of each. They are made only if the errors are not classical."""
        if self.errors.df is None:
            return self.df_resid
        return np.minimum(self.layout.freedom.each(contrasts()), self.df_resid)

    def too_many(self, restrictions: int) -> str | None:
        """Why the covariance cannot test so many restrictions at once, if it cannot."""
        if self.draws is not None and len(self.draws.draws) <= restrictions:
            return f"A test of {restrictions} restrictions needs more draws than that."
        if (self.errors.n_clusters or np.inf) <= restrictions:
            return f"A test of {restrictions} restrictions needs more groups than that."
        return None

    def test(self, R: np.ndarray, chi_squared: float) -> FTest:
        """The F test of the contrasts R. Unless classical it is Hotelling's, and may be NaN."""
        q = len(R)
        if self.errors.df is None:
            return hypotheses.f_test(chi_squared, q, self.df_resid)
        df = np.minimum(self.layout.freedom.together(R), self.df_resid)
        if not df > q - 1:
            return FTest(np.nan, np.nan, q, np.nan)
        return hypotheses.f_test(chi_squared * (df - q + 1) / df, q, float(df - q + 1))

    def contrasts(self, R: np.ndarray) -> Contrasts:
        """An estimate that R does not involve may be NaN."""
        involved = R.any(axis=0)
        R, cov = R[:, involved], self.cov[np.ix_(involved, involved)]
        with np.errstate(invalid="ignore"):
            return Contrasts(R @ self.params[involved], R @ cov @ R.T)

    def of_params(self, alpha: float) -> Estimates:
        lower, upper = self.intervals(alpha).T
        return Estimates(self.params, self.std_errors, lower, upper, self.df, self.pvalues)

    def of_contrasts(self, R: np.ndarray, values: np.ndarray, alpha: float) -> Estimates:
        """Those of R @ params - values, by the rules that hold for the estimates themselves."""
        each = [self.contrasts(row[None]) for row in R]
        estimates = np.array([one.estimates[0] for one in each]) - values
        df = np.broadcast_to(self.df_of(lambda: R), len(R)).astype(float)
        stuck = np.array([self.involves_stuck(row[None]) for row in R])
        unknown = np.where(stuck | np.isnan(df), np.nan, 0)
        errors = np.sqrt([one.cov[0, 0] for one in each]) + unknown
        if self.draws is None:
            ends = estimates + errors * stdtrit(df, [[alpha / 2], [1 - alpha / 2]])
        else:
            drawn = np.nan_to_num(self._drawn_params) @ R.T - values + 0 * estimates
            own_df = None if self.errors.df is None else df
            ends = np.asarray(self.draws._percentiles(drawn, 1 - alpha, own_df)).T + unknown
        with np.errstate(all="ignore"):
            pvalues = 2 * stdtr(df, -np.abs(estimates) / np.where(errors > 0, errors, np.nan))
        for k in np.flatnonzero(stuck & (values == 0) & (R[:, 0] == 0)):
            pvalues[k] = self.score_test(R[[k]]).pvalue
        return Estimates(estimates, errors, ends[0], ends[1], df, pvalues)

    def wald_test(self, R: np.ndarray, values: np.ndarray | float = 0) -> FTest:
        estimates, cov = self.contrasts(R)
        with np.errstate(invalid="ignore"):
            return self.test(R, hypotheses.chi_squared(estimates - values, cov))

    def involves_stuck(self, R: np.ndarray) -> bool:
        """Whether any of the contrasts R gives a stuck estimate more weight than rounding would."""
        if not self.stuck.any():
            return False
        weights = np.abs(R) / np.append(1, self.layout.model.X.std(axis=0))
        return bool(np.any(weights[:, self.stuck] > 1e-8 * weights.max(axis=1, keepdims=True)))

    def warn_if_stuck(self, R: np.ndarray, what: str) -> None:
        if self.involves_stuck(R):
            warn(f"{what} does not hold for a slope that is stuck on ties. Use score_test.")

    def score_statistic(self, kept: np.ndarray, tested: np.ndarray) -> ScoreStatistic:
        """That of the columns `tested`, from a fit to the columns `kept` alone."""
        X = np.column_stack([kept, tested])
        data = data_for(dataclasses.replace(self.layout.model, X=X))
        only = np.arange(X.shape[1]) < kept.shape[1]
        reduced = fit_data(dataclasses.replace(data, only=only), self.fit.score)
        if not reduced.converged:
            warn("A reduced model's fit did not converge.")
        correlation = None if self.is_classical else self.layout.correlation
        return score_statistic(data, reduced, kept.shape[1], correlation)

    def score_of_contrasts(self, R: np.ndarray) -> ScoreStatistic:
        """That of the hypothesis R @ params = 0, for contrasts of the slopes."""
        X = self.layout.model.X
        size = X.std(axis=0)
        standardised, R = (X - X.mean(axis=0)) / size, R[:, 1:] / size
        R = R / np.linalg.norm(R, axis=1, keepdims=True)
        return self.score_statistic(standardised @ null_space(R), standardised @ R.T)

    def referred(self, R: np.ndarray, score: ScoreStatistic) -> FTest:
        """A score statistic's test. With no variance to estimate, its law is chi-squared."""
        if self.is_classical:
            q = len(R)
            return FTest(score.chi_squared / q, float(chdtrc(q, score.chi_squared)), q, np.inf)
        return self.test(R, score.chi_squared)

    def score_test(self, R: np.ndarray) -> FTest:
        return self.referred(R, self.score_of_contrasts(R))


def _covariance(layout: Layout, fit: Fit, errors: Errors) -> np.ndarray | None:
    """That of this kind of errors; or None, where the fit's own classical one serves."""
    model, own = layout.model, fit._errors.robust
    if errors.cov_type == "classical":
        return None if own is None else hypotheses.classical_cov(fit)
    if model.absorbed and errors.cov_type == "cluster" and model.groups is None:
        return np.asarray(own)  # It is clustered on the first absorbed factor already.
    return np.asarray(covariance_of(data_with(fit, model.X, model.y), fit, layout.correlation))


def infer(layout: Layout, fit: Fit, errors: Errors, n_draws: int) -> Inference:
    """Works out what `errors` lacks: draws or a covariance, and degrees of freedom."""
    model = layout.model
    draws = draw(model, fit, layout.correlation, n_draws, errors.seed) if n_draws else None
    if draws is None and errors.cov is None:
        errors = errors._replace(cov=_covariance(layout, fit, errors))
    may_profile = errors.cov_type != "classical" and dummies_may_matter(model)
    if errors.cov is not None and may_profile and layout.effects is not None:
        cov = as_if_absorbed(errors.cov, model, fit, layout.effects, layout.correlation)
        errors = errors._replace(cov=cov)
    if errors.cov_type != "classical" and errors.df is None:
        errors = errors._replace(df=layout.freedom.each(np.eye(len(model.names))))
    return Inference(layout, fit, errors, draws)

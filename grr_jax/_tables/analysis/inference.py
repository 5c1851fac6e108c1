"""Intervals and tests, from a result's estimates and their covariance."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc, stdtr, stdtrit

from grr_jax._calls.bootstrap import Bootstrap, as_bootstrap, draw_range
from grr_jax._calls.waiting import watched_by
from grr_jax._core.bootstrap.draws import percentile_intervals
from grr_jax._core.correlation import Correlation
from grr_jax._core.freedom import DegreesOfFreedom
from grr_jax._support import randomness
from grr_jax._support.arrays import to_host
from grr_jax._support.guest import warn
from grr_jax._tables.analysis.errors import Errors
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax._tables.analysis.fixed_effects import as_if_absorbed
from grr_jax._tables.analysis.hypotheses import (
    FTest,
    ScoreStatistic,
    chi_squared,
    f_test,
    score_statistic,
)
from grr_jax._tables.progress import meter

_VALUES_PER_PART = 30_000_000  # Rows times draws between two updates of the progress bar.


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

    def __init__(self, fitted: FittedModel, errors: Errors, draws: Bootstrap | None) -> None:
        self.fitted, self.model, self.fit = fitted, fitted.model, fitted.fit
        self.errors, self.draws = errors, draws
        self.params = np.append(self.fit.intercept, self.fit.coef)
        self.df_resid = int(min((errors.n_clusters or np.inf) - 1, int(self.fit.df_resid)))

    @property
    def df(self) -> np.ndarray:
        df = np.full(len(self.params), np.inf) if self.errors.df is None else self.errors.df
        return np.minimum(df, self.df_resid)

    @property
    def stuck(self) -> np.ndarray:
        return np.zeros(len(self.params), bool) if self.errors.stuck is None else self.errors.stuck

    @functools.cached_property
    def correlation(self) -> Correlation:
        return self.errors.correlation(self.model)

    @functools.cached_property
    def freedom(self) -> DegreesOfFreedom:
        """Those of any contrast, under errors that are not classical."""
        near, absorbed = self.fitted.near, self.model.absorbed
        if absorbed and len(absorbed.names) == 1 and not self.errors.df_count_effects:
            near = replace(near, Z=replace(near.Z, effects=None))
        return DegreesOfFreedom(near, self.correlation)

    @property
    def is_classical(self) -> bool:
        """Whether the intervals assume noise that is independent of X."""
        return self.errors.cov_type == "classical" and self.draws is None

    @property
    def n_dummies(self) -> int:
        """How many columns of X, or mixes of them, belong to single groups."""
        has_groups = self.errors.df is not None and self.errors.n_clusters
        return self.freedom.n_dummies if has_groups else 0

    @property
    def _drawn_params(self) -> np.ndarray:
        assert self.draws is not None
        return np.column_stack([self.draws.intercept_draws, self.draws.draws])

    @functools.cached_property
    def cov(self) -> np.ndarray:
        """It has numbers even for a coefficient whose `df` is NaN, so that products do too."""
        if self.draws is not None:
            return np.atleast_2d(np.cov(self._drawn_params.T))
        if self.errors.cov is not None:
            return self.errors.cov
        own = self.fit.errors.robust
        return self.fit.classical_cov() if own is None else np.asarray(own)

    @property
    def has_error(self) -> np.ndarray:
        """Which estimates have a standard error."""
        return ~(np.isnan(self.df) | self.stuck | np.isnan(self.params))

    @property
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

    def _ends(
        self, estimates: np.ndarray, errors: np.ndarray, df: np.ndarray, R: np.ndarray, alpha: float
    ) -> np.ndarray:
        """The intervals of R @ params less some constants, which have these estimates."""
        t = stdtrit(df, 1 - alpha / 2)
        if self.draws is None:
            return estimates[:, None] + np.outer(errors * t, [-1, 1])
        moves = np.nan_to_num(self._drawn_params - self.params) @ R.T
        is_widened = self.errors.df is not None or self.errors.n_groups is not None
        ends = percentile_intervals(moves, 1 - alpha, t if is_widened else None)
        return np.where(np.isnan(errors)[:, None], np.nan, estimates[:, None] + ends)

    def intervals(self, alpha: float) -> np.ndarray:
        return self._ends(self.params, self.std_errors, self.df, np.eye(len(self.params)), alpha)

    def df_of(self, contrasts: Callable[[], np.ndarray]) -> np.ndarray | float:
        """The degrees of freedom of each. They are made only if the errors are not classical."""
        if self.errors.df is None:
            return self.df_resid
        return np.minimum(self.freedom.each(contrasts()), self.df_resid)

    def too_many(self, restrictions: int) -> str | None:
        """Why the covariance cannot test so many restrictions at once, if it cannot."""
        if self.draws is not None and len(self.draws.draws) <= restrictions:
            return f"A test of {restrictions} restrictions needs more draws than that."
        if (self.errors.n_clusters or np.inf) <= restrictions:
            return f"A test of {restrictions} restrictions needs more groups than that."
        return None

    def test(self, R: np.ndarray, statistic: float) -> FTest:
        """The F test of the contrasts R, from a chi-squared. Unless classical it is Hotelling's."""
        q = len(R)
        if self.errors.df is None:
            return f_test(statistic, q, self.df_resid)
        df = np.minimum(self.freedom.together(R), self.df_resid)
        if not df > q - 1:
            return FTest(np.nan, np.nan, q, np.nan)
        return f_test(statistic * (df - q + 1) / df, q, float(df - q + 1))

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
        lower, upper = self._ends(estimates, errors, df, R, alpha).T
        with np.errstate(all="ignore"):
            pvalues = 2 * stdtr(df, -np.abs(estimates) / np.where(errors > 0, errors, np.nan))
        for k in np.flatnonzero(stuck & (values == 0) & (R[:, 0] == 0)):
            pvalues[k] = self.score_test(R[[k]]).pvalue
        return Estimates(estimates, errors, lower, upper, df, pvalues)

    def wald_test(self, R: np.ndarray, values: np.ndarray | float = 0) -> FTest:
        estimates, cov = self.contrasts(R)
        with np.errstate(invalid="ignore"):
            return self.test(R, chi_squared(estimates - values, cov))

    def involves_stuck(self, R: np.ndarray) -> bool:
        """Whether any of the contrasts R gives a stuck estimate more weight than rounding would."""
        if not self.stuck.any():
            return False
        weights = np.abs(R) / np.append(1, self.model.X.std(axis=0))
        return bool(np.any(weights[:, self.stuck] > 1e-8 * weights.max(axis=1, keepdims=True)))

    def warn_if_stuck(self, R: np.ndarray, what: str) -> None:
        if self.involves_stuck(R):
            warn(f"{what} does not hold for a slope that is stuck on ties. Use score_test.")

    def score_statistic(self, kept: np.ndarray, tested: np.ndarray) -> ScoreStatistic:
        """That of the columns `tested` beside those `kept`, under this kind of errors."""
        correlation = None if self.is_classical else self.correlation
        return score_statistic(self.fitted, kept, tested, correlation)

    def score_of_contrasts(self, R: np.ndarray) -> ScoreStatistic:
        """That of the hypothesis R @ params = 0, for contrasts of the slopes."""
        X = self.model.X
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


def _draws(found: Inference, n_draws: int) -> Bootstrap:
    """Those of `bootstrap`, in parts so that a long run shows its progress."""
    key, near = randomness.key_of(found.errors.seed), found.fitted.linearisation
    most = max(_VALUES_PER_PART // len(found.model.y), 4 * len(found.fit.coef), 50)
    size, parts = math.ceil(n_draws / math.ceil(n_draws / most)), []
    if size == n_draws:
        parts.append(draw_range(key, near, found.correlation, 0, n_draws))
    else:
        with meter("Bootstrap", "draws", n_draws) as bar, watched_by(lambda _: None):
            for first in range(0, n_draws, size):
                parts.append(draw_range(key, near, found.correlation, first, size))
                bar.update(min(size, n_draws - first))
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:n_draws], *parts)
    return to_host(as_bootstrap(joined, found.correlation))


def _covariance(found: Inference) -> np.ndarray | None:
    """That of this kind of errors; or None, where the fit's own classical one serves."""
    fitted, kind, own = found.fitted, found.errors.cov_type, found.fit.errors.robust
    if kind == "classical":
        return None if own is None else found.fit.classical_cov()
    if found.model.absorbed and kind == "cluster" and found.model.groups is None:
        cov = np.asarray(own)  # It is clustered on the first absorbed factor already.
    else:
        cov = (
            fitted.independent_sandwich if kind == "robust" else fitted.sandwich(found.correlation)
        )
    return as_if_absorbed(cov, fitted, found.correlation)


def infer(fitted: FittedModel, errors: Errors, n_draws: int) -> Inference:
    """Works out what `errors` lacks: draws or a covariance, and degrees of freedom."""
    found = Inference(fitted, errors, None)
    if n_draws:
        found.draws = _draws(found, n_draws)
    else:
        found.errors = errors._replace(cov=_covariance(found))
    if errors.cov_type != "classical" and errors.df is None:
        found.errors = found.errors._replace(df=found.freedom.each(np.eye(len(found.params))))
    return found

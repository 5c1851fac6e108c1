"""Intervals and tests, from a result's estimates and their covariance."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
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
    ScoreSetting,
    ScoreTest,
    chi_squared,
    f_test,
)
from grr_jax._tables.analysis.ties.inversion import Inversion
from grr_jax._tables.progress import meter, showing_progress

_VALUES_PER_PART = 30_000_000  # Rows times draws between two updates of the progress bar.
_LONE = 0.98  # A row that alone sets a slope has a leverage of 1, or within effects 1/2 or more.
_SOLVED = 1e-7  # An estimate within this share of its classical error of 0 is the solver's noise.
_ERROR_ALPHA = 0.05  # Under ties, a standard error is read from the interval at this level.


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
        df_resid: The most degrees of freedom that any contrast has.
        df: Each estimate's own; NaN for one that rests on a single group.
        stuck: Which estimates are stuck on ties. Their p-values and intervals are the score test's.
    """

    def __init__(self, fitted: FittedModel, errors: Errors, draws: Bootstrap | None) -> None:
        self.fitted, self.model, self.fit = fitted, fitted.model, fitted.fit
        self.errors, self.draws = errors, draws
        self.df_resid = int(min((errors.n_clusters or np.inf) - 1, int(self.fit.df_resid)))
        self._each = np.eye(len(self.fit.coef) + 1)  # The contrasts that are the coefficients.

    @functools.cached_property
    def params(self) -> np.ndarray:
        """The estimates, without the solver's noise about 0 or about a tie."""
        params = np.append(self.fit.intercept, self.fit.coef)
        if self.fitted.has_errors:
            params[1:][np.abs(self.fit.coef) < _SOLVED * self.fit.std_error] = 0
        for j in np.flatnonzero(self.stuck):
            params[j] = self.inversion.estimate(self._each[j])
        return params

    @functools.cached_property
    def df(self) -> np.ndarray:
        df = self.df_of(lambda: self._each) if self.errors.df is None else self.errors.df
        return np.minimum(df, np.full(len(self._each), self.df_resid))

    @functools.cached_property
    def has_lone_rows(self) -> bool:
        """Whether, under classical errors, some slope may rest on a single row."""
        if self.errors.df is not None or self.errors.n_clusters:
            return False
        least = _LONE / 2 if self.model.absorbed else _LONE
        return bool(self.fitted.near.Z.variances().max() > least)

    @property
    def stuck(self) -> np.ndarray:
        return np.zeros(len(self._each), bool) if self.errors.stuck is None else self.errors.stuck

    @functools.cached_property
    def correlation(self) -> Correlation:
        return self.errors.correlation(self.model)

    @functools.cached_property
    def _score_setting(self) -> ScoreSetting:
        score = self.fitted.increasing_score if self.stuck.any() else self.fit.score
        return ScoreSetting(self.fitted, score, None if self.is_classical else self.correlation)

    @functools.cached_property
    def inversion(self) -> Inversion:
        return Inversion(self._score_setting)

    def df_of_score(self, df: np.ndarray | float) -> np.ndarray | float:
        """Those to which a score test refers. A classical one has no variance to estimate."""
        return df + np.inf if self.is_classical else df

    @functools.cached_property
    def freedom(self) -> DegreesOfFreedom:
        """Those of any contrast, under errors that are not classical."""
        near, absorbed = self.fitted.near, self.model.absorbed
        if absorbed and len(absorbed.names) == 1 and not self.errors.df_count_effects:
            near = replace(near, Z=replace(near.Z, effects=None))
        return DegreesOfFreedom(near, self.correlation, self.errors.df_count_lags)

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
    def usual_errors(self) -> np.ndarray:
        """The standard errors by the covariance or the draws, which take no account of ties."""
        if self.errors.cov is None and self.draws is None:  # An infinite tau leaves cov NaN.
            errors = np.append(self.fit.intercept_std_error, self.fit.std_error)
        else:
            errors = np.sqrt(np.diag(self.cov))
        return np.where(np.isnan(self.df + self.params), np.nan, errors)

    def _with_inverted(self, usual: np.ndarray, find: Callable[..., Any]) -> np.ndarray:
        """A value for each coefficient. For a stuck one it is `find(its contrast, 0, its df)`."""
        found = usual.copy()
        with showing_progress("Rank tests"):
            for j in np.flatnonzero(self.stuck):
                found[j] = find(self._each[j], 0.0, self.df[j])
        return found

    def inverted_interval(
        self, row: np.ndarray, null: float, df: float, alpha: float
    ) -> np.ndarray:
        """The values of row @ params that the score test does not reject."""
        return self.inversion.interval(row, null, stdtrit(self.df_of_score(df), 1 - alpha / 2))

    def inverted_error(self, row: np.ndarray, null: float, df: float) -> float:
        """The standard error that would give an interval as wide as that test's."""
        lower, upper = self.inverted_interval(row, null, df, _ERROR_ALPHA)
        return (upper - lower) / (2 * stdtrit(self.df_of_score(df), 1 - _ERROR_ALPHA / 2))

    def inverted_t(self, row: np.ndarray, null: float, df: float) -> float:
        return np.nan if np.isnan(df) else self.inversion.deviate(row, null)

    @property
    def std_errors(self) -> np.ndarray:
        return self._with_inverted(self.usual_errors, self.inverted_error)

    @property
    def cov_of_estimates(self) -> np.ndarray:
        """The covariance whose diagonal is `std_errors` squared. Ties leave it its correlations."""
        errors, usual = self.std_errors, self.usual_errors
        cov = self.cov
        if self.stuck.any():
            with np.errstate(all="ignore"):
                correlations = np.where(self._each, 1, cov / np.outer(usual, usual))
                cov = correlations * np.outer(errors, errors)
            cov[np.isnan(cov)] = 0  # That of an error of 0.
        return np.where(np.isnan(errors + errors[:, None]), np.nan, cov)

    @property
    def t(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            usual = self.params / (self.usual_errors if self.fit.tau > 0 else np.nan)
        return self._with_inverted(usual, self.inverted_t)

    @property
    def pvalues(self) -> np.ndarray:
        df = np.where(self.stuck, self.df_of_score(self.df), self.df)
        return 2 * stdtr(df, -np.abs(self.t))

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
        usual = self._ends(self.params, self.usual_errors, self.df, self._each, alpha)
        return self._with_inverted(usual, functools.partial(self.inverted_interval, alpha=alpha))

    def df_of(self, contrasts: Callable[[], np.ndarray]) -> np.ndarray | float:
        """The degrees of freedom of each. The contrasts are made only if they are needed."""
        if self.has_lone_rows:
            return np.where(np.isnan(self.freedom.each(contrasts())), np.nan, self.df_resid)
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
            is_lone = self.has_lone_rows and np.isnan(self.freedom.together(R))
            return f_test(np.nan if is_lone else statistic, q, self.df_resid)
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
        errors = np.where(np.isnan(df), np.nan, np.sqrt([one.cov[0, 0] for one in each]))
        lower, upper = self._ends(estimates, errors, df, R, alpha).T
        with np.errstate(all="ignore"):
            pvalues = 2 * stdtr(df, -np.abs(estimates) / np.where(errors > 0, errors, np.nan))
        for k in (k for k in range(len(R)) if self.involves_stuck(R[[k]])):
            tested = R[k], values[k], df[k]
            estimates[k] = self.inversion.estimate(R[k]) - values[k]
            lower[k], upper[k] = self.inverted_interval(*tested, alpha) - values[k]
            errors[k] = self.inverted_error(*tested)
            pvalues[k] = 2 * stdtr(self.df_of_score(df[k]), -abs(self.inverted_t(*tested)))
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

    def score_test(self, R: np.ndarray, columns: np.ndarray | None = None) -> FTest:
        """That of R @ params = 0, for contrasts of the slopes.

        If the larger model is not the whole one, `columns` are its own, with the tested ones last.
        """
        q, how = len(R), self._score_setting
        if columns is None:
            test = ScoreTest.of_contrasts(how, R)
        else:
            test = ScoreTest(how, columns, columns.shape[1] - q)
        statistic = float(test(self.model.y).chi_squared)
        if self.is_classical:  # With no variance to estimate, its law is chi-squared.
            return FTest(statistic / q, float(chdtrc(q, statistic)), q, np.inf)
        return self.test(R, statistic)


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
        found.errors = found.errors._replace(df=found.freedom.each(found._each))
    return found

"""Intervals and Wald's tests, from a result's estimates and their covariance."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import stdtr, stdtrit

from grr_jax._analysis.errors import Errors
from grr_jax._analysis.fitting import draw
from grr_jax._analysis.layout import Layout
from grr_jax._fits.shared.result import Fit
from grr_jax._inference import hypotheses
from grr_jax._inference.bootstrap import Bootstrap
from grr_jax._inference.covariance import covariance_of
from grr_jax._inference.fit_data import data_of
from grr_jax._inference.hypotheses import FTest


class Inference:
    """One fit of a model, with its errors or its draws. The intercept comes first in every vector.

    Attributes:
        params: The estimates.
        df_resid: The most degrees of freedom that any contrast has.
        df: Each estimate's own; NaN for one that rests on a single group.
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

    @property
    def is_classical(self) -> bool:
        """Whether the intervals assume noise that is independent of X."""
        return self.errors.cov_type == "classical" and self.draws is None

    @property
    def n_dummies(self) -> int:
        """How many columns of X, or mixes of them, belong to single groups."""
        return 0 if self.errors.df is None else self.layout.freedom.n_dummies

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
    def std_errors(self) -> np.ndarray:
        if self.errors.cov is None and self.draws is None:  # An infinite tau leaves cov NaN.
            return np.append(self.fit.intercept_std_error, self.fit.std_error)
        return np.where(np.isnan(self.df), np.nan, np.sqrt(np.diag(self.cov)))

    @property
    def t(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.params / (self.std_errors if self.fit.tau > 0 else np.nan)

    @property
    def pvalues(self) -> np.ndarray:
        return 2 * stdtr(self.df, -np.abs(self.t))

    def intervals(self, alpha: float) -> np.ndarray:
        if self.draws is not None:
            df = None if self.errors.df is None else self.df
            return np.asarray(self.draws._percentiles(self._drawn_params, 1 - alpha, df))
        t = stdtrit(self.df[:, None], [alpha / 2, 1 - alpha / 2])
        return self.params[:, None] + self.std_errors[:, None] * t

    def df_of(self, contrasts: Callable[[], np.ndarray]) -> np.ndarray | float:
        """The degrees of freedom of each. They are made only if the rows share groups."""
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
        """The F test of the contrasts R. Under groups it is Hotelling's, or NaN if they cannot."""
        q = len(R)
        if self.errors.df is None:
            return hypotheses.f_test(chi_squared, q, self.df_resid)
        df = np.minimum(self.layout.freedom.together(R), self.df_resid)
        if not df > q - 1:
            return FTest(np.nan, np.nan, q, np.nan)
        return hypotheses.f_test(chi_squared * (df - q + 1) / df, q, float(df - q + 1))

    def wald_test(self, R: np.ndarray, values: np.ndarray | float = 0) -> FTest:
        with np.errstate(invalid="ignore"):
            return self.test(
                R, hypotheses.chi_squared(R @ self.params - values, R @ self.cov @ R.T)
            )


def _covariance(layout: Layout, fit: Fit, errors: Errors) -> np.ndarray | None:
    """That of this kind of errors; or None, where the fit's own classical one serves."""
    model, own = layout.model, fit._errors.robust
    if errors.cov_type == "classical":
        return None if own is None else hypotheses.classical_cov(fit)
    if model.absorbed and errors.cov_type == "cluster" and model.groups is None:
        return np.asarray(own)  # It is clustered on the first absorbed factor already.
    return np.asarray(covariance_of(data_of(fit, model.X, model.y), fit, layout.correlation))


def infer(layout: Layout, fit: Fit, errors: Errors, n_draws: int) -> Inference:
    """Works out what `errors` lacks: draws or a covariance, and degrees of freedom."""
    model = layout.model
    draws = draw(model, fit, layout.correlation, n_draws, errors.seed) if n_draws else None
    if draws is None and errors.cov is None:
        errors = errors._replace(cov=_covariance(layout, fit, errors))
    if errors.n_clusters and errors.df is None:
        errors = errors._replace(df=layout.freedom.each(np.eye(len(model.names))))
    return Inference(layout, fit, errors, draws)

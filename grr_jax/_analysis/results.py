"""The result of `regress`, under the names that statsmodels uses."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtr, stdtrit

from grr_jax._analysis import bands
from grr_jax._analysis.cautions.leaning import leaning_notes
from grr_jax._analysis.comparing import terms
from grr_jax._analysis.diagnostics import centred_leverage, studentized
from grr_jax._analysis.errors import Errors
from grr_jax._analysis.set_aside import SetAside
from grr_jax._analysis.summary import Report, Summary, summarise
from grr_jax._fits.shared.result import Fit
from grr_jax._inference import hypotheses
from grr_jax._inference.bootstrap import Bootstrap
from grr_jax._inference.covariance import errors_of
from grr_jax._inference.hypotheses import FTest
from grr_jax._inference.reduced import score_table
from grr_jax._inference.rejoining import data_of
from grr_jax._support.checks import in_range
from grr_jax._support.extras import require
from grr_jax._support.guest import warn
from grr_jax._support.pickling import Stored

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model


class Results(Stored):
    """A model fitted by `regress`. Vectors are pandas Series, and the intercept comes first.

    `bse`, `pvalues`, `conf_int` and `wald_test` follow `cov_type` or, with draws, come from them.
    What goes by row includes any that a resistant fit set aside; `fit.weights` is 0 there.

    Attributes:
        formula: The formula.
        fit: The underlying `Fit`.
        bootstrap: The `Bootstrap`, or None without draws.
        nobs: The number of rows used.
        n_dropped: The number of rows dropped for missing values.
        df_model: The number of slopes.
        df_resid: nobs - df_model - 1.
        cov_type: `"classical"`, `"robust"`, `"cluster"` or `"hac"`.
        df_resid_inference: That of intervals and tests: with groups, one fewer than there are.
        tau: The scale 1 / c_H.
        converged: Whether the fit converged.
        warnings: What `summary` warns of, as sentences.
    """

    def __init__(
        self,
        formula: str,
        model: "Model",
        fit: Fit,
        bootstrap: Bootstrap | None,
        notes: list[str],
        errors: Errors,
        aside: SetAside | None,
    ) -> None:
        self.formula, self.fit, self.bootstrap, self.warnings = formula, fit, bootstrap, notes
        self.nobs, self.n_dropped = len(model.y), model.n_dropped
        self.df_model, self.df_resid = len(fit.coef), int(fit.df_resid)
        self.tau, self.converged = float(fit.tau), bool(fit.converged)
        self._model, self._errors, self._aside = model, errors, aside

    @classmethod
    def _upgrade(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        return {"_errors": Errors(), "_aside": None, **state}

    @property
    def _whole(self) -> "Model":
        """With any rows that were set aside, which `_model` leaves out."""
        return self._model if self._aside is None else self._aside.whole

    @property
    def _kept(self) -> np.ndarray:
        return np.ones(self.nobs, bool) if self._aside is None else self._aside.kept

    @property
    def _resid(self) -> np.ndarray:
        return self._model.y - np.asarray(self.fit.predict(self._model.X))

    @property
    def cov_type(self) -> str:
        return self._errors.cov_type

    @property
    def df_resid_inference(self) -> int:
        groups = self._errors.n_groups
        return self.df_resid if groups is None else min(groups - 1, self.df_resid)

    def __repr__(self) -> str:
        return f"<Results of {self.formula!r} on {self.nobs} rows; see .summary()>"

    @functools.cached_property
    def _names(self) -> Any:
        return require("pandas").Index(self._model.names)

    def _by_name(self, values: Any) -> Any:
        return require("pandas").Series(values, self._names)

    def _by_row(self, values: Any) -> Any:
        return require("pandas").Series(values, self._whole.index)

    @property
    def _draws(self) -> np.ndarray | None:
        if self.bootstrap is None:
            return None
        return np.column_stack([self.bootstrap.intercept_draws, self.bootstrap.draws])

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._by_name(np.append(self.fit.intercept, self.fit.coef))

    @property
    def _cov(self) -> np.ndarray:
        if (draws := self._draws) is not None:
            return np.atleast_2d(np.cov(draws.T))
        return hypotheses.joint_cov(self.fit) if self._errors.cov is None else self._errors.cov

    def cov_params(self) -> Any:
        """The covariance of the estimates, as a data frame."""
        return require("pandas").DataFrame(self._cov, self._model.names, self._model.names)

    @property
    def bse(self) -> Any:
        """The standard errors."""
        if self._errors.cov is not None:
            return self._by_name(np.sqrt(np.diag(self._errors.cov)))
        source = self.fit if self.bootstrap is None else self.bootstrap
        return self._by_name(np.append(source.intercept_std_error, source.std_error))

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors. A perfect fit has none."""
        with np.errstate(all="ignore"):
            errors = self.bse.to_numpy() if self.tau > 0 else np.nan
            return self._by_name(self.params.to_numpy() / errors)

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values from Student's t."""
        return self._by_name(2 * stdtr(self.df_resid_inference, -np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """1 - alpha intervals, as a data frame with the lower ends in column 0 and upper in 1."""
        tail = in_range("alpha", alpha, 0, 1) / 2
        if (draws := self.bootstrap) is None:
            t = stdtrit(self.df_resid_inference, [tail, 1 - tail])
            ends = self.params.to_numpy()[:, None] + self.bse.to_numpy()[:, None] * t
        else:
            ends = draws._percentiles(self._draws, 1 - 2 * tail)
        return require("pandas").DataFrame(ends, self._model.names)

    @property
    def fittedvalues(self) -> Any:
        """The fitted values, under the data's own index."""
        return self._by_row(self.fit.predict(self._whole.X))

    @property
    def resid(self) -> Any:
        """The response minus the fitted values."""
        return self._whole.y - self.fittedvalues

    @property
    def leverage(self) -> Any:
        """The diagonal of the hat matrix."""
        weights = np.zeros(len(self._kept))
        weights[self._kept] = self._model.unit_weights
        return self._by_row((centred_leverage(self._whole.X, self.fit) + 1 / self.nobs) * weights)

    @property
    def influence(self) -> Any:
        """Each row's effect: the estimates less those without it, to first order, as a frame."""
        model = self._whole
        found = errors_of(data_of(self.fit, model.X, model.y, ()), self.fit, whole=True)
        return require("pandas").DataFrame(np.asarray(found.influence), model.index, model.names)

    @property
    def resid_studentized(self) -> Any:
        """The residuals over their robust standard deviations. Past 3 or so, a row is unusual."""
        leverage = centred_leverage(self._whole.X, self.fit)
        return self._by_row(studentized(self.resid.to_numpy(), leverage, self.fit, self._kept))

    @functools.cached_property
    def rsquared(self) -> float:
        """The robust R^2 of Hettmansperger and McKean: F p / (F p + n - p - 1), for the drop F."""
        a = score_table(self.fit)
        weights, integral = self._model.unit_weights, np.append(0, np.cumsum(a))

        def loss(values: np.ndarray) -> float:
            order = np.argsort(values)
            ends = np.interp(np.cumsum(weights[order]), np.arange(self.nobs + 1), integral)
            scores = a if self._model.weights is None else np.diff(ends, prepend=0)
            return scores @ (values[order] - values[order[self.nobs // 2]]) / self.nobs

        excess = loss(self._model.y) - loss(self._resid)
        explained = hypotheses.drop_test(self.fit, excess, 1).statistic
        return 1 - self.df_resid / (explained + self.df_resid)

    def predict(self, data: Any = None) -> Any:
        """Predictions for the rows of a data frame; NaN where a value is missing."""
        if data is None:
            return self.fittedvalues
        X, index, leaning = self._model.design_for(data)
        for note in leaning_notes(leaning):
            warn(note)
        return require("pandas").Series(self.fit.predict(X), index)

    @functools.cached_property
    def _held_out(self) -> np.ndarray:
        """Each row's residual under the slopes that the other rows give, to first order."""
        centred = self._model.X - self.fit._errors.column_means
        moves = np.einsum("ij,ij->i", centred, self.influence.to_numpy()[self._kept, 1:])
        return self._resid + np.nan_to_num(moves)

    def predict_interval(
        self, data: Any = None, alpha: float = 0.05, kind: str = "observation"
    ) -> Any:
        """Predictions with 1 - alpha intervals.

        Args:
            data: New rows. The default is the fitted ones.
            alpha: The share that may fall outside, half on each side.
            kind: `"observation"` for a new response, by the residuals' own law, with a warning if
                their spread depends on X. `"line"` for the fitted value, by `cov_params`.

        Returns:
            A data frame with the columns `fit`, `lower` and `upper`; NaN where a value is missing.
        """
        if kind not in ("observation", "line"):
            raise ValueError(f"kind must be 'observation' or 'line', but is {kind!r}.")
        table, notes = self._intervals(data, in_range("alpha", alpha, 0, 1), kind)
        for note in notes:
            warn(note)
        return table

    def _intervals(self, data: Any, alpha: float, kind: str) -> tuple[Any, list[str]]:
        """`predict_interval`, and what it warns of."""
        model, whole = self._model, self._whole
        X, index, leaning = (whole.X, whole.index, []) if data is None else model.design_for(data)
        notes = leaning_notes(leaning)
        if kind == "line":
            t = stdtrit(self.df_resid_inference, [alpha / 2, 1 - alpha / 2])
            margins = np.sqrt(self._line_variances(X))[:, None] * t
        else:
            margins = bands.observation_band(model, X, self._held_out, self._cov, alpha)
            notes += bands.observation_cautions(model, model.y - self._resid, self._held_out, alpha)
        table = np.asarray(self.fit.predict(X))[:, None] + np.pad(margins, ((0, 0), (1, 0)))
        return require("pandas").DataFrame(table, index, ["fit", "lower", "upper"]), notes

    def _line_variances(self, X: np.ndarray) -> np.ndarray:
        means, to_means = self.fit._errors.column_means, np.eye(self.df_model + 1)
        to_means[0, 1:] = means
        return bands.variances(X, to_means @ self._cov @ to_means.T, means)

    def pairwise(self, term: str, alpha: float = 0.05, adjust: str | None = "tukey") -> Any:
        """All differences between a term's levels, under the result's covariance.

        Where the term is in an interaction, numbers are at their means and other levels count
        equally.

        Args:
            term: A term of categories, such as `"g"`, `"C(k)"` or `"g:h"`.
            alpha: The chance of any false difference, or of any interval that misses.
            adjust: `"tukey"`; `"holm"`, whose intervals are Bonferroni's; or `"none"`.

        Returns:
            A data frame with a row such as `"b - a"` for each pair, and the columns `estimate`,
            `std_error`, `lower`, `upper`, `t` and `pvalue`.
        """
        from grr_jax._analysis.comparing.pairwise import compare

        slopes = np.asarray(self.fit.coef), self._cov[1:, 1:], self.df_resid_inference
        return compare(self._model, *slopes, term, in_range("alpha", alpha, 0, 1), adjust)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a table: a string, which a notebook shows as HTML."""
        ends, model = self.conf_int(alpha), self._model
        testable = self.df_model > 0 and not self._too_many(self.df_model)
        columns = (self.params, self.bse, ends[0], ends[1], self.tvalues, self.pvalues)
        report = Report(
            formula=self.formula,
            fit=self.fit,
            n_dropped=self.n_dropped,
            n_weightless=None if model.weights is None else model.n_weightless,
            set_aside=None if self._aside is None else self._aside.described(),
            errors=self._errors.described(self.bootstrap),
            rsquared=self.rsquared,
            all_slopes=self.wald_test() if testable else None,
            alpha=alpha,
            table=list(zip(model.names, *columns, strict=True)),
            warnings=self.warnings,
        )
        return summarise(report)

    def _too_many(self, restrictions: int) -> str | None:
        """Why the covariance cannot test so many restrictions at once, if it cannot."""
        if self.bootstrap is not None and len(self.bootstrap.draws) <= restrictions:
            return f"A test of {restrictions} restrictions needs more draws than that."
        if (self._errors.n_groups or np.inf) <= restrictions:
            return f"A test of {restrictions} restrictions needs more groups than that."
        return None

    def drop_test(self, reduced: Any = None) -> FTest:
        """The drop-in-dispersion test of a nested model, refitted on these rows with this score.

        Args:
            reduced: The smaller model, as a formula or `Results`, or a list of terms to drop. The
                default drops every slope.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test.
        """
        from grr_jax._analysis.comparing.nesting import reduced_basis

        if self.cov_type != "classical":
            raise ValueError(
                f"drop_test cannot use cov_type {self.cov_type!r}: it assumes unweighted rows "
                "whose noise is independent. Use wald_test, which takes the same argument."
            )
        basis = reduced_basis(self._model, self.fit, getattr(reduced, "_model", reduced))
        return terms.drop_to(self._model, self.fit, basis)

    def wald_test(self, hypothesis: Any = None) -> FTest:
        """The Wald test of a nested model or of linear restrictions.

        Args:
            hypothesis: Anything that `drop_test` takes; or restrictions such as `"a = b, c = 2"`;
                or a matrix R, or a pair `(R, q)`, for R @ params = q.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test.
        """
        from grr_jax._analysis.comparing.nesting import restrictions

        R, q = restrictions(self._model, self.fit, getattr(hypothesis, "_model", hypothesis))
        if reason := self._too_many(len(R)):
            raise ValueError(reason)
        with np.errstate(invalid="ignore"):
            cov = R @ self._cov @ R.T
        return hypotheses.wald_test(R @ self.params.to_numpy() - q, cov, self.df_resid_inference)

    def anova(self, typ: int = 3) -> Any:
        """A test of each term. It does not depend on how categories are coded.

        It is the drop in dispersion under classical errors, and otherwise Wald's test.

        Args:
            typ: 3 tests a term against all the others, under sum-to-zero contrasts. 2 leaves out
                the interactions that contain it.

        Returns:
            A data frame with a row a term, and the columns `df`, `RD` (the reduction in
            dispersion, NaN for Wald's test), `F` and `pvalue`.
        """
        from grr_jax._analysis.comparing.nesting import anova_pairs, recoding

        X, pairs = anova_pairs(self._model, typ)
        if self.cov_type == "classical":
            rows = terms.drop_rows(self._model, self.fit, X, pairs)
        else:
            T = recoding(self._model.X, X)
            slopes, cov = T @ np.asarray(self.fit.coef), T @ self._cov[1:, 1:] @ T.T
            rows = terms.wald_rows(slopes, cov, pairs, self.df_resid_inference, self._too_many)
        return require("pandas").DataFrame(
            list(rows), list(self._model.terms), ["df", "RD", "F", "pvalue"]
        )

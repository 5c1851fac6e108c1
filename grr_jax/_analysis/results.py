"""The result of `regress`, under the names that statsmodels uses."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from grr_jax._analysis import diagnostics, fitting, predicting, quantiles
from grr_jax._analysis.cautions.groups import group_notes
from grr_jax._analysis.cautions.leaning import leaning_notes
from grr_jax._analysis.errors import Errors
from grr_jax._analysis.inference import Inference
from grr_jax._analysis.set_aside import SetAside
from grr_jax._analysis.summary import Summary, summarise
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.bootstrap import Bootstrap
from grr_jax._inference.covariance import errors_of
from grr_jax._inference.groups import Clusters
from grr_jax._inference.hypotheses import FTest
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
        n_singletons: The number dropped as the only row of an absorbed level.
        df_model: The number of slopes.
        df_resid: nobs - df_model - 1, less any absorbed effects.
        cov_type: `"classical"`, `"robust"`, `"cluster"` or `"hac"`.
        df_resid_inference: `df_resid` or, with groups, one fewer than there are.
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
        self._hint: str | None = None

    @classmethod
    def _upgrade(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        return {"_errors": Errors(), "_aside": None, "_hint": None, **state}

    def __getstate__(self) -> dict[str, Any]:
        """Without what is worked out on demand, which would become part of the format."""
        return {name: value for name, value in vars(self).items() if not hasattr(Results, name)}

    def __repr__(self) -> str:
        return f"<Results of {self.formula!r} on {self.nobs} rows; see .summary()>"

    @functools.cached_property
    def _whole(self) -> "Model":
        """With any rows that were set aside, which `_model` leaves out."""
        return self._model if self._aside is None else self._aside.unpacked()

    @property
    def _kept(self) -> np.ndarray:
        return np.ones(self.nobs, bool) if self._aside is None else self._aside.kept

    @functools.cached_property
    def _resid(self) -> np.ndarray:
        rows = predicting.rows_of(self._model, None)
        return self._model.y - predicting.predicted(self._model, self.fit, rows)

    @functools.cached_property
    def _within(self) -> np.ndarray:
        """X, less what any absorbed factors explain of it."""
        model = self._model
        if model.absorbed is None:
            return model.X
        return fitting.data_for(model).within() + self.fit._errors.column_means

    @functools.cached_property
    def _clusters(self) -> Clusters:
        return self._errors.clusters(self._model, self._within)

    @property
    def _inference(self) -> Inference:
        return Inference(self.fit, self._errors, self.bootstrap, lambda: self._clusters)

    @property
    def _remarks(self) -> list[str]:
        hints = [self._hint] if self._hint else []
        return [*self.fit._remarks, *group_notes(self._model, self._errors), *hints]

    @functools.cached_property
    def _names(self) -> Any:
        return require("pandas").Index(self._model.names)

    def _by_name(self, values: Any) -> Any:
        return require("pandas").Series(values, self._names)

    def _by_row(self, values: Any) -> Any:
        return require("pandas").Series(values, self._whole.index)

    @property
    def cov_type(self) -> str:
        return self._errors.cov_type

    @property
    def n_singletons(self) -> int:
        return self._model.absorbed.n_singletons if self._model.absorbed else 0

    @property
    def df_resid_inference(self) -> int:
        return self._inference.df_resid

    @property
    def df_inference(self) -> Any:
        """Each coefficient's degrees of freedom; NaN for one that rests on a single group."""
        return self._by_name(self._inference.df)

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._by_name(self._inference.params)

    @property
    def fixed_effects(self) -> dict[str, Any]:
        """A Series of effects for each absorbed factor. Over the rows, each has mean 0."""
        if (absorbed := self._model.absorbed) is None:
            return {}
        effects = predicting.effects_by_level(self._model, self.fit)
        found = zip(absorbed.names, effects, absorbed.levels, strict=True)
        return {name: require("pandas").Series(own, index, name=name) for name, own, index in found}

    def cov_params(self) -> Any:
        """The covariance of the estimates, as a data frame."""
        known = 0 * (found := self._inference).df
        return require("pandas").DataFrame(
            found.cov + known + known[:, None], self._names, self._names
        )

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._by_name(self._inference.std_errors)

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors. A perfect fit has none."""
        return self._by_name(self._inference.t)

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values from Student's t."""
        return self._by_name(self._inference.pvalues)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """1 - alpha intervals, as a data frame with the lower ends in column 0 and upper in 1."""
        ends = self._inference.intervals(in_range("alpha", alpha, 0, 1))
        return require("pandas").DataFrame(ends, self._names)

    @property
    def fittedvalues(self) -> Any:
        """The fitted values, under the data's own index."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response minus the fitted values."""
        return self._whole.y - self.fittedvalues

    @property
    def _centred_leverage(self) -> np.ndarray:
        if (absorbed := self._model.absorbed) is None:
            return diagnostics.centred_leverage(self._whole.X, self.fit)
        of_effects = predicting.effects_leverage(self._model, absorbed.codes)
        return diagnostics.centred_leverage(self._within, self.fit) + of_effects

    @property
    def leverage(self) -> Any:
        """The diagonal of the hat matrix."""
        weights = np.zeros(len(self._kept))
        weights[self._kept] = self._model.unit_weights
        return self._by_row((self._centred_leverage + 1 / self.nobs) * weights)

    @property
    def influence(self) -> Any:
        """Each row's effect: the estimates less those without it, to first order, as a frame."""
        model = self._whole
        found = errors_of(data_of(self.fit, model.X, model.y, ()), self.fit, whole=True)
        return require("pandas").DataFrame(np.asarray(found.influence), model.index, model.names)

    @property
    def resid_studentized(self) -> Any:
        """The residuals over their robust standard deviations. Past 3 or so, a row is unusual."""
        residuals, leverage = self.resid.to_numpy(), self._centred_leverage
        return self._by_row(diagnostics.studentized(residuals, leverage, self.fit, self._kept))

    @functools.cached_property
    def rsquared(self) -> float:
        """The robust R^2 of Hettmansperger and McKean; with absorbed effects, within them."""
        model = self._model
        y = self._resid + self._within @ self.fit.coef if model.absorbed else model.y
        weights = None if model.weights is None else model.unit_weights
        return diagnostics.rsquared(self.fit, y, self._resid, weights)

    def predict(self, data: Any = None) -> Any:
        """Predictions for the rows of a data frame; NaN where a value is missing."""
        rows = predicting.rows_of(self._whole, data)
        for note in leaning_notes(rows.leaning):
            warn(note)
        return require("pandas").Series(
            predicting.predicted(self._model, self.fit, rows), rows.labels
        )

    @functools.cached_property
    def _held_out(self) -> np.ndarray:
        """Each row's residual under the slopes that the other rows give, to first order.

        An absorbed effect shrinks its rows' residuals, and adds its own error to a new row's.
        """
        centred = self._within - self.fit._errors.column_means
        moves = np.einsum("ij,ij->i", centred, self.influence.to_numpy()[self._kept, 1:])
        codes = self._model.absorbed and self._model.absorbed.codes
        shared = np.minimum(predicting.effects_leverage(self._model, codes), 0.75)
        return (self._resid + np.nan_to_num(moves)) * np.sqrt((1 + shared) / (1 - shared))

    @functools.cached_property
    def _bands(self) -> dict[float, Any]:
        """Those that follow X, by alpha."""
        return {}

    def predict_interval(
        self, data: Any = None, alpha: float = 0.05, kind: str = "observation"
    ) -> Any:
        """Predictions with 1 - alpha intervals.

        Args:
            data: New rows. The default is the fitted ones.
            alpha: The share that may fall outside, half on each side.
            kind: `"observation"` for a new response, by the residuals' own law; or where their
                spread depends on X, by two quantile fits. `"line"` for the fitted value, by
                `cov_params`.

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
        model, rows = self._model, predicting.rows_of(self._whole, data)
        if kind == "line":
            return predicting.line_intervals(model, self.fit, self._inference, rows, alpha)
        return predicting.observation_intervals(self, rows, alpha)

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

        return compare(self._model, self._inference, term, in_range("alpha", alpha, 0, 1), adjust)

    def quantiles(self, taus: Any, alpha: float = 0.05) -> Any:
        """The same model fitted at each of these quantiles, under this result's kind of errors.

        Returns:
            A data frame with a row for each `(tau, term)`, and the columns `estimate`,
            `std_error`, `lower`, `upper` and `pvalue`.
        """
        table, notes = quantiles.slopes_table(self, taus, in_range("alpha", alpha, 0, 1))
        for note in notes:
            warn(note)
        return table

    def equal_slopes_test(self, taus: Any) -> FTest:
        """The test that all these quantiles have the same slopes, under this kind of errors.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test.
        """
        test, notes = quantiles.equal_slopes_test(self, taus)
        for note in notes:
            warn(note)
        return test

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a table: a string, which a notebook shows as HTML."""
        return summarise(self, in_range("alpha", alpha, 0, 1))

    def _drops(self) -> bool:
        """Whether tests are by the drop in dispersion. It warns where that does not hold."""
        if self._errors.reason:
            warn(
                f"The drop test does not hold here, as {self._errors.reason}. Use wald_test; or, "
                'for anova, pass cov_type="robust" to regress.'
            )
        classical = self.cov_type == "classical" and not self._model.absorbed
        return classical or bool(self._errors.reason)

    def drop_test(self, reduced: Any = None) -> FTest:
        """The drop-in-dispersion test of a nested model, refitted on these rows with this score.

        Args:
            reduced: The smaller model, as a formula or `Results`, or a list of terms to drop. The
                default drops every slope.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test.
        """
        from grr_jax._analysis.comparing.nesting import reduced_basis
        from grr_jax._analysis.comparing.terms import drop_to

        if not self._drops():
            what = "absorbed effects" if self._model.absorbed else f"cov_type {self.cov_type!r}"
            raise ValueError(
                f"drop_test cannot use {what}: it assumes unweighted rows whose noise is "
                "independent. Use wald_test, which takes the same argument."
            )
        basis = reduced_basis(self._model, self.fit, getattr(reduced, "_model", reduced))
        return drop_to(self._model, self.fit, basis)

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
        if reason := self._inference.too_many(len(R)):
            raise ValueError(reason)
        if np.isnan((test := self._inference.wald_test(R, q)).df_denom):
            warn("Too few groups bear on this hypothesis for a test.")
        return test

    def anova(self, typ: int = 3) -> Any:
        """A test of each term. It does not depend on how categories are coded.

        It is the drop in dispersion under classical errors, or robust ones that `regress` chose,
        and otherwise Wald's test.

        Args:
            typ: 3 tests a term against all the others, under sum-to-zero contrasts. 2 leaves out
                the interactions that contain it.

        Returns:
            A data frame with a row a term, and the columns `df`, `RD` (the reduction in
            dispersion, NaN for Wald's test), `F` and `pvalue`.
        """
        from grr_jax._analysis.comparing.terms import anova

        return anova(self._model, self.fit, typ, None if self._drops() else self._inference)

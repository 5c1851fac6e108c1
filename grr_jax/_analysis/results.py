"""The result of `regress`, under the names that statsmodels uses."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from grr_jax._analysis import diagnostics, intervals, predicting, quantiles
from grr_jax._analysis.cautions.gathering import Cautions
from grr_jax._analysis.cautions.groups import group_notes
from grr_jax._analysis.cautions.leaning import leaning_notes
from grr_jax._analysis.errors import Errors
from grr_jax._analysis.fitted import FittedModel
from grr_jax._analysis.inference import Inference
from grr_jax._analysis.layout import Layout
from grr_jax._analysis.margins import margin_notes
from grr_jax._analysis.summary import Summary, summarise
from grr_jax._analysis.threads import one_blas_thread
from grr_jax._inference.hypotheses import FTest
from grr_jax._support.checks import in_range
from grr_jax._support.extras import require
from grr_jax._support.guest import warn
from grr_jax._support.pickling import State, Stored
from grr_jax._support.types import Unchecked

if TYPE_CHECKING:
    import pandas as pd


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

    def __init__(self, formula: str, fitted: FittedModel, cautions: Cautions) -> None:
        model, fit, aside = fitted.model, fitted.fit, fitted.aside
        self.formula = formula
        self.fit = fit if aside is None else aside.widened(fit)
        self.bootstrap = fitted.inference.draws
        self.warnings = cautions.warnings
        self.nobs = len(model.y)
        self.n_dropped = model.n_dropped
        self.df_model = len(fit.coef)
        self.df_resid = int(fit.df_resid)
        self.tau = float(fit.tau)
        self.converged = bool(fit.converged)
        self._model = model
        self._errors = fitted.errors
        self._aside = aside
        self._hint = cautions.hint
        self._fitted = fitted

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        return {"_errors": Errors(), "_aside": None, "_hint": None, **state}

    def __getstate__(self) -> State:
        """Without what is worked out on demand, which would become part of the format."""
        return {name: value for name, value in vars(self).items() if not hasattr(Results, name)}

    def __repr__(self) -> str:
        return f"<Results of {self.formula!r} on {self.nobs} rows; see .summary()>"

    @functools.cached_property
    def _fitted(self) -> FittedModel:
        """What answers every question. After unpickling, it is made again from what was stored."""
        fit = self.fit if self._aside is None else self._aside.narrowed(self.fit)
        layout = Layout(self._model, self._errors)
        return FittedModel(Inference(layout, fit, self._errors, self.bootstrap), self._aside)

    @property
    def _inference(self) -> Inference:
        return self._fitted.inference

    @property
    def _remarks(self) -> list[str]:
        hints = [self._hint] if self._hint else []
        of_model = [*margin_notes(self._model), *group_notes(self._model, self._errors)]
        return [*self.fit._remarks, *of_model, *hints]

    @functools.cached_property
    def _names(self) -> "pd.Index":
        return require("pandas").Index(self._model.names)

    def _by_name(self, values: np.ndarray) -> "pd.Series":
        return require("pandas").Series(values, self._names)

    def _by_row(self, values: np.ndarray) -> "pd.Series":
        return require("pandas").Series(values, self._fitted.whole.index)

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
    def df_inference(self) -> "pd.Series":
        """Each coefficient's degrees of freedom; NaN for one that rests on a single group."""
        return self._by_name(self._inference.df.copy())

    @property
    def params(self) -> "pd.Series":
        """The estimates."""
        return self._by_name(self._inference.params.copy())

    @property
    def fixed_effects(self) -> dict[str, "pd.Series"]:
        """A Series of effects for each absorbed factor. Over the rows, each has mean 0."""
        if (absorbed := self._model.absorbed) is None:
            return {}
        effects = predicting.effects_by_level(self._model, self.fit)
        found = zip(absorbed.names, effects, absorbed.levels, strict=True)
        return {name: require("pandas").Series(own, index, name=name) for name, own, index in found}

    def cov_params(self) -> "pd.DataFrame":
        """The covariance of the estimates, as a data frame."""
        known = np.where((found := self._inference).has_error, 0, np.nan)
        return require("pandas").DataFrame(
            found.cov + known + known[:, None], self._names, self._names
        )

    @property
    def bse(self) -> "pd.Series":
        """The standard errors."""
        return self._by_name(self._inference.std_errors.copy())

    @property
    def tvalues(self) -> "pd.Series":
        """The estimates over their standard errors. A perfect fit has none."""
        return self._by_name(self._inference.t)

    @property
    def pvalues(self) -> "pd.Series":
        """Two-sided p-values from Student's t; or for a slope stuck on ties, from `score_test`."""
        return self._by_name(self._inference.pvalues.copy())

    def conf_int(self, alpha: float = 0.05) -> "pd.DataFrame":
        """1 - alpha intervals, as a data frame with the lower ends in column 0 and upper in 1."""
        ends = self._inference.intervals(in_range("alpha", alpha, 0, 1))
        return require("pandas").DataFrame(ends, self._names)

    @property
    def fittedvalues(self) -> "pd.Series":
        """The fitted values, under the data's own index."""
        return self.predict()

    @property
    def resid(self) -> "pd.Series":
        """The response minus the fitted values; NaN in a censored row, where that is unknown."""
        whole = self._fitted.whole
        return np.where(whole.exact, whole.y, np.nan) - self.fittedvalues

    @property
    def leverage(self) -> "pd.Series":
        """The diagonal of the hat matrix."""
        weights = np.zeros(len(self._fitted.kept))
        weights[self._fitted.kept] = self._model.unit_weights
        return self._by_row((self._fitted.centred_leverage + 1 / self.nobs) * weights)

    @property
    def influence(self) -> "pd.DataFrame":
        """Each row's effect: the estimates less those without it, to first order, as a frame."""
        whole = self._fitted.whole
        influence = np.zeros((len(whole.y), len(whole.names)))
        influence[self._fitted.kept] = self._fitted.influence
        return require("pandas").DataFrame(influence, whole.index, whole.names)

    @property
    def resid_studentized(self) -> "pd.Series":
        """The residuals over their robust standard deviations. Past 3 or so, a row is unusual."""
        self._fitted.refuse_if_censored("Studentising")
        residuals, leverage = self.resid.to_numpy(), self._fitted.centred_leverage
        return self._by_row(
            diagnostics.studentized(residuals, leverage, self.fit, self._fitted.kept)
        )

    @property
    def rsquared(self) -> float:
        """The robust R^2 of Hettmansperger and McKean; with absorbed effects, within them."""
        return self._fitted.rsquared

    def predict(self, data: Unchecked = None) -> "pd.Series":
        """Predictions for the rows of a data frame; NaN where a value is missing."""
        rows = predicting.rows_of(self._fitted.whole, data)
        for note in leaning_notes(rows.leaning):
            warn(note)
        return require("pandas").Series(
            predicting.predicted(self._model, self.fit, rows), rows.labels
        )

    def predict_interval(
        self, data: Unchecked = None, alpha: float = 0.05, kind: str = "observation"
    ) -> "pd.DataFrame":
        """Predictions with 1 - alpha intervals.

        Args:
            data: New rows. The default is the fitted ones.
            alpha: The share that may fall outside, half on each side.
            kind: `"observation"` for a new response, by the residuals' own law; or where their
                spread depends on X, by two quantile fits. `"line"` for the fitted value, by
                `cov_params` and, for a fixed effect, its own level's residuals.

        Returns:
            A data frame with the columns `fit`, `lower` and `upper`; NaN where a value is missing.
        """
        if kind not in ("observation", "line"):
            raise ValueError(f"kind must be 'observation' or 'line', but is {kind!r}.")
        table, notes = self._intervals(data, in_range("alpha", alpha, 0, 1), kind)
        for note in notes:
            warn(note)
        return table

    def _intervals(self, data: Unchecked, alpha: float, kind: str) -> intervals.Intervals:
        """`predict_interval`, and what it warns of."""
        rows = predicting.rows_of(self._fitted.whole, data)
        if kind == "line":
            return intervals.line_intervals(self._fitted, rows, alpha)
        return intervals.observation_intervals(self._fitted, rows, alpha)

    def pairwise(
        self, term: str, alpha: float = 0.05, adjust: str | None = "tukey", by: str | None = None
    ) -> "pd.DataFrame":
        """All differences between a term's levels, under the result's covariance.

        Where the term is in an interaction, numbers are at their means and other levels count
        equally.

        Args:
            term: A term of categories, such as `"g"`, `"C(k)"` or `"g:h"`.
            alpha: The chance of any false difference, or of any interval that misses.
            adjust: `"tukey"`; `"holm"`, whose intervals are Bonferroni's; or `"none"`.
            by: Another factor. The levels are then compared within each of its levels, which go
                first in the index, and the adjustment is made within each.

        Returns:
            A data frame with a row such as `"b - a"` for each pair, and the columns `estimate`,
            `std_error`, `lower`, `upper`, `t` and `pvalue`.
        """
        from grr_jax._analysis.comparing.pairwise import compare

        alpha = in_range("alpha", alpha, 0, 1)
        return compare(self._model, self._inference, term, alpha, adjust, by)

    def contrast(self, expressions: Unchecked, alpha: float = 0.05) -> "pd.DataFrame":
        """Estimates linear combinations of the coefficients, such as `"(a + b) / 2"`.

        Args:
            expressions: One or a list, written as for `wald_test`; or a matrix with a row for each.
                An equation stands for its left side less its right.
            alpha: The chance that an interval misses. No adjustment is made for their number.

        Returns:
            A data frame with a row for each, and the columns of `to_frame`.
        """
        from grr_jax._analysis.comparing.contrasts import contrast_table

        return contrast_table(self._inference, expressions, in_range("alpha", alpha, 0, 1))

    def to_frame(self, alpha: float = 0.05) -> "pd.DataFrame":
        """The estimates, with a row for each term.

        Returns:
            A data frame with the columns `estimate`, `std_error`, `lower`, `upper`, `df` and
            `pvalue`.
        """
        columns = self._inference.of_params(in_range("alpha", alpha, 0, 1))._asdict()
        return require("pandas").DataFrame(columns, self._names, dtype=float, copy=True)

    def quantiles(self, taus: Unchecked, alpha: float = 0.05) -> "pd.DataFrame":
        """The same model fitted at each of these quantiles, under this result's kind of errors.

        Returns:
            A data frame with a row for each `(tau, term)`, and the columns `estimate`,
            `std_error`, `lower`, `upper` and `pvalue`.
        """
        table, notes = quantiles.slopes_table(self._fitted, taus, in_range("alpha", alpha, 0, 1))
        for note in notes:
            warn(note)
        return table

    def equal_slopes_test(self, taus: Unchecked) -> FTest:
        """The test that all these quantiles have the same slopes, under this kind of errors.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test.
        """
        test, notes = quantiles.equal_slopes_test(self._fitted, taus)
        for note in notes:
            warn(note)
        return test

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a table: a string, which a notebook shows as HTML."""
        alpha = in_range("alpha", alpha, 0, 1)
        with one_blas_thread(self.df_model):
            return summarise(self.formula, self._fitted, self.warnings, self._remarks, alpha)

    def _drops(self, call: str, advice: str) -> bool:
        """Whether that call tests by the drop in dispersion. It warns where that does not hold."""
        if self._errors.reason:
            warn(
                f"The p-values of {call} may be too small. It compares how well two models fit, "
                f"and that drop test does not hold here, as {self._errors.reason}. {advice}"
            )
        classical = self.cov_type == "classical" and not self._model.absorbed
        return classical or bool(self._errors.reason)

    def drop_test(self, reduced: Unchecked = None) -> FTest:
        """The drop-in-dispersion test of a nested model, refitted on these rows with this score.

        Args:
            reduced: The smaller model, as a formula or `Results`, or a list of terms to drop. The
                default drops every slope.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test.
        """
        from grr_jax._analysis.comparing.nesting import reduced_basis
        from grr_jax._analysis.comparing.terms import drop_to

        if not self._drops("drop_test", "Use wald_test, which takes the same argument."):
            what = "absorbed effects" if self._model.absorbed else f"cov_type {self.cov_type!r}"
            what = "censoring" if self._model.is_censored else what
            raise ValueError(
                f"drop_test cannot use {what}: it assumes unweighted rows whose noise is "
                "independent. Use wald_test or score_test, which take the same argument."
            )
        basis = reduced_basis(self._model, self.fit, getattr(reduced, "_model", reduced))
        self._inference.warn_if_stuck(np.eye(self.df_model + 1), "The drop test")
        return drop_to(self._model, self.fit, basis)

    def score_test(self, reduced: Unchecked = None) -> FTest:
        """The aligned-rank test of a nested model, from the ranks of that model's residuals.

        It holds under ties, and under this result's kind of errors. With one factor and Wilcoxon's
        score it is the test of Mann and Whitney, or of Kruskal and Wallis.

        Args:
            reduced: As for `drop_test`.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test. Under classical
            errors `df_denom` is infinite, so `statistic * df_num` is chi-squared.
        """
        from grr_jax._analysis.comparing.nesting import dropped_contrasts

        R = dropped_contrasts(self._model, self.fit, getattr(reduced, "_model", reduced))
        return self._checked(R, lambda: self._inference.score_test(R))

    def _checked(self, R: np.ndarray, run: Callable[[], FTest]) -> FTest:
        """Runs a test of the contrasts R, if there are groups or draws enough for it."""
        if reason := self._inference.too_many(len(R)):
            raise ValueError(reason)
        if np.isnan((test := run()).df_denom):
            units = "groups" if self._errors.n_clusters else "rows"
            warn(f"Too few {units} bear on this hypothesis for a test.")
        return test

    def wald_test(self, hypothesis: Unchecked = None) -> FTest:
        """The Wald test of a nested model or of linear restrictions.

        Args:
            hypothesis: Anything that `drop_test` takes; or restrictions such as `"a = b, c =
                2"`; or a matrix R, or a pair `(R, q)`, for R @ params = q.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test.
        """
        from grr_jax._analysis.comparing.nesting import restrictions

        R, q = restrictions(self._model, self.fit, getattr(hypothesis, "_model", hypothesis))
        self._inference.warn_if_stuck(R, "Wald's test")
        return self._checked(R, lambda: self._inference.wald_test(R, q))

    def anova(self, typ: int = 3) -> "pd.DataFrame":
        """A test of each term. It does not depend on how categories are coded.

        It is the drop in dispersion under classical errors, or robust ones that `regress` chose,
        and otherwise Wald's test. Where a slope is stuck on ties, it is the score test.

        Args:
            typ: 3 tests a term against all the others, under sum-to-zero contrasts. 2 leaves out
                the interactions that contain it.

        Returns:
            A data frame with a row a term, and the columns `df`, `RD` (the reduction in
            dispersion, NaN for the other tests), `F` and `pvalue`.
        """
        from grr_jax._analysis.comparing.terms import anova

        advice = 'Pass cov_type="robust" to regress, and anova will use a test that allows for it.'
        by_drop = not self._inference.stuck.any() and self._drops("anova", advice)
        return anova(self._model, self.fit, typ, None if by_drop else self._inference)

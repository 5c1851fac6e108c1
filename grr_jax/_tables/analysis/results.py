"""The result of `regress`, under the names that statsmodels uses."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from grr_jax._calls.diagnosis import remarks
from grr_jax._calls.fit_result import as_fit, estimate_of
from grr_jax._support.checks import in_range
from grr_jax._support.guest import warn
from grr_jax._support.pickling import State, Stored
from grr_jax._support.types import Unchecked
from grr_jax._tables.analysis import diagnostics
from grr_jax._tables.analysis.cautions.few_rows import blocks_warning, group_notes
from grr_jax._tables.analysis.cautions.gathering import Cautions
from grr_jax._tables.analysis.comparing.contrasts import contrast_table
from grr_jax._tables.analysis.comparing.pairwise import compare
from grr_jax._tables.analysis.comparing.terms import (
    anova,
    drop_to,
    dropped_contrasts,
    reduced_basis,
    restrictions,
)
from grr_jax._tables.analysis.comparing.win_probability import win_probabilities
from grr_jax._tables.analysis.errors import Errors
from grr_jax._tables.analysis.fitted import FittedModel, data_for
from grr_jax._tables.analysis.fixed_effects import margin_notes
from grr_jax._tables.analysis.hypotheses import FTest
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.analysis.line_band import line_margins
from grr_jax._tables.analysis.observation_band import ObservationBand
from grr_jax._tables.analysis.quantiles import equal_slopes_test, slopes_table
from grr_jax._tables.analysis.summary import Summary, summarise

T = TypeVar("T")


def _warned(answer: T, notes: list[str]) -> T:
    for note in notes:
        warn(note)
    return answer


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

    def __init__(self, formula: str, inference: Inference, cautions: Cautions) -> None:
        model, fit = inference.model, inference.fit
        data, aside = inference.fitted.data, inference.fitted.aside
        if aside is not None:  # As from `fit_resistant`, the fit goes with all the rows.
            data = replace(data, where=aside.kept, weights=aside.whole.weights)
        self.formula = formula
        self.fit = as_fit(fit, data, shows_mask=aside is not None)
        self.bootstrap = inference.draws
        self.warnings = cautions.warnings
        self.nobs = len(model.y)
        self.n_dropped = model.n_dropped
        self.df_model = len(fit.coef)
        self.df_resid = int(fit.df_resid)
        self.tau = float(fit.tau)
        self.converged = bool(fit.converged)
        self._model = model
        self._errors = inference.errors
        self._aside = aside
        self._hint = cautions.hint
        self._inference = inference

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        return {"_errors": Errors(), "_aside": None, "_hint": None, **state}

    def __getstate__(self) -> State:
        """Without what is worked out on demand, which would become part of the format."""
        return {name: value for name, value in vars(self).items() if not hasattr(Results, name)}

    def __repr__(self) -> str:
        return f"<Results of {self.formula!r} on {self.nobs} rows; see .summary()>"

    @functools.cached_property
    def _inference(self) -> Inference:
        """What answers every question. After unpickling, it is made again from what was stored."""
        fitted = FittedModel(self._model, data_for(self._model), estimate_of(self.fit), self._aside)
        return Inference(fitted, self._errors, self.bootstrap)

    @property
    def _fitted(self) -> FittedModel:
        return self._inference.fitted

    @functools.cached_property
    def _band(self) -> ObservationBand:
        return ObservationBand(self._inference)

    @property
    def _remarks(self) -> list[str]:
        of_model = [*margin_notes(self._model), *group_notes(self._inference)]
        return [*remarks(self._fitted.fit), *of_model, *([self._hint] if self._hint else [])]

    def _by_name(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._model.names)

    def _by_row(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._fitted.whole.index)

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
    def df_inference(self) -> pd.Series:
        """Each coefficient's degrees of freedom; NaN for one that rests on a single group."""
        return self._by_name(self._inference.df.copy())

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._by_name(self._inference.params.copy())

    @property
    def fixed_effects(self) -> dict[str, "pd.Series"]:
        """A Series of effects for each absorbed factor. Over the rows, each has mean 0."""
        if (absorbed := self._model.absorbed) is None:
            return {}
        effects = self._fitted.effects_by_level
        found = zip(absorbed.names, effects, absorbed.levels, strict=True)
        return {name: pd.Series(own, index, name=name) for name, own, index in found}

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, as a data frame."""
        return pd.DataFrame(self._inference.cov_of_estimates, self._model.names, self._model.names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors. Under ties, each is its 95% interval's half-width over t."""
        return self._by_name(self._inference.std_errors.copy())

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their errors; or under ties, the score test's signed root."""
        return self._by_name(self._inference.t)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from Student's t; or under ties, from `score_test`."""
        return self._by_name(self._inference.pvalues.copy())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """1 - alpha intervals, as a data frame with the lower ends in column 0 and upper in 1.

        For a fit that is stuck on ties, each is the closed set of the values b that `score_test`
        does not reject for y - b x.
        """
        ends = self._inference.intervals(in_range("alpha", alpha, 0, 1))
        return pd.DataFrame(ends, self._model.names)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values, under the data's own index."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response minus the fitted values; NaN in a censored row, where that is unknown."""
        whole = self._fitted.whole
        return np.where(whole.exact, whole.y, np.nan) - self.fittedvalues

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix."""
        weights = np.zeros(len(self._fitted.kept))
        weights[self._fitted.kept] = self._model.unit_weights
        return self._by_row((diagnostics.centred_leverage(self._fitted) + 1 / self.nobs) * weights)

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's effect: the estimates less those without it, to first order, as a frame."""
        whole = self._fitted.whole
        influence = np.zeros((len(whole.y), len(whole.names)))
        influence[self._fitted.kept] = self._fitted.influence
        return pd.DataFrame(influence, whole.index, whole.names)

    @property
    def resid_studentized(self) -> pd.Series:
        """The residuals over their robust standard deviations. Past 3 or so, a row is unusual."""
        self._fitted.refuse_if_censored("Studentising")
        return self._by_row(diagnostics.studentized(self._fitted, self.resid.to_numpy()))

    @property
    def rsquared(self) -> float:
        """The robust R^2 of Hettmansperger and McKean; with absorbed effects, within them."""
        return diagnostics.rsquared(self._fitted)

    def predict(self, data: Unchecked = None) -> pd.Series:
        """Predictions for the rows of a data frame; NaN where a value is missing."""
        rows = self._fitted.whole.design_for(data)
        return _warned(pd.Series(self._fitted.predicted(rows), rows.labels), rows.warnings)

    def predict_interval(
        self, data: Unchecked = None, alpha: float = 0.05, kind: str = "observation"
    ) -> pd.DataFrame:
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
        return _warned(*self._intervals(data, in_range("alpha", alpha, 0, 1), kind))

    def _intervals(
        self, data: Unchecked, alpha: float, kind: str
    ) -> tuple[pd.DataFrame, list[str]]:
        """`predict_interval`, and what it warns of."""
        rows = self._fitted.whole.design_for(data)
        if kind == "line":
            margins, notes = line_margins(self._inference, rows, alpha)
        else:
            margins, notes = self._band.margins(rows, alpha)
        values = self._fitted.predicted(rows)[:, None] + np.pad(margins, ((0, 0), (1, 0)))
        return pd.DataFrame(values, rows.labels, ["fit", "lower", "upper"]), rows.warnings + notes

    def pairwise(
        self, term: str, alpha: float = 0.05, adjust: str | None = "tukey", by: str | None = None
    ) -> pd.DataFrame:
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
        return compare(self._inference, term, in_range("alpha", alpha, 0, 1), adjust, by)

    def contrast(self, expressions: Unchecked, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates linear combinations of the coefficients, such as `"(a + b) / 2"`.

        Args:
            expressions: One or a list, written as for `wald_test`; or a matrix with a row for each.
                An equation stands for its left side less its right.
            alpha: The chance that an interval misses. No adjustment is made for their number.

        Returns:
            A data frame with a row for each, and the columns of `to_frame`.
        """
        return contrast_table(self._inference, expressions, in_range("alpha", alpha, 0, 1))

    def win_probability(self, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """P(Y1 > Y0) + P(Y1 = Y0) / 2, for a row of each level against one of the reference level.

        It suits an effect that is no shift, such as a change in the share of zeros. Alone it is
        Mann and Whitney's U / (n1 n0), with Brunner and Munzel's error. Other terms are adjusted
        for as by Gasparyan and others, which is meant for a randomised treatment. It takes the
        result's weights, groups and lags.

        Args:
            term: A factor, or a column of 0 and 1, that is in no other term.
            alpha: The chance that an interval misses. No adjustment is made for their number.

        Returns:
            A data frame with a row for each level but the reference, and the columns of
            `to_frame`. The p-value is for a win probability of 1/2.

        Raises:
            ValueError: For any other term, a censored response or absorbed effects.
        """
        return win_probabilities(self._inference, term, in_range("alpha", alpha, 0, 1))

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates, with a row for each term.

        Returns:
            A data frame with the columns `estimate`, `std_error`, `lower`, `upper`, `df` and
            `pvalue`.
        """
        columns = self._inference.of_params(in_range("alpha", alpha, 0, 1))._asdict()
        return pd.DataFrame(columns, self._model.names, dtype=float, copy=True)

    def quantiles(self, taus: Unchecked, alpha: float = 0.05) -> pd.DataFrame:
        """The same model fitted at each of these quantiles, under this result's kind of errors.

        Returns:
            A data frame with a row for each `(tau, term)`, and the columns `estimate`,
            `std_error`, `lower`, `upper` and `pvalue`.
        """
        return _warned(*slopes_table(self._inference, taus, in_range("alpha", alpha, 0, 1)))

    def equal_slopes_test(self, taus: Unchecked) -> FTest:
        """The test that all these quantiles have the same slopes, under this kind of errors.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test.
        """
        return _warned(*equal_slopes_test(self._inference, taus))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a table: a string, which a notebook shows as HTML."""
        alpha = in_range("alpha", alpha, 0, 1)
        return summarise(self.formula, self._inference, self.warnings, self._remarks, alpha)

    def drop_test(self, reduced: Unchecked = None) -> FTest:
        """The drop-in-dispersion test of a nested model, refitted on these rows with this score.

        Args:
            reduced: The smaller model, as a formula or `Results`, or a list of terms to drop. The
                default drops every slope.

        Returns:
            The named tuple `(statistic, pvalue, df_num, df_denom)` of an F test.
        """
        if self._errors.reason:
            warn(
                "The p-values of drop_test may be too small. It compares how well two models fit, "
                f"and that drop test does not hold here, as {self._errors.reason}. Use wald_test, "
                "which takes the same argument."
            )
        elif self.cov_type != "classical" or self._model.absorbed:
            what = "absorbed effects" if self._model.absorbed else f"cov_type {self.cov_type!r}"
            what = "censoring" if self._model.is_censored else what
            raise ValueError(
                f"drop_test cannot use {what}: it assumes unweighted rows whose noise is "
                "independent. Use wald_test or score_test, which take the same argument."
            )
        reduced = getattr(reduced, "_model", reduced)
        basis = reduced_basis(self._model, reduced)
        self._inference.warn_if_stuck(np.eye(self.df_model + 1), "The drop test")
        test = drop_to(self._fitted, basis)
        df = self._inference.df_of(lambda: dropped_contrasts(self._model, reduced))
        return test._replace(statistic=np.nan, pvalue=np.nan) if np.isnan(df).all() else test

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
        R = dropped_contrasts(self._model, getattr(reduced, "_model", reduced))
        return self._checked(R, lambda: self._inference.score_test(R))

    def _checked(self, R: np.ndarray, run: Callable[[], FTest]) -> FTest:
        """Runs a test of the contrasts R, if there are groups or draws enough for it."""
        if reason := self._inference.too_many(len(R)):
            advice = blocks_warning(self._inference, {"this hypothesis": np.nan})
            raise ValueError(f"{reason} {advice}" if advice else reason)
        test = run()
        if advice := blocks_warning(self._inference, {"this hypothesis": test.df_denom}):
            warn(advice)
        elif np.isnan(test.df_denom):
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
        R, q = restrictions(self._model, getattr(hypothesis, "_model", hypothesis))
        self._inference.warn_if_stuck(R, "Wald's test")
        return self._checked(R, lambda: self._inference.wald_test(R, q))

    def anova(self, typ: int = 3) -> pd.DataFrame:
        """A test of each term. It does not depend on how categories are coded.

        It is the drop in dispersion where classical errors hold, and otherwise Wald's test under
        the result's errors. For a fit that is stuck on ties, it is the score test.

        Args:
            typ: 3 tests a term against all the others, under sum-to-zero contrasts. 2 leaves out
                the interactions that contain it.

        Returns:
            A data frame with a row a term, and the columns `df`, `RD` (the reduction in
            dispersion, NaN for the other tests), `F`, `pvalue` and `df_denom`.
        """
        return anova(self._inference, typ)

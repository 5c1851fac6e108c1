"""Whether rows that are far out in X drive a fit."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from grr_jax._analysis.baseline import Baseline
from grr_jax._analysis.cautions.pull import largest_pull
from grr_jax._analysis.cautions.skew import in_tails
from grr_jax._analysis.diagnostics import centred_leverage
from grr_jax._analysis.set_aside import listed, screened
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.dependence import RankTest
from grr_jax._support.padding import SMALL_COLUMNS
from grr_jax._support.tall import has_over_two_values, row_medians
from grr_jax._support.text import quoted
from grr_jax.scores._classic import Wilcoxon

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

Refit = Callable[[slice, np.ndarray], Fit]  # On those rows, and of them only the ones marked.

_SCREENED_ROWS, _SUBSETS = 20_000, 64  # Enough to see a cluster, in a small part of a fit's time.
_FAR_OUT = 7  # Median absolute deviations: 4.7 standard ones, for a normal column.
_ROWS_AT_A_GLANCE = 64
_MOVED = 2  # Standard errors.
_HARMLESS_PULL = _MOVED / 4  # Rows that pull less than this are not worth a refit.


def _has_far_out_values(X: np.ndarray) -> bool:
    columns = np.ascontiguousarray(X.T)
    sizes = np.abs(columns - row_medians(columns)[:, None])
    usual = row_medians(sizes)
    return bool(np.any((sizes.max(axis=1) > _FAR_OUT * usual) & (usual > 0)))


class _Trial:
    """Every `step`th row of a model, on which to try leaving some out."""

    def __init__(
        self, model: "Model", fit: Fit, errors: np.ndarray, refit: Refit, step: int
    ) -> None:
        self._model, self._fit, self._errors, self._refit = model, fit, errors, refit
        self.step = step
        self._rows = slice(None, None, step)
        self.X, self.y = np.ascontiguousarray(model.X[self._rows]), model.y[self._rows]

    @functools.cached_property
    def _base(self) -> Fit:
        """The fit with none left out."""
        return self._fit if self.step == 1 else self._refit(self._rows, np.ones(len(self.y), bool))

    def _is_harmless(self, kept: np.ndarray) -> bool:
        """Whether a refit can be spared. Only Wilcoxon's plain loss is smooth enough to say."""
        fit = self._base
        if self._model.weights is not None or not isinstance(fit.score, Wilcoxon) or fit._adaptive:
            return False
        return largest_pull(self.X, self.y - self.X @ np.asarray(fit.coef), kept) < _HARMLESS_PULL

    def _loses_a_column(self, outlying: np.ndarray, kept: np.ndarray) -> bool:
        """Whether some column varies in those rows alone, as a rare category's may."""
        usual = self.X[np.argmax(kept)]
        few = self.X[np.flatnonzero(kept)[:: 1 + len(kept) // _ROWS_AT_A_GLANCE]]
        possible = np.all(few == usual, axis=0) & np.any(self.X[outlying] != usual, axis=0)
        return any(np.all(self.X[:, j] == usual[j], where=kept) for j in np.flatnonzero(possible))

    def move(self, outlying: np.ndarray) -> str | None:
        """What leaving out those rows does to a slope, if that is 2 standard errors or more."""
        kept = np.ones(len(self.y), bool)
        kept[outlying] = False
        if kept.all() or kept.sum() < self.X.shape[1] + 3 or self._loses_a_column(outlying, kept):
            return None
        try:
            if self._is_harmless(kept):
                return None
            without = self._refit(self._rows, kept)
        except ValueError:  # Those rows alone determine a slope; the bootstrap reports such rows.
            return None
        fit, base = self._fit, self._base
        with np.errstate(all="ignore"):
            widening = np.maximum(self._errors / fit.std_error, 1)  # NaN for a slope with no error.
            change = np.abs(without.coef - base.coef) - 1e-8 * np.abs(base.coef)
            moves = np.nan_to_num(change / np.maximum(without.std_error * widening, 1e-300))
        if moves[j := int(np.argmax(moves))] <= _MOVED:
            return None
        name = quoted(self._model.names[j + 1])
        return f"the coefficient of {name} is {without.coef[j]:.4g}, not {fit.coef[j]:.4g}"


def _of_high_leverage(model: "Model", fit: Fit, measured: np.ndarray) -> np.ndarray:
    """Those rows, the highest first."""
    n = len(model.y)
    leverage = (centred_leverage(model.X, fit, measured) + 1 / n) * np.minimum(
        model.unit_weights, 1
    )
    high = np.flatnonzero(leverage > min(0.4, 5 * (measured.sum() + 2) / n))
    return high[np.argsort(-leverage[high])]


def _masking_each_other(
    trial: _Trial, fit: Fit, measured: np.ndarray, baseline: Baseline
) -> np.ndarray:
    """The trial's rows that a resistant fit finds far out and off its line, the farthest first."""
    X, residuals = trial.X, trial.y - fit.predict(trial.X)
    columns = (measured if X.shape[1] > SMALL_COLUMNS else True) & np.any(X != X[0], axis=0)
    own = measured & columns

    def residuals_slope() -> bool:
        """A line that runs through a cluster leaves the other rows' residuals so."""
        is_baseline = trial.step == 1 and isinstance(fit.score, Wilcoxon)
        if is_baseline and (found := baseline()) is not None:
            return found.noise_depends_on_X if own.all() else found.rank_test.fires_on(X[:, own])
        return RankTest(residuals).fires_on(X[:, own])

    is_searchable = 0 < own.sum() <= SMALL_COLUMNS
    if not (is_searchable and (_has_far_out_values(X[:, own]) or residuals_slope())):
        return np.zeros(0, int)
    X = X[:, columns]  # A wide model's dummies keep the slopes that they have.
    kept, distances, _ = screened(X, residuals + X @ np.asarray(fit.coef)[columns], _SUBSETS)
    far = np.flatnonzero(~kept & (distances > 1))
    return far[np.argsort(-distances[far])]


class LeverageFinding(NamedTuple):
    """A warning of rows that drive the fit; or, if they are only a long tail, a hint."""

    warning: str | None = None
    hint: str | None = None


def leverage_check(
    model: "Model", fit: Fit, errors: np.ndarray, refit: Refit, baseline: Baseline
) -> LeverageFinding:
    """Says so if leaving out rows that are far out in X moves a slope by 2 standard errors.

    A row that has pulled the fit to itself has a small residual, so only the others can show it.
    Two-valued columns are ignored: a rare category is meant to rest on its own few rows. `errors`
    are the slopes' errors in use.
    """
    measured, hint = has_over_two_values(model.X), None
    if not measured.any():
        return LeverageFinding()

    def suspects() -> Iterator[tuple[_Trial, np.ndarray]]:
        yield _Trial(model, fit, errors, refit, 1), _of_high_leverage(model, fit, measured)
        some = _Trial(model, fit, errors, refit, 1 + len(model.y) // _SCREENED_ROWS)
        yield some, _masking_each_other(some, fit, measured, baseline)

    for trial, outlying in suspects():
        if not (moved := trial.move(outlying)):
            continue
        tails, main = in_tails(trial.X if measured.all() else trial.X[:, measured], outlying)
        if tails.any():
            name = quoted(model.names[np.flatnonzero(measured)[main] + 1])
            hint = hint or (
                f"The fit leans on the long tail of {name}: without its farthest rows, {moved}. "
                "A transform of it, such as a log, may suit better."
            )
            if not (moved := trial.move(outlying := outlying[~tails])):
                continue
        count = f"{'About ' * (trial.step > 1)}{len(outlying) * trial.step:,}"
        return LeverageFinding(
            f"{count} high-leverage row(s) drive the fit (highest: "
            f"{listed(model, trial.step * outlying[:3])}). Without them {moved}. Rank regression "
            "does not resist outliers in X: resistant=True (in the command, --resistant) sets "
            "aside those that are also far from the line."
        )
    return LeverageFinding(hint=hint)

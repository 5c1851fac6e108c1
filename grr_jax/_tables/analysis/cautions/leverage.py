"""Whether rows that are far out in X drive a fit, or are merely the tail of a skewed column."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from grr_jax._calls.padding import SMALL_COLUMNS
from grr_jax._core.curvature import MAD_TO_DEVIATION
from grr_jax._support.text import quoted
from grr_jax._tables.analysis.fitted import FittedModel, data_for, fit_of
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.analysis.set_aside import screened
from grr_jax._tables.formulas.model import Model
from grr_jax.scores._score import Score

_END = 0.05  # The share of the rows that lie past a side's reach.
_GAP = 4  # A value that is this many times as far from the median as the next one is no tail.

_SCREENED_ROWS, _SUBSETS = 20_000, 64  # Enough to see a cluster, in a small part of a fit's time.
_FAR_OUT = 7  # Median absolute deviations: 4.7 standard ones, for a normal column.
_MOVED = 2  # Standard errors.
_BENT = 0.2  # The share of the variance of the residuals' ranks that a bend must explain.


def _tail(column: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The rows that lie further out on one side than the other side reaches, if they are a tail.

    They are if even the `trusted` rows are skewed that way, beyond chance, and no gap breaks it.
    """
    low, middle, high = np.quantile(column[trusted], [_END, 0.5, 1 - _END])
    out, reach = column - middle, min(high - middle, middle - low) * (1 + 1e-9)
    above, below = np.sum(out[trusted] > reach), np.sum(out[trusted] < -reach)
    out, more, fewer = (out, above, below) if above > below else (-out, below, above)
    if more - fewer <= max(fewer, 3 * np.sqrt(more + fewer)):
        return np.zeros(len(out), bool)
    beyond = out > reach
    ordered = np.sort(out[out >= np.quantile(out[beyond & trusted], 0.5, method="lower")])
    return beyond & np.all(ordered[1:] <= _GAP * ordered[:-1])


def in_tails(X: np.ndarray, suspects: np.ndarray) -> tuple[np.ndarray, int]:
    """Whether each lies in a tail, in the column where it is furthest out; and the main column."""
    trusted = np.ones(len(X), bool)
    trusted[suspects] = False
    moments = [(own.mean(), own.std()) for own in (column[trusted] for column in X.T)]
    centre, spread = np.transpose(moments)
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(X[suspects] - centre) / spread, posinf=1e100)
    columns, found = sizes.argmax(axis=1), np.zeros(len(suspects), bool)
    for j in np.unique(columns):
        found |= (columns == j) & _tail(X[:, j], trusted)[suspects]
    return found, int(np.argmax(np.bincount(columns, found * sizes.max(axis=1) ** 2)))


def _measured_columns(model: Model) -> np.ndarray:
    """Those of numbers with over two values. A rare category is meant to rest on its own rows."""
    measured = np.ones(model.X.shape[1], bool)
    measured[[j for columns in model.categorical_terms.values() for j in columns]] = False
    for j in np.flatnonzero(measured):
        column = model.X[:, j]
        measured[j] = any(len(np.unique(part)) > 2 for part in (column[:100], column))
    return measured


def _has_far_out_values(X: np.ndarray) -> bool:
    """Whether one is past `_FAR_OUT`, and past what so many normal values reach 1 time in 100."""
    columns = np.ascontiguousarray(X.T)
    sizes = np.abs(columns - np.median(columns, axis=1, keepdims=True))
    usual, far = np.median(sizes, axis=1), max(_FAR_OUT, -MAD_TO_DEVIATION * ndtri(0.005 / X.size))
    return bool(np.any((sizes.max(axis=1) > far * usual) & (usual > 0)))


class _Trial:
    """A model's rows, or those at the places `rows`, on which to try leaving some out."""

    def __init__(self, inference: Inference, score: Score | str, rows: np.ndarray) -> None:
        self._inference, self._score, self.rows = inference, score, rows
        self.is_whole = len(rows) == len(inference.model.y)
        self.model = inference.model if self.is_whole else inference.model.at_rows(rows)

    def _is_a_move(self, j: int, shift: float) -> bool:
        """The usual error of a slope that is stuck may be far too small, so ask its own test."""
        found = self._inference
        if not found.stuck[j + 1]:
            return True
        row = np.eye(len(found.params))[j + 1]
        lower, upper = found.inverted_interval(row, 0.0, found.df[j + 1], 2 * ndtr(-_MOVED))
        return bool(abs(shift) > (upper - lower) / 2)

    def move(self, outlying: np.ndarray) -> str | None:
        """What leaving out those rows does to a slope, if that is 2 standard errors or more."""
        model, fit, kept = self.model, self._inference.fit, np.ones(len(self.rows), bool)
        kept[outlying] = False
        if kept.all() or kept.sum() < len(fit.coef) + 3:
            return None
        categories = self._inference.model.own_rows().categories.values()
        if not all(np.bincount(codes[self.rows], kept).all() for codes in categories):
            return None  # Those rows alone hold a category.
        try:
            without = fit_of(model, data_for(model, kept), self._score)
            base = fit if self.is_whole else fit_of(model, data_for(model), self._score)
        except ValueError:  # Those rows alone determine a slope; the bootstrap reports such rows.
            return None
        with np.errstate(all="ignore"):
            # A slope that rests on one group is not judged. One that rests on one row must be.
            larger = np.maximum if self._inference.errors.n_clusters else np.fmax
            widening = larger(self._inference.usual_errors[1:] / fit.std_error, 1)
            change = np.abs(without.coef - base.coef) - 1e-8 * np.abs(base.coef)
            moves = np.nan_to_num(change / np.maximum(without.std_error * widening, 1e-300))
        moved = np.argsort(-moves)[: np.sum(moves > _MOVED)]
        shifts = np.asarray(without.coef - base.coef)
        if (j := next((j for j in moved if self._is_a_move(j, shifts[j])), None)) is None:
            return None
        name = quoted(model.names[j + 1])
        return f"the coefficient of {name} is {without.coef[j]:.4g}, not {fit.coef[j]:.4g}"


def _masking_each_other(fitted: FittedModel, trial: _Trial, measured: np.ndarray) -> np.ndarray:
    """The trial's rows that a resistant fit finds far out and off its line, the farthest first."""
    X, residuals = trial.model.X, fitted.residuals[trial.rows]
    columns = (measured if X.shape[1] > SMALL_COLUMNS else True) & np.any(X != X[0], axis=0)
    if not 0 < (own := measured & columns).sum() <= SMALL_COLUMNS:
        return np.zeros(0, int)
    # A line that runs through a cluster leaves the other rows' residuals sloping.
    if not (_has_far_out_values(X[:, own]) or fitted.noise_depends_on_X):
        return np.zeros(0, int)
    X = X[:, columns]  # A wide model's dummies keep the slopes that they have.
    kept, distances, _ = screened(X, residuals + X @ fitted.fit.coef[columns], _SUBSETS)
    far = np.flatnonzero(~kept & (distances > 1))
    return far[np.argsort(-distances[far])]


def _suspects(
    inference: Inference, score: Score | str, measured: np.ndarray
) -> Iterator[tuple[_Trial, np.ndarray]]:
    """The rows of high leverage; and then any cluster of rows that mask each other."""
    fitted, n, weights = inference.fitted, len(inference.model.y), inference.model.unit_weights
    leverage = fitted.variances_in(measured) * np.minimum(weights, 1)
    high = np.flatnonzero(leverage > min(0.4, 5 * (measured.sum() + 2) / n))
    # A row moves a slope by at most its score times the root of its leverage, in standard errors.
    most = (
        np.abs(fitted.near.scoring.table).max()
        * np.sqrt(leverage[high])
        @ np.maximum(weights[high], 1)
    )
    rows = np.arange(n)
    if most > _MOVED / 2:
        yield _Trial(inference, score, rows), high[np.argsort(-leverage[high])]
    if n > _SCREENED_ROWS:  # They are spread evenly over the residuals, whatever the rows' order.
        rows = np.argsort(fitted.residuals)[:: 1 + n // _SCREENED_ROWS]
    trial = _Trial(inference, score, rows)
    yield trial, _masking_each_other(fitted, trial, measured)


def _bending(model: Model, residuals: np.ndarray, measured: np.ndarray) -> str | None:
    """The column, if any, in whose ranks the residuals' ranks follow a parabola.

    Its values must have no gap and none far out, or the bend may be the work of outliers.
    """
    from scipy.stats import iqr, rankdata  # It is slow to import, and seldom needed.

    ranks, found = rankdata(residuals), {}
    for j in np.flatnonzero(measured):
        column = model.X[:, j]
        if np.diff(np.unique(column)).max() <= iqr(column) / 2 and not _has_far_out_values(
            column[:, None]
        ):
            found[j] = np.corrcoef((rankdata(column) - ranks.mean()) ** 2, ranks)[0, 1] ** 2
    least = max(_BENT, chdtri(1, 0.001 / measured.sum()) / len(ranks))
    most = max(found, key=found.__getitem__, default=None)
    return model.names[most + 1] if most is not None and found[most] > least else None


class LeverageFinding(NamedTuple):
    """A warning of rows that drive the fit; or, if they are only a long tail, a hint."""

    warning: str | None = None
    hint: str | None = None


def leverage_check(inference: Inference, score: Score | str) -> LeverageFinding:
    """Says so if leaving out rows that are far out in X moves a slope by 2 standard errors.

    A row that has pulled the fit to itself has a small residual, so only the others can show it.
    """
    model, hint = inference.model, None
    can_refit = inference.fitted.aside is None and model.absorbed is None and not model.is_censored
    if not can_refit or not (measured := _measured_columns(model)).any():
        return LeverageFinding()
    for trial, outlying in _suspects(inference, score, measured):
        if not (moved := trial.move(outlying)):
            continue
        tails, main = in_tails(
            trial.model.X if measured.all() else trial.model.X[:, measured], outlying
        )
        if tails.any():
            name = quoted(model.names[np.flatnonzero(measured)[main] + 1])
            hint = hint or (
                f"The fit leans on the long tail of {name}: without its farthest rows, {moved}. "
                "A transform of it, such as a log, may suit better."
            )
            if not (moved := trial.move(outlying := outlying[~tails])):
                continue
        if bent := _bending(trial.model, inference.fitted.residuals[trial.rows], measured):
            return LeverageFinding(
                f"The residuals bend with {quoted(bent)}: the response follows a curve, and not a "
                "line. Transform it or the response, as by a log, or add a spline with bs()."
            )
        count = len(outlying) * len(model.y) // len(trial.rows)
        about = "" if trial.is_whole else "About "
        return LeverageFinding(
            f"{about}{count:,} high-leverage row(s) drive the fit (highest: "
            f"{trial.model.row_names(outlying[:3])}). Without them {moved}. Rank regression "
            "does not resist outliers in X: resistant=True (in the command, --resistant) sets "
            "aside those that are also far from the line."
        )
    return LeverageFinding(hint=hint)

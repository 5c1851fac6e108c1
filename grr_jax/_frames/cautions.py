"""When a fit's intervals should not be taken at their word. Each check gives a sentence or None."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from grr_jax._fits.adaptive import fitted_or_adapted
from grr_jax._fits.data import take_data
from grr_jax._fits.result import Fit
from grr_jax._inference.covariance import errors_of
from grr_jax._inference.rejoining import data_of
from grr_jax._support.runtime import to_host
from grr_jax._support.text import quoted
from grr_jax.scores._classic import Quantile, Wilcoxon

if TYPE_CHECKING:
    from grr_jax._frames.model import Model

Fitter = Callable[..., Fit]  # Of X, y and weights.
Baseline = Callable[[], tuple[Fit, slice] | None]  # `wilcoxon_fit`, for a check that needs it.

_CHECKED_ROWS, _CHECKED_ROWS_A_COLUMN = 20_000, 50  # More would cost time and show nothing new.
_MOST_CHECKED_CELLS = 50_000_000
# Robust errors are clearly larger if they are this many times the classical ones, where a 95%
# interval covers 90%, and a test at the level `_FALSE_ALARMS` finds that the noise depends on X.
CLEARLY_LARGER, _FALSE_ALARMS = 1.2, 0.04
_WAVES = 4  # Cosines of the rank, which follow a shift, a change of scale and a change of skew.
_FEWEST_BEYOND = 5  # Rows past a quantile, besides one for each slope.
_ATOM_SHARE, _ATOM_ROWS = 0.05, 5
_UNSUITED = 3.0  # Times Wilcoxon's tau. The sign score is at 1.7 on uniform noise, and holds there.
_GAP = 0.2  # The density at a quantile, as a share of that on its lower flank.


def wilcoxon_fit(model: "Model", fit: Fit) -> tuple[Fit, slice] | None:
    """Wilcoxon's fit to enough of the rows for a check, and those rows."""
    n, p = model.X.shape
    step = max(n // max(_CHECKED_ROWS, _CHECKED_ROWS_A_COLUMN * p), 1)

    def on(rows: slice) -> tuple[Fit, slice]:
        weights = None if model.weights is None else model.weights[rows]
        y = model.y[rows]
        every = np.ones(len(y), bool)  # As the model's own fit has it, to share its program.
        return to_host(
            fitted_or_adapted(take_data(model.X[rows], y, every, weights), Wilcoxon())
        ), rows

    if step > 1:
        try:
            return on(slice(None, None, step))
        except ValueError:  # They lack a rare category.
            if model.X.size > _MOST_CHECKED_CELLS:
                return None
    return (fit, slice(None)) if isinstance(fit.score, Wilcoxon) else on(slice(None))


def ties(model: "Model", fit: Fit) -> str | None:
    if fit.tau == 0:
        return "The fit is perfect, so its standard errors are zero."
    if not np.isfinite(fit.tau):
        return "This score does not suit the residuals: its loss has no clear minimum here."
    residuals = np.sort(model.y - fit.predict(model.X))
    tied = np.sum(np.diff(residuals) <= 1e-7 * fit.tau)
    if tied - len(fit.coef) < 0.5 * len(residuals):
        return None
    return "Most residuals are tied. Intervals assume continuous noise: do not trust them here."


def _waves(residuals: np.ndarray) -> np.ndarray:
    """Cosines of the rank, of variance at most 1 once the fit's own error is counted.

    That error moves each one in proportion to its slope, which skewed noise makes large.
    """

    def scores(values: np.ndarray) -> np.ndarray:
        u = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / (2 * n)
        return np.vstack([2**0.5 * np.cos(np.outer(k, np.pi * u)), 12**0.5 * (u - 0.5)])

    n, ordered, k = len(residuals), np.sort(residuals), np.arange(1, _WAVES + 1)
    step = (ordered[3 * n // 4] - ordered[n // 4]) / np.sqrt(n)
    own = scores(residuals)
    slopes = np.mean(scores(residuals + step) - scores(residuals - step), axis=1)
    left = own[:-1] - np.outer(slopes[:-1], own[-1]) / max(slopes[-1], 1 / n)
    variances, directions = np.linalg.eigh(np.cov(left))
    return directions.T @ own[:-1] / np.sqrt(np.maximum(variances, 1))[:, None]


def depends_on_columns(X: np.ndarray, residuals: np.ndarray) -> bool:
    """Whether the mean or spread of what informs some slope changes with the residual's rank.

    `residuals` are Wilcoxon's. Under independence their ranks are a random order, whatever X is.
    """
    p, centred = X.shape[1], X - X.mean(axis=0)
    centred /= centred.std(axis=0)
    partial = centred @ np.linalg.pinv(centred.T @ centred, hermitian=True)
    partial /= partial.std(axis=0)
    features = np.hstack([np.arcsinh(partial), np.log1p(partial**2)])
    features -= features.mean(axis=0)
    sums = _waves(residuals) @ features
    by_feature = np.sum(sums**2, axis=0) / (np.sum(features**2, axis=0) + 1e-9)
    return bool(2 * p * chdtrc(_WAVES, by_feature.max()) < _FALSE_ALARMS)


def dependence(model: "Model", fit: Fit, fitter: Fitter, wilcoxon: Baseline) -> str | None:
    """Says so if classical errors are too small for this noise."""
    if not (len(fit.coef) and 0 < fit.tau < np.inf) or not (baseline := wilcoxon()):
        return None
    X, y = model.X[baseline[1]], model.y[baseline[1]]
    if not depends_on_columns(X, y - baseline[0].predict(X)):
        return None
    fit = fit if len(y) == len(model.y) else fitter(X, y, None)
    cov = errors_of(data_of(fit, X, y, ()), fit).cov
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.sqrt(np.diag(cov))[1:] / np.asarray(fit.std_error))
    if ratios[j := int(np.argmax(ratios))] <= CLEARLY_LARGER:
        return None
    return (
        f"The noise depends on X, so these intervals are too narrow: the robust standard error of "
        f"{quoted(model.names[j + 1])} is {ratios[j]:.1f} times the one shown. Use "
        'cov_type="robust" (in the command, --cov-type robust).'
    )


def thin_tail(model: "Model", fit: Fit) -> str | None:
    if not isinstance(fit.score, Quantile) or (level := float(fit.score.tau)) == 0.5:
        return None
    beyond = min(level, 1 - level) * len(model.y) / np.mean(model.unit_weights**2)
    if beyond >= (needed := _FEWEST_BEYOND + len(fit.coef)):
        return None
    return (
        f"Too few rows lie beyond the {level:g} quantile for its intervals to hold: about "
        f"{beyond:.1f}, where they need {needed}. Use more rows or a less extreme quantile."
    )


def atom(model: "Model", fit: Fit) -> str | None:
    """Says so if the fitted quantile runs through, or past, a value that many rows share."""
    if not isinstance(fit.score, Quantile):
        return None
    y, fitted, level = model.y, np.asarray(fit.predict(model.X)), float(fit.score.tau)
    values, counts = np.unique(y, return_counts=True)
    many = max(_ATOM_SHARE * len(y), _ATOM_ROWS)
    continuous = np.sum(counts[counts < many]) > np.sum(counts >= many) * many
    close = 1e-6 * (values[-1] - values[0])
    for value, count in zip(values[counts >= many], counts[counts >= many], strict=True):
        through = np.sum((y == value) & (np.abs(fitted - value) <= close)) >= many + len(fit.coef)
        holds = np.mean(y < value) <= level <= np.mean(y <= value)
        past = (
            np.sum(fitted < value)
            if value == values[0]
            else np.sum(fitted > value) * (value == values[-1])
        )
        stands_out = continuous and count > 3 * np.median(counts)
        if through or (stands_out and (holds or past >= many)):
            return (
                f"The response has an atom at the {level:g} quantile: {count / len(y):.0%} of the "
                f"rows are tied at {value:g}. Intervals assume a density there, and may not hold."
            )
    return None


def _lies_in_gap(residuals: np.ndarray, level: float) -> bool:
    """Whether the residuals are far denser on both sides of this quantile than at it."""
    half = max(2 * np.sqrt(level * (1 - level) / len(residuals)), 8 / len(residuals))
    lower, upper = np.arange(level - half, 0, -2 * half), np.arange(level + half, 1, 2 * half)
    if min(len(lower), len(upper)) < 2:
        return False
    below, above = np.quantile(residuals, lower), np.quantile(residuals, upper)
    flanks = max(np.median(-np.diff(below)), np.median(np.diff(above)))
    return bool(0 < flanks < _GAP * (above[0] - below[0]))


def unsuited_score(model: "Model", fit: Fit, baseline: Baseline) -> str | None:
    """Says so if a fixed score rests on ranks where the noise has next to no density."""
    if (
        fit._adaptive
        or isinstance(fit.score, Wilcoxon)
        or not (len(fit.coef) and 0 < fit.tau < np.inf)
    ):
        return None
    if not (found := baseline()) or found[0].tau == 0:
        return None
    (wilcoxon, rows), level = found, float(fit.score._level)
    if level == 0.5:
        ratio = float(fit.tau / wilcoxon.tau)
        if ratio <= _UNSUITED * (1 + 3 / np.sqrt(len(model.y))):
            return None
        cause = f"its errors are {ratio:.0f} times Wilcoxon's"
    elif _lies_in_gap(model.y[rows] - wilcoxon.predict(model.X[rows]), level):
        cause = f"the {level:g} quantile lies in a gap between modes"
    else:
        return None
    return (
        f"This score does not suit the noise: {cause}, and its intervals and tests may not hold. "
        "Try the score 'wilcoxon' or 'adaptive'."
    )

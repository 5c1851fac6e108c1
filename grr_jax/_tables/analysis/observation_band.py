"""Where a new observation falls: in a band of one width, or in one that follows X.

The first has the quantiles of (a held-out residual) + s * (a standard normal value), for the line's
standard error s at the new row. The second is two quantile fits, moved out by held-out rows: the
method of Romano, Patterson and Candès (2019), with folds in place of one split.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from grr_jax._calls.quantiles import fitted_quantiles
from grr_jax._support.arrays import to_host
from grr_jax._support.text import quoted
from grr_jax._tables.analysis.diagnostics import held_out_residuals
from grr_jax._tables.analysis.fitted import data_for
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.analysis.line_band import variances
from grr_jax._tables.formulas.model import Model, NewRows

_TAIL_ROWS = 5  # Past the last residual, the tail falls off exponentially as these do.
_POINTS = 1000  # Of the discrete law that stands for the residuals'.
_ERRORS = 24  # Values of s at which the ends are found. Between them they are interpolated.
_HALVINGS = 20  # Of the search for each end.

_FOLDS = 5
_GOLDEN = 0.6180339887498949  # Its multiples spread evenly, and follow no period in the data.

_ROWS_PER_PARAMETER = 5  # docs/panels.md has the study.
# The spread depends on X if a test at this level says so, and it is enough to matter: at this
# correlation of ranks, the scale changes by about a third over a column's range.
_FALSE_SPREADS, _NOTICEABLE = 0.01, 0.08


def new_quantiles(residuals: np.ndarray, weights: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The quantiles of a new residual. Past the outermost rows, the tails are taken as exponential.

    It is equally likely to fall in each of the n + 1 gaps between n others.
    """
    order = np.argsort(residuals)
    e, shares = residuals[order], weights[order] / weights.sum()
    n = 1 / (shares @ shares)  # Kish's effective number of rows.
    places = (n * (np.cumsum(shares) - shares / 2) + 0.5) / (n + 1)  # i / (n + 1), unweighted.
    k = min(_TAIL_ROWS, len(e) // 2)
    lower_scale, upper_scale = np.mean(e[k] - e[:k]), np.mean(e[-k:] - e[-k - 1])
    found = np.interp(taus, places, e)
    found -= lower_scale * np.log(np.maximum(places[0] / taus, 1))
    return found + upper_scale * np.log(np.maximum((1 - places[-1]) / (1 - taus), 1))


def margins_with_error(
    residuals: np.ndarray, weights: np.ndarray, errors: np.ndarray, alpha: float
) -> np.ndarray:
    """The two ends of an interval for a residual plus a normal error, for each size in `errors`."""
    tails = np.array([alpha / 2, 1 - alpha / 2])
    plain = new_quantiles(residuals, weights, tails)
    largest = np.max(errors, where=np.isfinite(errors), initial=0)
    if largest == 0 or plain[0] == plain[1]:
        return plain + errors[:, None] * ndtri(tails)

    # The residuals' law, as masses at points. Its ranks are evenly spread as normal deviates,
    # which reaches far into the tails.
    edges = ndtr(np.linspace(-1, 1, _POINTS + 1) * (2 - ndtri(alpha / 2)))
    masses = np.diff(np.r_[0, edges[1:-1], 1])
    points = new_quantiles(residuals, weights, (edges[1:] + edges[:-1]) / 2)

    # For sizes s that are spread evenly near 0 and geometrically further out, bisect for the x at
    # which the sum of mass * Phi((x - point) / s) equals each of the two tails.
    unit = (plain[1] - plain[0]) / 8
    sizes = unit * np.sinh(np.linspace(0, np.arcsinh(largest / unit), _ERRORS + 1))[1:, None]
    reach = 2 * (plain[1] - plain[0] - ndtri(alpha / 4) * sizes)
    low, high = plain - reach, plain + reach
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        short = ndtr((middle[..., None] - points) / sizes[..., None]) @ masses < tails
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    ends = np.vstack([plain, (low + high) / 2])
    margins = np.column_stack([np.interp(errors, np.append(0, sizes), end) for end in ends.T])
    return np.where(np.isinf(errors)[:, None], [-np.inf, np.inf], margins)


def _folds(model: Model, groups: np.ndarray | None) -> np.ndarray:
    """They hold whole groups, and go by the response, so that row order and names do not count."""
    ranks = np.argsort(np.lexsort([*np.abs(model.X - model.X.mean(axis=0)).T[:1], model.y]))
    if groups is not None:
        codes = groups[:, np.argmin(groups.max(axis=0))]
        means = np.bincount(codes, ranks) / np.bincount(codes)
        ranks = np.argsort(np.argsort(means))[codes]
    return (ranks * _GOLDEN % 1 * _FOLDS).astype(int)


def conformal_band(
    model: Model, groups: np.ndarray | None, alpha: float
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The band's two ends, as a function of X.

    None if there are too few rows beyond the quantiles, or to fit without each fold.
    """
    taus = np.array([alpha / 2, 1 - alpha / 2])
    if model.absorbed or not model.has_enough_beyond(alpha / 2):
        return None
    folds, past = _folds(model, groups), np.full((len(model.y), 2), np.nan)
    for held in (folds == fold for fold in range(_FOLDS)):
        with contextlib.suppress(ValueError):  # The fold holds every row of a rare category.
            lines = fitted_quantiles(data_for(model, ~held), taus)
            past[held] = model.y[held, None] - np.asarray(lines.predict(model.X[held]))
    if (known := ~np.isnan(past[:, 0])).mean() < 0.5:
        return None
    weights = model.unit_weights[known]
    margins = [new_quantiles(past[known, side], weights, taus)[side] for side in range(2)]
    lines = to_host(fitted_quantiles(data_for(model), taus))
    return lambda X: np.sort(np.asarray(lines.predict(X)) + margins, axis=1)


def _standard_ranks(values: np.ndarray) -> np.ndarray:
    """Mid-ranks with mean 0 and variance 1; or all 0, if the values are equal."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places] - len(values) / 2
    return ranks / (ranks.std() or 1)


def _spreading_column(
    columns: Sequence[np.ndarray], residuals: np.ndarray, groups: np.ndarray | None
) -> int | None:
    """The column with which the residuals' size most clearly changes, if any does.

    The statistic is Spearman's correlation. `groups` has a column of codes for each kind of group
    whose rows may share their noise.
    """
    sizes, n = _standard_ranks(np.abs(residuals - np.median(residuals))), len(residuals)
    tail = _FALSE_SPREADS / (4 * len(columns))  # Each column has two tests, with two tails each.

    def correlation(feature: np.ndarray) -> float:
        """Its size; or 0 unless it is beyond chance, and enough to matter."""
        found = sizes @ feature / n
        by_chance = -ndtri(tail) / np.sqrt(n)
        for codes in () if groups is None else groups.T:
            totals = np.bincount(codes, sizes * feature - found)
            by_chance = max(by_chance, -stdtrit(len(totals) - 1, tail) * np.linalg.norm(totals) / n)
        return abs(found) if abs(found) > max(by_chance, _NOTICEABLE) else 0.0

    # A spread can grow toward one end of a column, or toward both.
    ranks = map(_standard_ranks, columns)
    found = [max(correlation(r), correlation(_standard_ranks(r**2))) for r in ranks]
    return int(np.argmax(found)) if max(found) > 0 else None


class ObservationBand:
    """A result's bands. It remembers their parts, since one that follows X takes six fits."""

    def __init__(self, found: Inference) -> None:
        found.fitted.refuse_if_censored("An interval for a new observation", 'Use kind="line".')
        self._found, self._model, self._fit = found, found.model, found.fit
        self._held_out, groups = held_out_residuals(found.fitted), found.errors.codes(found.model)
        self._following_X = functools.cache(functools.partial(conformal_band, found.model, groups))
        names = [*map(quoted, found.model.names[1:]), "the fitted value"]
        columns = [*found.model.X.T, found.fitted.from_slopes]
        j = _spreading_column(columns, self._held_out, groups) if names[1:] else None
        self._spreads_with = None if j is None else names[j]

    def _of_loose_links(self, rows: NewRows) -> np.ndarray | float:
        """The variance of effects beyond a balanced panel's, where few rows link the levels."""
        if self._model.absorbed is None or not np.isfinite(self._fit.tau):
            return 0.0
        hat = self._found.fitted.effects_leverage
        return float(self._fit.tau) ** 2 * (hat.at(rows.codes) - hat.if_balanced(rows.codes))

    def even_margins(self, rows: NewRows, alpha: float) -> np.ndarray:
        """Those by the held-out residuals' law.

        They already hold the slopes' error at a typical row, so only its excess over that is added.
        """
        X, weights = self._model.X, self._model.unit_weights
        of_slopes, origin = np.pad(self._found.cov[1:, 1:], (1, 0)), weights @ X / weights.sum()
        typical = np.average(variances(X, of_slopes, origin), weights=weights)
        excess = variances(rows.X, of_slopes, origin) + self._of_loose_links(rows) - typical
        return margins_with_error(self._held_out, weights, np.sqrt(np.maximum(excess, 0)), alpha)

    def _cautions(self, alpha: float) -> list[str]:
        model, fit, cause = self._model, self._fit, self._spreads_with
        notes, needed = [], int(np.ceil(2 / alpha - 1 - 1e-9))
        if (n := len(model.y) / np.mean(model.unit_weights**2)) < needed - 0.5:
            notes.append(
                f"{n:.0f} rows are too few to show where a new one falls {100 * (1 - alpha):g}% of "
                f"the time, which takes {needed}. The interval's ends rest on a guess at the tails."
            )
        elif (rows := fit.nobs / (fit.nobs - fit.df_resid)) < _ROWS_PER_PARAMETER:
            notes.append(
                f"With {rows:.1f} rows for each coefficient or effect, the residuals say little of "
                f"the noise's shape, so these intervals are rough. They need {_ROWS_PER_PARAMETER}."
            )
        if cause:
            notes.append(
                f"The residuals' spread depends on X, most clearly on {cause}, so intervals for "
                "new observations hold on average but not at each X. Transform the response, or "
                "fit each end with scores.quantile."
            )
        return notes

    def margins(self, rows: NewRows, alpha: float) -> tuple[np.ndarray, list[str]]:
        """How far below and above the fit a new response may fall; and what to warn of."""
        band = self._following_X(alpha) if self._spreads_with else None
        if band is None:
            return self.even_margins(rows, alpha), self._cautions(alpha)
        margins = band(rows.X) - self._found.fitted.predicted(rows)[:, None]
        # Lines can cross the fit, far out in X.
        if alpha / 2 < self._fit.score._quantile < 1 - alpha / 2:
            margins = np.clip(margins, [-np.inf, 0], [0, np.inf])
        return margins, []

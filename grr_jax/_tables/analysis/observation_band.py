"""Where a new observation falls: in a band of one width, or one that follows X if the noise does."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

from grr_jax._support.text import quoted
from grr_jax._tables.analysis.conformal import conformal_band
from grr_jax._tables.analysis.diagnostics import held_out_residuals
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.analysis.line_band import variances
from grr_jax._tables.analysis.new_residuals import margins_with_error
from grr_jax._tables.formulas.model import NewRows

_ROWS_PER_PARAMETER = 5  # docs/panels.md has the study.
# The spread depends on X if a test at this level says so, and it is enough to matter: at this
# correlation of ranks, the scale changes by about a third over a column's range.
_FALSE_SPREADS, _NOTICEABLE = 0.01, 0.08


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
        margins = band.ends(rows.X) - self._found.fitted.predicted(rows)[:, None]
        # Lines can cross the fit, far out in X.
        if alpha / 2 < self._fit.score._quantile < 1 - alpha / 2:
            margins = np.clip(margins, [-np.inf, 0], [0, np.inf])
        return margins, []

"""The test that a contrast of the coefficients equals b, as a function of b.

For a contrast of slopes it is the score test on y - b x, where x is the column that carries the
contrast. The ranks do not see an intercept, so a contrast that holds one is tested by signs.
"""

import itertools

import numpy as np
from scipy.special import ndtri

from grr_jax._core.correlation import GivenTerms
from grr_jax._core.sandwich import LEAST_OF_CLASSICAL
from grr_jax._tables.analysis.hypotheses import ScoreSetting, ScoreTest
from grr_jax._tables.analysis.ties.search import Trial
from grr_jax._tables.analysis.ties.stuck import noise_spread, tie_distance
from grr_jax._tables.formulas.model import Model

_MOST_ENUMERATED = 13  # Up to here signed ranks have their exact law, as in SciPy's `wilcoxon`.
# Times the noise's spread. A b far from the estimate spreads the residuals, and so ties them more
# coarsely. Past this, their runs say nothing of the steps near the estimate.
_COARSEST_TIE = 0.02
_PARALLEL = 1e-8  # Rates that differ by less than this share of the largest are one rate.


def _step(values: np.ndarray, columns: np.ndarray, tie: float) -> tuple[float, float]:
    """How far d may fall and rise from 0 before two runs of tied values - d x meet, after a refit.

    It is (0, 0) if any move splits a run. x is the last of the `columns`. Slopes of the others that
    keep the order and the ties are still a fit. They move with d as the least-squares fit of x
    within the runs says, and the runs hold together only if that fit is exact.
    """
    runs = np.unique_inverse(np.round(values / tie)).inverse_indices
    sizes = np.bincount(runs)
    means = np.column_stack([np.bincount(runs, column) / sizes for column in columns.T])
    tied = sizes[runs] > 1
    within, rounding = columns[tied] - means[runs[tied]], _PARALLEL * np.abs(columns).max(axis=0)
    within, least = np.where(np.abs(within) > rounding, within, 0), rounding[-1]
    mix = np.append(-np.linalg.lstsq(within[:, :-1], within[:, -1], _PARALLEL)[0], 1)
    if np.any(np.abs(within @ mix) > least):
        return 0.0, 0.0
    gaps, closing = np.diff(np.bincount(runs, values) / sizes), np.diff(means @ mix)
    back, on = closing < -least, closing > least
    return (
        np.max(gaps[back] / closing[back], initial=-np.inf),
        np.min(gaps[on] / closing[on], initial=np.inf),
    )


class SlopesTest:
    """The score test of a contrast of the slopes."""

    def __init__(self, how: ScoreSetting, row: np.ndarray) -> None:
        self._y, self._test = how.fitted.model.y, ScoreTest.of_contrasts(how, row[None])
        self._coarsest_tie = _COARSEST_TIE * noise_spread(how.fitted)

    def __call__(self, b: float) -> Trial:
        columns, low, high = self._test.columns, 0.0, 0.0
        found = self._test(self._y - b * columns[:, -1])
        if found.tie < self._coarsest_tie:
            low, high = _step(np.asarray(found.residuals), columns, float(found.tie))
        return Trial(
            float(np.sign(found.value[-1]) * np.sqrt(found.chi_squared)), b + low, b + high
        )


def has_intercept_test(model: Model) -> bool:
    """A censored row may have no known sign, and absorbed effects have balanced each level's."""
    return not (model.is_censored or model.absorbed)


class InterceptTest:
    """The test of a contrast that holds the intercept: by signs, or under symmetry signed ranks.

    Row i has the weight c_i in the contrast's least-squares estimate. The fitted line is moved
    along c until the contrast is b, and the statistic is the sum of c_i s_i, for the residuals'
    signs or signed ranks s_i. With no slopes, every c_i is 1 and these are the usual tests.
    """

    def __init__(self, how: ScoreSetting, row: np.ndarray) -> None:
        fitted, _, correlation = how
        near, fit = fitted.near, fitted.fit
        whitened = row @ np.asarray(near.to_params)
        self._c = (whitened[0] + np.asarray(near.Z.apply(whitened[1:]))) / (whitened @ whitened)
        self._c[np.abs(self._c) < _PARALLEL * np.abs(self._c).max()] = 0
        self._at_zero = fitted.residuals + self._c * (row @ np.append(fit.intercept, fit.coef))
        self._weights, self._tie = fitted.model.unit_weights, tie_distance(fitted)
        self._quantile, self._correlation = float(fit.score._quantile), correlation
        self._is_symmetric = fit.errors.past_median is not None

    def _deviate(self, total: float, terms: np.ndarray, classical_variance: float) -> float:
        variance = classical_variance
        if self._correlation is not None:
            shares = self._weights * self._c**2
            centred = GivenTerms((terms - terms.sum() * shares / shares.sum())[:, None])
            meat = float(self._correlation.meat(centred)[0, 0])
            variance = max(meat, LEAST_OF_CLASSICAL * classical_variance)
        return total / np.sqrt(variance) if total else 0.0

    def _by_signs(self, steps: np.ndarray) -> float:
        """A row on the line may count for either side, and does so in the line's favour."""
        q, c = self._quantile, self._weights * self._c
        terms = c * np.where(steps == 0, 0, q - (steps < 0))
        either = np.outer(c[steps == 0], [q - 1, q])
        least, most = terms.sum() + np.sort(either, axis=1).sum(axis=0)
        return self._deviate(np.clip(0, least, most), terms, q * (1 - q) * (c @ c))

    def _by_signed_ranks(self, steps: np.ndarray) -> float:
        """Rows on the line are left out, as Wilcoxon left them."""
        weights, sizes = self._weights * (steps != 0), np.unique_inverse(np.abs(steps))[1]
        at_size = np.bincount(sizes, weights)
        ranks = (np.cumsum(at_size) - (at_size - 1) / 2)[sizes]
        terms = weights * self._c * np.sign(steps) * ranks
        used = terms[terms != 0]
        if self._correlation is not None or len(used) > _MOST_ENUMERATED:
            return self._deviate(terms.sum(), terms, terms @ terms)
        totals = np.array([*itertools.product((-1, 1), repeat=len(used))]) @ used
        pvalue = np.mean(np.abs(totals) >= abs(used.sum()) * (1 - _PARALLEL))
        return np.sign(used.sum()) * -ndtri(pvalue / 2)

    def __call__(self, b: float) -> Trial:
        residuals, c = self._at_zero - b * self._c, self._c
        steps = np.round(residuals / self._tie)
        if self._is_symmetric:
            mirrored = np.append(residuals, -residuals)  # Their order settles the signed ranks.
            low, high = _step(mirrored, np.append(c, -c)[:, None], self._tie)
            return Trial(self._by_signed_ranks(steps), b + low, b + high)
        crossings = np.where(steps == 0, 0, residuals)[c != 0] / c[c != 0]
        low = np.max(crossings, where=crossings <= 0, initial=-np.inf)
        high = np.min(crossings, where=crossings >= 0, initial=np.inf)
        return Trial(self._by_signs(steps), b + low, b + high)

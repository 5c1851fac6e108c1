"""Whether a fit's residuals depend on X, so that classical intervals fail. It runs on the host.

Columns and residuals go in. Both tests here are linear rank statistics, as `_linear/dependence.py`
explains: under independence the residuals' ranks are in random order, so the sum of

    (a function of row i's rank) * (a feature of row i's columns)

is near normal with a known variance. Each takes the largest over its features, with Bonferroni's
correction for their number.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from grr_jax._linear.dependence import rank_cosines
from grr_jax._support.tall import centred_blocks, centred_gram

_COSINES = 4
_FALSE_ALARMS = 0.04  # The level of `RankTest`.
# The spread depends on X if a test at the first level says so, and it is enough to matter: at the
# second, a correlation of ranks, the scale changes by about a third over a column's range.
_FALSE_SPREADS, _NOTICEABLE = 0.01, 0.08
_CHECKED_ROWS = 20_000
_ROUNDING = 1e-11  # A feature with less variance is constant, as a balanced dummy's square is.


def _ranks_among(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mid-rank, in (0, 1), that each value has among the `ordered` ones."""
    below = np.searchsorted(ordered, values, "left")
    through = np.searchsorted(ordered, values, "right")
    return (below + through) / (2 * len(ordered))


def _standardised(values: np.ndarray) -> np.ndarray:
    """Each column with mean 0 and variance 1; or all 0, if it is constant."""
    centred = values - values.mean(axis=0)
    deviation = centred.std(axis=0)
    return centred / np.where(deviation > 0, deviation, 1)


def _cosines_after_a_fit(residuals: np.ndarray) -> np.ndarray:
    """Mixes of cosines of the rank, a row each, of variance at most 1 with the fit's error counted.

    That error moves each cosine in proportion to its slope, which skewed noise makes large. It is
    known from Wilcoxon's score, whose statistic the fit has set to zero.
    """
    n, order = len(residuals), np.argsort(residuals)
    ordered = residuals[order]  # Values in order are found several times faster.

    def cosines_and_wilcoxon(values: np.ndarray) -> np.ndarray:
        ranks = _ranks_among(ordered, values).astype(np.float32)
        return np.vstack([rank_cosines(ranks, _COSINES), 12**0.5 * (ranks - 0.5)])

    step = (ordered[3 * n // 4] - ordered[n // 4]) / np.sqrt(n)
    rises = cosines_and_wilcoxon(ordered + step) - cosines_and_wilcoxon(ordered - step)
    slopes = rises.astype(np.float64).mean(axis=1)
    scores = cosines_and_wilcoxon(ordered)
    cosines, wilcoxon = scores[:-1], scores[-1]
    with_fit_error = cosines - np.outer(slopes[:-1], wilcoxon) / max(slopes[-1], 1 / n)
    variances, directions = np.linalg.eigh(np.cov(with_fit_error))
    mixes = np.empty(cosines.shape)
    mixes[:, order] = (directions / np.sqrt(np.maximum(variances, 1))).T @ cosines
    return mixes - mixes.mean(axis=1, keepdims=True)


def _features(X: np.ndarray) -> np.ndarray:
    """arcsinh(z) and log(1 + z^2), a row each, for what informs each slope: z, of variance 1.

    Far-out rows count less in both. They are in float32, whose logarithm is several times faster.
    """
    n, p = X.shape
    mean = np.ones(n) @ X / n
    covariance = centred_gram(X, mean) / n
    deviations = np.sqrt(np.diag(covariance))
    deviations = np.where(deviations > 0, deviations, np.inf)
    inverse = np.linalg.pinv(covariance / deviations / deviations[:, None], hermitian=True)
    sizes = np.sqrt(np.abs(np.diag(inverse)))
    to_z = inverse / deviations / np.where(sizes > 0, sizes, np.inf)[:, None]
    features = np.empty((2 * p, n), np.float32)
    for rows, centred in centred_blocks(X, mean):
        z = (to_z @ centred.T).astype(np.float32)
        squares = 1 + z * z
        features[:p, rows] = np.copysign(np.log(np.abs(z) + np.sqrt(squares)), z)
        features[p:, rows] = np.log(squares)
    features -= features.mean(axis=1, keepdims=True)
    return features


class RankTest:
    """Tests the residuals of Wilcoxon's fit against all of its columns, or against some."""

    def __init__(self, residuals: np.ndarray) -> None:
        self._cosines = _cosines_after_a_fit(residuals).astype(np.float32)

    def fires_on(self, X: np.ndarray) -> bool:
        """Whether the mean or spread of what informs some slope changes with the residual's rank.

        What informs a slope is the part of its column that the other columns do not explain.
        """
        features = _features(X)
        statistics = features @ self._cosines.T
        variances = np.vecdot(features, features) + len(X) * _ROUNDING
        chi_squared = np.vecdot(statistics, statistics) / variances
        return bool(len(features) * chdtrc(_COSINES, float(chi_squared.max())) < _FALSE_ALARMS)


def spreading_column(
    columns: Sequence[np.ndarray], residuals: np.ndarray, groups: np.ndarray | None
) -> int | None:
    """The column with which the residuals' size most clearly changes, if any does.

    The statistic is Spearman's correlation. `groups` has a column of codes for each kind of group
    whose rows may share their noise.
    """
    rows = slice(None, None, 1 + len(residuals) // _CHECKED_ROWS)

    def standard_ranks(values: np.ndarray) -> np.ndarray:
        return _standardised(_ranks_among(np.sort(values), values))

    sizes = standard_ranks(np.abs(residuals[rows] - np.median(residuals[rows])))
    n = len(sizes)
    tail = _FALSE_SPREADS / (4 * len(columns))  # Each column has two tests, with two tails each.

    def correlation(feature: np.ndarray) -> float:
        """Its size; or 0 unless it is beyond chance, and enough to matter."""
        found = sizes @ feature / n
        by_chance = -ndtri(tail) / np.sqrt(n)
        for codes in () if groups is None else groups[rows].T:
            totals = np.bincount(codes, sizes * feature - found)
            by_chance = max(by_chance, -stdtrit(len(totals) - 1, tail) * np.linalg.norm(totals) / n)
        return abs(found) if abs(found) > max(by_chance, _NOTICEABLE) else 0.0

    # A spread can grow toward one end of a column, or toward both.
    ranks = [standard_ranks(column[rows]) for column in columns]
    found = [max(correlation(r), correlation(standard_ranks(r**2))) for r in ranks]
    return int(np.argmax(found)) if max(found) > 0 else None

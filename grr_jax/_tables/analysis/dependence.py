"""Whether the noise depends on X, so that classical errors are too small.

The test here is of linear rank statistics, as `_core/independence.py` explains. Under independence
the residuals' ranks are in random order, so the sum of

    (a function of row i's rank) * (a feature of row i's columns)

is near normal with a known variance. It takes the largest over its features, with Bonferroni's
correction for their number.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from grr_jax._core.correlation import Independent
from grr_jax._core.design import Design
from grr_jax._core.freedom import DegreesOfFreedom
from grr_jax._core.independence import rank_cosines
from grr_jax._support.text import quoted
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax.scores._classic import Wilcoxon

# Where the true error is this many times the one used, 95% intervals cover 90%.
CLEARLY_LARGER = 1.2
_FEWEST_ROWS = 100  # With fewer, a robust error is too rough for its gap to decide by itself.
_FALSE_GAPS = 0.01  # The level at which a gap between the two errors decides by itself.
_SHUFFLES = 20
_LEAST_RATIO = 0.5  # It stands for the 0 of a shuffle whose fit is perfect.
_COSINES, _FALSE_ALARMS = 4, 0.04  # Of the rank test: its functions of the rank, and its level.
_ROUNDING = 1e-11  # A feature with less variance is constant, as a balanced dummy's square is.


class Dependence(NamedTuple):
    """The slope whose robust error is largest beside its classical one, and by what factor."""

    name: str
    ratio: float

    @property
    def reason(self) -> str:
        return (
            "the noise depends on X: its spread or shape changes with the predictors. Allowing for "
            f"that makes the standard error of {self.name} {self.ratio:.1f} times as large"
        )

    @property
    def warning(self) -> str:
        return (
            "The noise depends on X: its spread or shape changes with the predictors. So these "
            f"intervals are too narrow: the robust standard error of {self.name} is "
            f"{self.ratio:.1f} times the one shown. Use "
            'cov_type="robust" (in the command, --cov-type robust).'
        )


def _ranks_among(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mid-rank, in (0, 1), that each value has among the `ordered` ones."""
    below = np.searchsorted(ordered, values, "left")
    through = np.searchsorted(ordered, values, "right")
    return (below + through) / (2 * len(ordered))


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


def noise_depends_on(Z: Design, residuals: np.ndarray) -> bool:
    """Whether the mean or spread of what informs some slope changes with the residual's rank.

    What informs a slope is z: the part of its column that the others do not explain, at variance 1.
    Its features are arcsinh(z) and log(1 + z^2), in both of which far-out rows count less. The
    residuals should be those of Wilcoxon's fit.
    """
    to_z = Z.whitener[Z.fitted] / np.linalg.norm(Z.whitener[Z.fitted], axis=1, keepdims=True)

    def sums(rows: np.ndarray, cosines: np.ndarray) -> tuple[np.ndarray, ...]:
        z = np.asarray(to_z @ rows.T, np.float32)  # Its logarithm is several times faster.
        squares = 1 + z * z
        arcsinh = np.copysign(np.log(np.abs(z) + np.sqrt(squares)), z)
        features = np.vstack([arcsinh, np.log(squares)], dtype=np.float64)
        return features @ cosines, features.sum(axis=1), np.vecdot(features, features)

    n = len(residuals)
    statistics, totals, squares = Z.summed(sums, _cosines_after_a_fit(residuals).T)
    chi_squared = np.vecdot(statistics, statistics) / (squares - totals**2 / n + n * _ROUNDING)
    return bool(len(totals) * chdtrc(_COSINES, chi_squared.max()) < _FALSE_ALARMS)


def _ratios(fitted: FittedModel) -> np.ndarray:
    """Each slope's robust error, over its classical one."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.diag(fitted.independent_sandwich)[1:] ** 0.5 / fitted.fit.std_error)


def _shuffled_gaps(plain: FittedModel) -> np.ndarray:
    """The logs of those ratios under independence: a row for each shuffle of the residuals.

    The shuffles are always the same, and go by rank, so that the rows' order changes nothing.
    """
    residuals = plain.residuals
    leverage = np.asarray(plain.near.Z.variances(), np.float32)  # Equal ones stay equal.
    rows, ordered = np.lexsort([residuals, leverage]), np.sort(residuals)
    random, gaps = np.random.default_rng(0), []
    for _ in range(_SHUFFLES):
        y = np.empty(len(rows))
        y[rows] = random.permutation(ordered)
        shuffled = replace(plain, data=replace(plain.data, y=y)).under(Wilcoxon())
        gaps.append(np.log(np.maximum(_ratios(shuffled), _LEAST_RATIO)))
    return np.array(gaps)


def _beyond_chance(plain: FittedModel) -> bool:
    """Whether some slope's ratio, under Wilcoxon's score, is clearly over 1 and no sampling noise.

    Under independence the log of a robust error on df degrees of freedom has a standard deviation
    near 1 / sqrt(df): its meat gives about 1 / sqrt(2 df), and its bread as much again. But a sharp
    peak in the noise's density adds a bias, so a gap must also stand out from those of shuffles.
    """
    ratios = _ratios(plain)
    large, tail = np.flatnonzero(ratios > CLEARLY_LARGER), _FALSE_GAPS / len(ratios)
    if not len(large):
        return False
    df = DegreesOfFreedom(plain.near, Independent()).each(np.eye(len(ratios) + 1)[large + 1])
    large = large[np.log(ratios[large]) * np.sqrt(df) > -ndtri(tail)]
    if not len(large):
        return False
    by_chance = _shuffled_gaps(plain)[:, large]
    deviation = by_chance.std(axis=0, ddof=1) * np.sqrt(1 + 1 / _SHUFFLES)
    most = by_chance.mean(axis=0) - stdtrit(_SHUFFLES - 1, tail) * deviation
    return bool(np.any(np.log(ratios[large]) > most))


def dependence(fitted: FittedModel) -> Dependence | None:
    """What shows that classical errors are too small for this noise, if anything does.

    A robust error must be clearly larger. And either the rank test must find that the noise depends
    on X, or the gap between the two errors must itself be beyond chance.
    """

    def test_fires() -> bool:
        return noise_depends_on(fitted.near.Z, fitted.under_wilcoxon.residuals)

    if fitted.model.absorbed is not None or not len(fitted.fit.coef) or not fitted.has_errors:
        return None
    are_few = len(fitted.model.y) < _FEWEST_ROWS
    if are_few and not test_fires():
        return None
    ratios = _ratios(fitted)
    if ratios[worst := int(np.argmax(ratios))] <= CLEARLY_LARGER:
        return None
    if not (are_few or test_fires() or _beyond_chance(fitted.under_wilcoxon)):
        return None
    return Dependence(quoted(fitted.model.names[worst + 1]), ratios[worst])

"""Whether the noise depends on X, so that classical errors are too small."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from grr_jax._core.correlation import Independent
from grr_jax._core.freedom import DegreesOfFreedom
from grr_jax._support.text import quoted
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax._tables.analysis.hypotheses import ScoreSetting, ScoreTest
from grr_jax._tables.analysis.ties.stuck import has_atoms
from grr_jax.scores._classic import Wilcoxon

# Where the true error is this many times the one used, 95% intervals cover 90%.
CLEARLY_LARGER = 1.2
_FEWEST_ROWS = 100  # With fewer, a robust error is too rough for its gap to decide by itself.
_FALSE_GAPS = 0.01  # The level at which a gap between the two errors decides by itself.
_SHUFFLES = 20
_LEAST_RATIO = 0.5  # It stands for the 0 of a shuffle whose fit is perfect.
# Where no slope's `unevenness` is over this, neither meat nor bread can make a gap that is clearly
# large. On a long table of even noise, knowing that spares the sandwich and halves the time.
_EVEN = 0.1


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


def _ratios(fitted: FittedModel) -> np.ndarray:
    """Each slope's robust error, over its classical one."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.diag(fitted.independent_sandwich)[1:] ** 0.5 / fitted.fit.std_error)


def _score_ratios(fitted: FittedModel) -> np.ndarray:
    """The same ratios for each slope's score test. They need no density, and so suit ties."""
    X, whitener = fitted.model.X, np.asarray(fitted.near.Z.whitener)
    how = ScoreSetting(fitted, fitted.increasing_score, Independent())
    found = ScoreTest(how, X, X.shape[1])(fitted.model.y)
    assert found.meat is not None
    robust = np.vecdot(whitener @ found.meat, whitener) / np.vecdot(whitener, whitener)
    return np.sqrt(robust / found.classical_variance)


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


def dependence(fitted: FittedModel, is_stuck: bool) -> Dependence | None:
    """What shows that classical errors are too small for this noise, if anything does.

    A robust error must be clearly larger. And either the rank test must find that the noise depends
    on X, or the gap between the two errors must itself be beyond chance. Where the residuals have
    atoms, only the first will do.
    """
    if fitted.model.absorbed is not None or not len(fitted.fit.coef) or not fitted.has_errors:
        return None
    is_atomic = is_stuck and has_atoms(fitted)
    is_long = len(fitted.model.y) >= _FEWEST_ROWS
    may_have_gap = is_long and not is_atomic and fitted.by_slope.unevenness.max() > _EVEN
    if not (fitted.noise_depends_on_X or may_have_gap):
        return None
    ratios = _score_ratios(fitted) if is_atomic else _ratios(fitted)
    if ratios[worst := int(np.argmax(ratios))] <= CLEARLY_LARGER:
        return None
    if not (fitted.noise_depends_on_X or _beyond_chance(fitted.under_wilcoxon)):
        return None
    return Dependence(quoted(fitted.model.names[worst + 1]), ratios[worst])

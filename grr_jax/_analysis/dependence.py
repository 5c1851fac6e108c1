"""Whether the noise depends on X, so that classical errors are too small."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from grr_jax._analysis.baseline import Baseline
from grr_jax._analysis.fitting import data_with, fit_model
from grr_jax._analysis.threads import meanwhile
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.covariance import covariance_of
from grr_jax._linear.correlation import Independent
from grr_jax._linear.freedom import DegreesOfFreedom
from grr_jax._linear.hat import HatMatrix, Sample
from grr_jax._support.text import quoted
from grr_jax.scores._classic import Wilcoxon
from grr_jax.scores._score import Score

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

# Where the true error is this many times the one used, 95% intervals cover 90%.
CLEARLY_LARGER = 1.2
_FEWEST_ROWS = 100  # With fewer, a robust error is too rough for its gap to decide by itself.
_FALSE_GAPS = 0.01  # The level at which a gap between the two errors decides by itself.
# Each shuffle takes a fit. Past this size robust errors are precise, so a needless switch is
# harmless.
_SHUFFLES, _MOST_SHUFFLED_CELLS = 20, 200_000
_LEAST_RATIO = 0.5  # It stands for the 0 of a shuffle whose fit is perfect.


class Dependence(NamedTuple):
    """The slope whose robust error is largest beside its classical one, and by what factor.

    Attributes:
        cov: The robust covariance, unless only some of the rows were checked.
    """

    name: str
    ratio: float
    cov: np.ndarray | None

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


def _robust_over_classical(fit: Fit, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of each slope's two errors, and the robust covariance."""
    cov = np.asarray(covariance_of(data_with(fit, X, y), fit, Independent()))
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.sqrt(np.diag(cov))[1:] / np.asarray(fit.std_error)), cov


def _shuffled_gaps(model: "Model", X: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The logs of those ratios under independence: a row for each shuffle of the residuals.

    The shuffles are always the same, and go by rank, so that the rows' order changes nothing.
    """
    leverage = HatMatrix(Sample(X), None).leverage.astype(np.float32)  # Equal ones stay equal.
    X, ordered = X[np.lexsort([residuals, leverage])], np.sort(residuals)
    random, gaps = np.random.default_rng(0), []
    for _ in range(_SHUFFLES):
        y = random.permutation(ordered)
        fit = fit_model(dataclasses.replace(model, X=X, y=y), Wilcoxon())
        gaps.append(np.log(np.maximum(_robust_over_classical(fit, X, y)[0], _LEAST_RATIO)))
    return np.array(gaps)


def _beyond_chance(
    model: "Model", X: np.ndarray, residuals: np.ndarray, ratios: np.ndarray
) -> bool:
    """Whether some slope's ratio, under Wilcoxon's score, is clearly over 1 and no sampling noise.

    Under independence the log of a robust error on df degrees of freedom has a standard deviation
    near 1 / sqrt(df): its meat gives about 1 / sqrt(2 df), and its bread as much again. But a sharp
    peak in the noise's density adds a bias, so a gap must also stand out from those of shuffles.
    """
    large, tail = np.flatnonzero(ratios > CLEARLY_LARGER), _FALSE_GAPS / len(ratios)
    if not len(large):
        return False
    df = DegreesOfFreedom(Sample(X)).each(np.eye(len(ratios) + 1)[large + 1])
    large = large[np.log(ratios[large]) * np.sqrt(df) > -ndtri(tail)]
    if not len(large) or X.size > _MOST_SHUFFLED_CELLS:
        return bool(len(large))
    by_chance = _shuffled_gaps(model, X, residuals)[:, large]
    deviation = by_chance.std(axis=0, ddof=1) * np.sqrt(1 + 1 / _SHUFFLES)
    most = by_chance.mean(axis=0) - stdtrit(_SHUFFLES - 1, tail) * deviation
    return bool(np.any(np.log(ratios[large]) > most))


def dependence(
    model: "Model", fit: Fit, score: Score | str, wilcoxon: Baseline
) -> Dependence | None:
    """What shows that classical errors are too small for this noise, if anything does.

    A robust error must be clearly larger. And either a test must find that the noise depends on X,
    or the gap between the two errors must itself be beyond chance.
    """
    can_be_judged = model.absorbed is None and len(fit.coef) and 0 < fit.tau < np.inf
    baseline = wilcoxon() if can_be_judged else None
    if baseline is None:
        return None
    X, y, plain = baseline.X, baseline.y, baseline.fit
    if plain._errors.choice is not None:  # Doubt about rows set aside says nothing of the noise.
        errors = dataclasses.replace(plain._errors, choice=None)
        plain = dataclasses.replace(plain, _uncertainty=errors)
    test_fires = meanwhile(lambda: baseline.noise_depends_on_X, len(y))
    if len(y) < _FEWEST_ROWS and not test_fires():
        return None
    ratios, cov = _robust_over_classical(plain, X, y)
    if not (test_fires() or _beyond_chance(model, X, baseline.residuals, ratios)):
        return None
    on_all_rows = len(y) == len(model.y)
    is_same_fit = plain is fit if on_all_rows else isinstance(score, Wilcoxon)
    if not is_same_fit:
        fit = fit if on_all_rows else fit_model(model, score, baseline.rows)
        ratios, cov = _robust_over_classical(fit, X, y)
    worst = int(np.argmax(ratios))
    if ratios[worst] <= CLEARLY_LARGER:
        return None
    return Dependence(quoted(model.names[worst + 1]), ratios[worst], cov if on_all_rows else None)

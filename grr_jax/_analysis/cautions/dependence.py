"""Whether the noise depends on X, so that classical errors are too small."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import chdtrc

from grr_jax._analysis.cautions.baseline import Baseline
from grr_jax._analysis.fitting import fit_model
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.covariance import errors_of
from grr_jax._inference.rejoining import data_of
from grr_jax._support.text import quoted
from grr_jax.scores._score import Score

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

# Robust errors are clearly larger if they are this many times the classical ones, where a 95%
# interval covers 90%, and a test at the level `_FALSE_ALARMS` finds that the noise depends on X.
CLEARLY_LARGER, _FALSE_ALARMS = 1.2, 0.04
_WAVES = 4  # Cosines of the rank, which follow a shift, a change of scale and a change of skew.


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
        return f"the noise depends on X ({self.ratio:.1f} times the classical one for {self.name})"

    @property
    def warning(self) -> str:
        return (
            "The noise depends on X, so these intervals are too narrow: the robust standard error "
            f"of {self.name} is {self.ratio:.1f} times the one shown. Use "
            'cov_type="robust" (in the command, --cov-type robust).'
        )


def dependence(
    model: "Model", fit: Fit, score: Score | str, wilcoxon: Baseline
) -> Dependence | None:
    """What shows that classical errors are too small for this noise, if anything does."""
    if not (len(fit.coef) and 0 < fit.tau < np.inf) or not (baseline := wilcoxon()):
        return None
    X, y = model.X[rows := baseline[1]], model.y[rows]
    if not depends_on_columns(X, y - baseline[0].predict(X)):
        return None
    fit = fit if (whole := len(y) == len(model.y)) else fit_model(model, score, rows)
    cov = np.asarray(errors_of(data_of(fit, X, y, ()), fit).cov)
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.sqrt(np.diag(cov))[1:] / np.asarray(fit.std_error))
    if ratios[j := int(np.argmax(ratios))] <= CLEARLY_LARGER:
        return None
    return Dependence(quoted(model.names[j + 1]), ratios[j], cov if whole else None)

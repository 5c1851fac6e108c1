"""The Hodges-Lehmann estimate of a centre of symmetry. It runs on the host.

Residuals go in, and out comes the median of their Walsh averages (e_i + e_j) / 2 over i <= j. Its
standard error is Wilcoxon's tau / sqrt(n).
"""

from dataclasses import replace

import numpy as np

from grr_jax._calls.fit import estimated
from grr_jax._support.arrays import to_host
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax.scores._classic import Wilcoxon

_HALVINGS = 65  # A bracket's ends are then neighbouring doubles, and all that it holds is tied.


def _between(low: float, high: float) -> float:
    """The double with as many others on each side, so that a huge outlier costs no more steps."""
    if low < 0 < high:
        return 0.0
    first, second = np.abs([low, high]).view(np.int64)
    return float(np.copysign((first + (second - first) // 2).view(np.float64), low + high))


def walsh_median(values: np.ndarray, weights: np.ndarray) -> float:
    """The median of (v_i + v_j) / 2 over i <= j, each with the weight w_i w_j, in O(n log n).

    It halves a bracket until that holds the lower median alone, or with those that equal it.
    """
    order = np.argsort(values)
    halves, weights = values[order] / 2, weights[order]
    n = len(values)
    through = np.append(0, np.cumsum(weights))  # The weight of the rows before each.
    first = np.arange(n)  # The first j that goes with each i.

    def ends(limit: float) -> np.ndarray:
        """For each i, the j past the last whose average with it is at most `limit`."""
        return np.maximum(np.searchsorted(halves, limit - halves, "right"), first)

    def weight(ends: np.ndarray) -> float:
        """That of all the pairs (i, j) with i <= j < ends[i]."""
        return float(weights @ (through[ends] - through[:-1]))

    half = weight(np.full(n, n)) / 2
    slack = min(1e-12 * half, np.min(weights) ** 2 / 4)
    low, high = -np.inf, np.inf
    for _ in range(_HALVINGS):
        middle = _between(low, high)
        low, high = (middle, high) if weight(ends(middle)) < half - slack else (low, middle)

    def least_over(limit: float) -> float:
        j = ends(limit)
        return float(np.min(halves[j < n] + halves[j[j < n]]))

    # An even count has two middle ones.
    is_even = weight(ends(high)) < half + slack
    return least_over(low) / 2 + least_over(high if is_even else low) / 2


def with_symmetric_intercept(fitted: FittedModel) -> FittedModel:
    """With the Hodges-Lehmann estimate as the intercept, and the height's error to match."""
    fit, residuals, weights = fitted.fit, fitted.residuals, fitted.model.unit_weights
    tau = fit.tau
    # The estimate is Wilcoxon's, whatever found the slopes.
    if not isinstance(fit.score, Wilcoxon):
        n, p = len(residuals), len(fit.coef)
        no_columns = replace(fitted.data, X=np.zeros((n, 0)), y=residuals)
        tau = to_host(estimated(no_columns, Wilcoxon())).tau * np.sqrt(n / (n - p))
    shift = np.float64(walsh_median(residuals, weights))
    std_error = tau * np.sqrt(weights @ weights) / weights.sum()
    fit = fit.with_errors(height_std_error=std_error, past_median=shift)
    fitted = replace(fitted, fit=replace(fit, intercept=fit.intercept + shift))
    if fit.errors.robust is None:
        return fitted
    return replace(fitted, fit=fitted.fit.with_errors(robust=fitted.independent_sandwich))

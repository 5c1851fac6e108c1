"""The Hodges-Lehmann estimate of a centre of symmetry. It runs on the host.

Residuals go in, and out comes the median of their Walsh averages (e_i + e_j) / 2 over i <= j. Its
standard error is Wilcoxon's tau / sqrt(n).
"""

import dataclasses

import numpy as np

from grr_jax._fits.linear import fitted
from grr_jax._fits.shared.data import take_data
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.covariance import covariance_of
from grr_jax._inference.fit_data import data_of
from grr_jax._linear.correlation import Independent
from grr_jax._support.runtime import to_host
from grr_jax._support.types import as_argument
from grr_jax.scores._classic import wilcoxon

_HALVINGS = 65  # A bracket's ends are then neighbouring doubles, and all that it holds is tied.


def _between(low: float, high: float) -> float:
    """The double with as many others on each side, so that a huge outlier costs no more steps."""
    if low < 0 < high:
        return 0.0
    first, second = np.abs([low, high]).view(np.int64)
    return float(np.copysign((first + (second - first) // 2).view(np.float64), low + high))


def walsh_median(values: np.ndarray, weights: np.ndarray) -> float:
    """The median of (v_i + v_j) / 2 over i <= j, each with the weight w_i w_j, in O(n log n).

    It halves a bracket until that holds at most n of the averages, and then lists those.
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

    def least_reaching(target: float) -> float:
        """The least average such that the pairs up to it have the `target` weight."""
        # Over half of the pairs lie wholly above the lower quartile, and so below the upper.
        low, high = 2 * halves[np.searchsorted(through[1:], np.array([0.25, 0.75]) * through[-1])]
        low -= 4 * np.spacing(abs(low))
        high += 4 * np.spacing(abs(high))
        below, above = ends(low), ends(high)
        for _ in range(_HALVINGS):
            if np.sum(above - below) <= n:
                break
            middle = _between(low, high)
            found = ends(middle)
            if weight(found) < target:
                low, below = middle, found
            else:
                high, above = middle, found
        counts = above - below
        if counts.sum() > n:  # The bracket could shrink no more, so all that it holds is tied.
            tied = np.argmax(counts)
            return float(halves[tied] + halves[below[tied]])
        i = np.repeat(first, counts)
        j = np.arange(len(i)) - np.repeat(np.cumsum(counts) - above, counts)
        averages = halves[i] + halves[j]
        ranked = np.argsort(averages)
        reached = weight(below) + np.cumsum((weights[i] * weights[j])[ranked])
        return float(averages[ranked[min(int(np.searchsorted(reached, target)), len(i) - 1)]])

    half = weight(np.full(n, n)) / 2
    slack = min(1e-12 * half, np.min(weights) ** 2 / 4)  # An even count has two middle ones.
    return least_reaching(half - slack) / 2 + least_reaching(half + slack) / 2


def with_symmetric_intercept(fit: Fit, X: np.ndarray, y: np.ndarray) -> Fit:
    """The fit with the Hodges-Lehmann estimate as its intercept, and the level's error to match.

    Any robust covariance is made anew for independent rows. Groups and lags are applied later.
    """
    weights = (
        np.ones(len(y)) if fit.weights is None else np.asarray(fit.weights / fit.weights.max())
    )
    kept = (weights > 0) if fit._where is None else np.asarray(fit._where) & (weights > 0)
    residuals, weights = (y - np.asarray(fit.predict(X)))[kept], weights[kept]
    tau = np.asarray(fit.tau)
    if not fit.score._is_wilcoxon:  # The estimate is Wilcoxon's, whatever found the slopes.
        n, p = len(residuals), len(fit.coef)
        no_columns = take_data(
            np.zeros((n, 0)), residuals, weights=None if fit.weights is None else weights
        )
        tau = np.asarray(fitted(no_columns, wilcoxon()).tau) * np.sqrt(n / (n - p))
    shift = as_argument(np.float64(walsh_median(residuals, weights)))
    std_error = tau * np.sqrt(weights @ weights) / weights.sum()
    errors = dataclasses.replace(fit._errors, level_std_error=std_error, past_median=shift)
    fit = dataclasses.replace(fit, intercept=fit.intercept + shift, _uncertainty=errors)
    if errors.robust is None:
        return fit
    cov = to_host(covariance_of(data_of(fit, X, y), fit, Independent()))
    return dataclasses.replace(fit, _uncertainty=dataclasses.replace(errors, robust=cov))

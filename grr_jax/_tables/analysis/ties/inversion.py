"""The estimate, deviate and interval of any contrast of a fit that is stuck on ties."""

import functools
from collections.abc import Callable

import numpy as np

from grr_jax._tables.analysis.hypotheses import ScoreSetting
from grr_jax._tables.analysis.ties.search import Scales, Trial, interval, roundest
from grr_jax._tables.analysis.ties.shifted import InterceptTest, SlopesTest, has_intercept_test
from grr_jax._tables.analysis.ties.stuck import noise_spread, tie_distance

# In standard errors. The finer one is for trials that have no other slopes or effects to fit.
_PRECISION, _FINE_PRECISION = 0.02, 1e-4
# As shares of the distance within which residuals are tied.
_NOISE, _ABSORBED_NOISE = 1e-3, 0.1


class Inversion:
    """A contrast is a `row`, for row @ params."""

    def __init__(self, how: ScoreSetting) -> None:
        self._how, self._fitted = how, how.fitted
        self._spread, self._tie = noise_spread(how.fitted), tie_distance(how.fitted)
        self._trials: dict[tuple[bytes, float], Trial] = {}

    def _test(self, row: np.ndarray) -> Callable[[float], Trial]:
        """Its trials are remembered. The test itself is not, since it holds a copy of X."""
        fitted, kind = self._fitted, InterceptTest if row[0] else SlopesTest
        if row[0] and not has_intercept_test(fitted.model):
            return lambda b: Trial(np.nan, b, b)
        built = functools.cache(lambda: kind(self._how, row))

        def test(b: float) -> Trial:
            if (key := (row.tobytes(), b)) not in self._trials:
                self._trials[key] = built()(b)
            return self._trials[key]

        return test

    def _scales(self, row: np.ndarray) -> Scales:
        near, model = self._fitted.near, self._fitted.model
        size = float(np.linalg.norm(row @ np.asarray(near.to_params)))
        error = size * self._spread / len(model.y) ** 0.5
        resolution = size * self._tie
        noise = resolution * (_ABSORBED_NOISE if model.absorbed else _NOISE)
        has_refits = not row[0] and (len(row) > 2 or model.absorbed)
        precision = _PRECISION if has_refits else _FINE_PRECISION
        return Scales(error, resolution, noise, precision)

    def estimate(self, row: np.ndarray) -> float:
        """It is rounded within the solver's noise, so one that ties hold at 0 is exactly 0."""
        fit, involved = self._fitted.fit, row != 0
        value = float(row[involved] @ np.append(fit.intercept, fit.coef)[involved])
        noise = self._scales(row).noise
        return roundest(value - noise, value + noise)

    def deviate(self, row: np.ndarray, null: float) -> float:
        """The test's z for the hypothesis that the contrast is `null`."""
        return self._test(row)(null).z

    def interval(self, row: np.ndarray, null: float, critical: float) -> np.ndarray:
        """The values at which |z| is at most `critical`."""
        if np.isnan((estimate := self.estimate(row)) + critical):
            return np.full(2, np.nan)
        return interval(self._test(row), estimate, null, critical, self._scales(row))

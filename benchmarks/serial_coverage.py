"""The coverage of `regress`'s serial errors on a short series. It prints a table of results.md."""

import warnings

import numpy as np
from scipy.signal import lfilter
from timing import heading, row

import grr_jax as grr

_ROWS, _BURNT, _REPETITIONS = 120, 100, 1000
_CORRELATIONS = 0, 0.5, 0.8


def _coverage(lags: int, correlation: float) -> tuple[float, float]:
    """That of 95% intervals where x and y are unrelated AR(1) series; and their median df."""
    random, covered, df = np.random.default_rng(0), [], []
    for _ in range(_REPETITIONS):
        x, y = lfilter([1], [1, -correlation], random.normal(size=(2, _BURNT + _ROWS)))[:, _BURNT:]
        results = grr.regress("y ~ x", {"x": x, "y": y}, lags=lags)
        low, high = results.conf_int().loc["x"]
        covered.append(low <= 0 <= high)
        df.append(results.df_inference["x"])
    return 100 * np.mean(covered), np.median(df)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    heading("lags", "degrees of freedom", *(f"correlation {own}" for own in _CORRELATIONS))
    for lags in 1, 10, 40:
        found = [_coverage(lags, own) for own in _CORRELATIONS]
        row(lags, f"{found[0][1]:.0f}", *(f"{coverage:.1f}" for coverage, _ in found))

"""p-values and intervals that hold for a family of pairwise differences."""

import functools

import numpy as np
from scipy.special import stdtr, stdtrit

ADJUSTMENTS = ("tukey", "holm", "none")
_EXACT = 40  # Each value of the range's law is a double integral, so more are read off a curve.
_LEAST_RESOLVED = 1e-9  # Below it that integral is noise, and Bonferroni's bound is close.


def _two_sided(t: np.ndarray, df: int) -> np.ndarray:
    return 2 * stdtr(df, -np.abs(t))


def _tukey(t: np.ndarray, levels: int, df: int) -> np.ndarray:
    from scipy.interpolate import CubicSpline  # These two would double the time to import.
    from scipy.stats import studentized_range

    p = np.minimum(len(t) * _two_sided(t, df), 1)
    sizes = np.abs(t[resolved := p > _LEAST_RESOLVED])
    points = sizes if len(sizes) <= _EXACT else np.linspace(0, sizes.max() + 1e-3, _EXACT)
    found = studentized_range.sf(np.sqrt(2) * points, levels, df) if len(points) else points
    if points is not sizes:
        found = np.exp(CubicSpline(points, np.log(np.maximum(found, 1e-16)))(sizes))
    p[resolved] = np.minimum(found, p[resolved])
    return p


def _holm(p: np.ndarray) -> np.ndarray:
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def adjusted_pvalues(t: np.ndarray, levels: int, df: int, adjust: str) -> np.ndarray:
    """For the t statistics of all pairs of so many levels."""
    if adjust == "tukey" and levels > 2:
        return _tukey(t, levels, df)
    return _holm(_two_sided(t, df)) if adjust == "holm" else _two_sided(t, df)


@functools.lru_cache(maxsize=64)
def critical_value(alpha: float, levels: int, df: int, adjust: str) -> float:
    """The half-width of each interval, in standard errors. Holm's test has Bonferroni's."""
    if adjust == "tukey" and levels > 2:
        from scipy.stats import studentized_range

        return float(studentized_range.isf(alpha, levels, df) / np.sqrt(2))
    pairs = levels * (levels - 1) // 2 if adjust == "holm" else 1
    return float(-stdtrit(df, alpha / pairs / 2))

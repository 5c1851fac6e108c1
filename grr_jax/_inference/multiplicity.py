"""p-values and intervals that hold for a family of pairwise differences.

`df` is one number, or one for each difference.
"""

import functools
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr, stdtr, stdtrit

ADJUSTMENTS = ("tukey", "holm", "none")
_NODES, _HALVINGS, _WIDEST = 400, 40, 15
_LEAST_RESOLVED = 1e-9  # Below it the integral's ends matter, and Bonferroni's bound is close.


def _two_sided(t: np.ndarray, df: Any) -> np.ndarray:
    return 2 * stdtr(df, -np.abs(t))


@functools.lru_cache(maxsize=8)
def _range_law(k: int) -> Any:
    """The log of the chance that the range of k normal values is over w, up to `_WIDEST`.

    That chance is the integral of k f(z) (F(z)^(k - 1) - (F(z) - F(z - w))^(k - 1)).
    """
    from scipy.interpolate import CubicSpline

    w, z = np.linspace(0.005, _WIDEST, 1500), np.linspace(-8, 14, _NODES)
    largest = np.exp(-(z**2) / 2) * ndtr(z) ** (k - 1)
    with np.errstate(divide="ignore"):
        beyond = -np.expm1((k - 1) * np.log1p(-ndtr(z - w[:, None]) / ndtr(z)))
    return CubicSpline(np.append(0, w), np.append(0, np.log(beyond @ largest / largest.sum())))


def _studentized_range(t: np.ndarray, levels: int, df: Any) -> np.ndarray:
    """The chance that the largest pair's |t| is over this: the range's, averaged over the scale."""
    low, high = (np.log(chdtri(df, tail) / df) / 2 for tail in (1 - 1e-13, 1e-13))
    total = mass = np.zeros(np.shape(t))
    for share in np.linspace(0, 1, _NODES):
        x = low + share * (high - low)  # The log of the scale.
        density = np.exp(df * (x - np.expm1(2 * x) / 2))
        beyond = np.exp(_range_law(levels)(np.minimum(2**0.5 * np.abs(t) * np.exp(x), _WIDEST)))
        total, mass = total + density * beyond, mass + density
    return total / mass


def _holm(p: np.ndarray) -> np.ndarray:
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def adjusted_pvalues(t: np.ndarray, levels: int, df: Any, adjust: str) -> np.ndarray:
    """For the t statistics of all pairs of so many levels."""
    p = _two_sided(t, df)
    if adjust == "tukey" and levels > 2:
        bound = np.minimum(len(t) * p, 1)
        exact = np.minimum(_studentized_range(t, levels, df), bound)
        return np.where(bound > _LEAST_RESOLVED, exact, bound)
    return _holm(p) if adjust == "holm" else p


def critical_value(alpha: float, levels: int, df: Any, adjust: str) -> Any:
    """The half-width of each interval, in standard errors. Holm's test has Bonferroni's."""
    df, which = np.unique(df, return_inverse=True)
    low, high = (-stdtrit(df, alpha / pairs / 2) for pairs in (1, levels * (levels - 1) // 2))
    for _ in range(_HALVINGS if adjust == "tukey" and levels > 2 else 0):
        middle = np.sqrt(low * high)
        short = _studentized_range(middle, levels, df) > alpha
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low if adjust == "none" else high)[which]

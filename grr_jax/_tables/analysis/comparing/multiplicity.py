"""p-values and intervals that hold for a family of pairwise differences.

The t statistics of all pairs of k means go in, with `df` as one number or one for each pair.
Tukey's method refers sqrt(2) |t| to the studentised range of k normal values. Holm's multiplies the
j-th smallest of m p-values by m - j + 1.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, ndtr, stdtr, stdtrit

ADJUSTMENTS = ("tukey", "holm", "none")
_NODES = 400  # Of each numerical integral.
_HALVINGS = 40  # Of the search for a critical value.
_WIDEST = 15  # A range of normal values that has no chance worth counting.
_MOST_DF = 1e9  # It stands for infinitely many.
_LEAST_RESOLVED = 1e-9  # Below it the integral's ends matter, and Bonferroni's bound is close.


@functools.lru_cache(maxsize=8)
def _range_law(k: int) -> Callable[[np.ndarray], np.ndarray]:
    """The log of the chance that the range of k normal values is over w, up to `_WIDEST`.

    That chance is the integral of k f(z) (F(z)^(k - 1) - (F(z) - F(z - w))^(k - 1)).
    """
    from scipy.interpolate import CubicSpline

    w, z = np.linspace(0.005, _WIDEST, 1500), np.linspace(-8, 14, _NODES)
    largest = np.exp(-(z**2) / 2) * ndtr(z) ** (k - 1)
    with np.errstate(divide="ignore"):
        beyond = -np.expm1((k - 1) * np.log1p(-ndtr(z - w[:, None]) / ndtr(z)))
    return CubicSpline(np.append(0, w), np.append(0, np.log(beyond @ largest / largest.sum())))


def _studentized_range(t: np.ndarray, k: int, df: np.ndarray | float) -> np.ndarray:
    """The chance that the largest pair's |t| is over this: the range's, averaged over the scale."""
    df = np.minimum(df, _MOST_DF)
    low, high = (np.log(chdtri(df, tail) / df) / 2 for tail in (1 - 1e-13, 1e-13))
    total = mass = np.zeros(np.shape(t))
    for share in np.linspace(0, 1, _NODES):
        x = low + share * (high - low)  # The log of the scale.
        density = np.exp(df * (x - np.expm1(2 * x) / 2))  # Of x, up to a factor.
        beyond = np.exp(_range_law(k)(np.minimum(2**0.5 * np.abs(t) * np.exp(x), _WIDEST)))
        total, mass = total + density * beyond, mass + density
    return total / mass


def _holm(p: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment of p-values."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def adjusted_pvalues(t: np.ndarray, k: int, df: np.ndarray | float, adjust: str) -> np.ndarray:
    """The p-values of all pairs of k means, from their t, adjusted for their number."""
    p = 2 * stdtr(df, -np.abs(t))
    if adjust == "tukey" and k > 2:
        bound = np.minimum(len(t) * p, 1)
        exact = np.minimum(_studentized_range(t, k, df), bound)
        return np.where(bound > _LEAST_RESOLVED, exact, bound)
    return _holm(p) if adjust == "holm" else p


def critical_value(alpha: float, k: int, df: np.ndarray | float, adjust: str) -> np.ndarray:
    """The half-width of each interval, in standard errors. Holm's test has Bonferroni's."""
    df, which = np.unique(df, return_inverse=True)
    # Tukey's value lies between the unadjusted one and Bonferroni's, and bisection finds it.
    low, high = (-stdtrit(df, alpha / pairs / 2) for pairs in (1, k * (k - 1) // 2))
    for _ in range(_HALVINGS if adjust == "tukey" and k > 2 else 0):
        middle = np.sqrt(low * high)
        short = _studentized_range(middle, k, df) > alpha
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low if adjust == "none" else high)[which]

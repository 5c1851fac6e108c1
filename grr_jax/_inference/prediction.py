"""Where a new observation will lie, by the residuals' own law. It runs on the host."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

_TAIL_ROWS = 5  # Past the last residual, the tail falls off exponentially as these do.
_POINTS, _ERRORS, _HALVINGS = 1000, 24, 20
_CHECKED_ROWS = 20_000
# The spread depends on X if a test at this level says so, and it is enough to matter: at this
# correlation of ranks, the scale changes by about a third over a column's range.
_FALSE_ALARMS, _NOTICEABLE = 0.01, 0.08


def new_quantiles(residuals: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Values below which a new residual falls with these probabilities, whatever their law.

    It is equally likely to fall in each of the n + 1 gaps between n others.
    """
    order = np.argsort(residuals)
    e, shares = residuals[order], weights[order] / weights.sum()
    n = 1 / (shares @ shares)
    places = (n * (np.cumsum(shares) - shares / 2) + 0.5) / (n + 1)
    k = min(_TAIL_ROWS, len(e) // 2)
    below, above = np.mean(e[k] - e[:k]), np.mean(e[-k:] - e[-k - 1])
    found = np.interp(levels, places, e)
    found -= below * np.log(np.maximum(places[0] / levels, 1))
    return found + above * np.log(np.maximum((1 - places[-1]) / (1 - levels), 1))


def observation_margins(
    residuals: np.ndarray, weights: np.ndarray, errors: np.ndarray, alpha: float
) -> np.ndarray:
    """The ends of an interval for a residual plus a normal error of each of these sizes."""
    tails = np.array([alpha / 2, 1 - alpha / 2])
    plain = new_quantiles(residuals, weights, tails)
    largest = np.max(errors, where=np.isfinite(errors), initial=0)
    if largest == 0 or plain[0] == plain[1]:
        return plain + errors[:, None] * ndtri(tails)
    # Levels are evenly spread as normal deviates, which reaches far into the tails.
    edges = ndtr(np.linspace(-1, 1, _POINTS + 1) * (2 - ndtri(alpha / 2)))
    masses = np.diff(np.r_[0, edges[1:-1], 1])
    law = new_quantiles(residuals, weights, (edges[1:] + edges[:-1]) / 2)
    unit = (plain[1] - plain[0]) / 8
    sizes = unit * np.sinh(np.linspace(0, np.arcsinh(largest / unit), _ERRORS + 1))[1:, None]
    reach = 2 * (plain[1] - plain[0] - ndtri(alpha / 4) * sizes)
    low, high = plain - reach, plain + reach
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        short = ndtr((middle[..., None] - law) / sizes[..., None]) @ masses < tails
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    ends, sizes = np.vstack([plain, (low + high) / 2]), np.append(0, sizes)
    margins = np.column_stack([np.interp(errors, sizes, end) for end in ends.T])
    return np.where(np.isinf(errors)[:, None], [-np.inf, np.inf], margins)


def _standard_ranks(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    return (ranks - ranks.mean()) / max(ranks.std(), 1e-9)


def spreading_column(columns: list[np.ndarray], residuals: np.ndarray, groups: Any) -> int | None:
    """The column with which the residuals' size most clearly changes, if any does."""
    rows = slice(None, None, 1 + len(residuals) // _CHECKED_ROWS)
    sizes = _standard_ranks(np.abs(residuals[rows] - np.median(residuals[rows])))
    n, tail = len(sizes), _FALSE_ALARMS / (4 * len(columns))

    def correlation(ranks: np.ndarray) -> float:
        """It is 0 unless it is beyond chance, which is larger where groups share their noise."""
        found, least = sizes @ ranks / n, -ndtri(tail) / np.sqrt(n)
        for codes in () if groups is None else groups[rows].T:
            sums = np.bincount(codes, sizes * ranks - found)
            least = max(least, -stdtrit(len(sums) - 1, tail) * np.linalg.norm(sums) / n)
        return abs(found) * (abs(found) > max(least, _NOTICEABLE))

    # A spread can grow toward one end of a column, or toward both.
    ranks = [_standard_ranks(column[rows]) for column in columns]
    found = [max(correlation(r), correlation(_standard_ranks(r**2))) for r in ranks]
    return int(np.argmax(found)) if max(found) > 0 else None

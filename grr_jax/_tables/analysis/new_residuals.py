"""Where a new observation will lie, by the residuals' own law. It runs on the host.

Held-out residuals go in, with the standard error s of the line at each new row. Out come the
alpha / 2 and 1 - alpha / 2 quantiles of (a new residual) + s * (a standard normal value).
"""

import numpy as np
from scipy.special import ndtr, ndtri

_TAIL_ROWS = 5  # Past the last residual, the tail falls off exponentially as these do.
_POINTS = 1000  # Of the discrete law that stands for the residuals'.
_ERRORS = 24  # Values of s at which the ends are found. Between them they are interpolated.
_HALVINGS = 20  # Of the search for each end.


def new_quantiles(residuals: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The quantiles of a new residual. Past the outermost rows, the tails are taken as exponential.

    It is equally likely to fall in each of the n + 1 gaps between n others.
    """
    order = np.argsort(residuals)
    e, shares = residuals[order], weights[order] / weights.sum()
    n = 1 / (shares @ shares)  # Kish's effective number of rows.
    places = (n * (np.cumsum(shares) - shares / 2) + 0.5) / (n + 1)  # i / (n + 1), unweighted.
    k = min(_TAIL_ROWS, len(e) // 2)
    lower_scale, upper_scale = np.mean(e[k] - e[:k]), np.mean(e[-k:] - e[-k - 1])
    found = np.interp(levels, places, e)
    found -= lower_scale * np.log(np.maximum(places[0] / levels, 1))
    return found + upper_scale * np.log(np.maximum((1 - places[-1]) / (1 - levels), 1))


def margins_with_error(
    residuals: np.ndarray, weights: np.ndarray, errors: np.ndarray, alpha: float
) -> np.ndarray:
    """The two ends of an interval for a residual plus a normal error, for each size in `errors`."""
    tails = np.array([alpha / 2, 1 - alpha / 2])
    plain = new_quantiles(residuals, weights, tails)
    largest = np.max(errors, where=np.isfinite(errors), initial=0)
    if largest == 0 or plain[0] == plain[1]:
        return plain + errors[:, None] * ndtri(tails)

    # The residuals' law, as masses at points. Its levels are evenly spread as normal deviates,
    # which reaches far into the tails.
    edges = ndtr(np.linspace(-1, 1, _POINTS + 1) * (2 - ndtri(alpha / 2)))
    masses = np.diff(np.r_[0, edges[1:-1], 1])
    points = new_quantiles(residuals, weights, (edges[1:] + edges[:-1]) / 2)

    # For sizes s that are spread evenly near 0 and geometrically further out, bisect for the x at
    # which the sum of mass * Phi((x - point) / s) equals each of the two tails.
    unit = (plain[1] - plain[0]) / 8
    sizes = unit * np.sinh(np.linspace(0, np.arcsinh(largest / unit), _ERRORS + 1))[1:, None]
    reach = 2 * (plain[1] - plain[0] - ndtri(alpha / 4) * sizes)
    low, high = plain - reach, plain + reach
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        short = ndtr((middle[..., None] - points) / sizes[..., None]) @ masses < tails
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    ends = np.vstack([plain, (low + high) / 2])
    margins = np.column_stack([np.interp(errors, np.append(0, sizes), end) for end in ends.T])
    return np.where(np.isinf(errors)[:, None], [-np.inf, np.inf], margins)

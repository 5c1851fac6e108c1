"""Whether a quantile meets a value that many rows share."""

import numpy as np

from grr_jax._fits.shared.result import Fit
from grr_jax.scores._classic import Quantile

_ATOM_SHARE, _ATOM_ROWS = 0.05, 5


def atom(y: np.ndarray, fitted: np.ndarray, fit: Fit) -> str | None:
    """Says so if the fitted quantile runs through, or past, a value that many rows share."""
    if not isinstance(fit.score, Quantile):
        return None
    level = float(fit.score.tau)
    values, counts = np.unique(y, return_counts=True)
    many = max(_ATOM_SHARE * len(y), _ATOM_ROWS)
    continuous = np.sum(counts[counts < many]) > np.sum(counts >= many) * many
    close = 1e-6 * (values[-1] - values[0])
    for value, count in zip(values[counts >= many], counts[counts >= many], strict=True):
        through = np.sum((y == value) & (np.abs(fitted - value) <= close)) >= many + len(fit.coef)
        holds = np.mean(y < value) <= level <= np.mean(y <= value)
        past = (
            np.sum(fitted < value)
            if value == values[0]
            else np.sum(fitted > value) * (value == values[-1])
        )
        stands_out = continuous and count > 3 * np.median(counts)
        if through or (stands_out and (holds or past >= many)):
            return (
                f"The response has an atom at the {level:g} quantile: {count / len(y):.0%} of the "
                f"rows are tied at {value:g}. Intervals assume a density there, and may not hold."
            )
    return None

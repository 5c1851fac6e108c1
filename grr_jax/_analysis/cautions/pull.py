"""How hard some rows pull on a fit's slopes, with no refit.

Without them, the other rows' sub-gradient at the fit is no longer zero. It is U = X'a, for their
centred columns X and the scores a of their residuals' ranks among themselves. Newton's step from
there is tau (X'X)^-1 U, so in classical standard errors slope j moves by about

    [(X'X)^-1 U]_j / sqrt([(X'X)^-1]_jj).

That is the score statistic of the fit's own slopes. Rows that have drawn the fit to themselves
cannot hide from it, since it reads only the others' residuals.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from grr_jax._support.tall import centred_gram

# Ranks are bounded, so the statistic levels off as the slopes move away. It measures a move only
# while the columns explain less than this share of the scores' variance.
_STILL_LINEAR = 0.1


def largest_pull(X: np.ndarray, residuals: np.ndarray, kept: np.ndarray) -> float:
    """The most that a slope of Wilcoxon's fit moves if only the `kept` rows are fitted.

    It is infinite where the statistic cannot tell.
    """
    weights, count = kept.astype(np.float64), int(kept.sum())
    rows = np.flatnonzero(kept)
    scores = np.zeros(len(X))
    scores[rows[np.argsort(residuals[rows])]] = 3**0.5 * np.linspace(-1, 1, count)
    gram = centred_gram(X, weights @ X / count, weights)
    try:
        inverse = cho_solve(cho_factor(gram), np.eye(len(gram)))
    except (LinAlgError, ValueError):
        return np.inf
    U = scores @ X
    step = inverse @ U
    if not 0 <= U @ step < _STILL_LINEAR * count:
        return np.inf
    return float(np.max(np.abs(step) / np.sqrt(np.diag(inverse))))

"""Finding the columns that a fit cannot use, so as to name them. It runs on the host.

X goes in, with the precision `eps` of the fit. Out come the columns that are constant, or whose
variance inflation factor 1 / (1 - R^2) is past what that precision allows. The limits are those of
`design.whiten`, with a margin of 4 that takes in whatever the compiled fit refuses.
"""

from collections.abc import Iterator

import numpy as np

from grr_jax._core.design import NEARLY_COLLINEAR, is_absorbed, max_inflation, varies


def _standardised(X: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns with mean 0 and variance 1, and which of them are constant."""
    origin = X.mean(axis=0, dtype=np.float64)
    X = X - origin
    size = np.maximum(np.maximum(X.max(axis=0), -X.min(axis=0)), np.finfo(float).tiny)
    X /= size
    mean = X.mean(axis=0)
    X -= mean
    variance = np.einsum("ij,ij->j", X, X) / len(X)
    with np.errstate(over="ignore"):
        constant = ~varies(variance / 4, mean, origin / size, eps)
    X /= np.sqrt(np.where(constant, 1, variance))
    return X, constant


def are_absorbed(within: np.ndarray, X: np.ndarray, eps: float) -> np.ndarray:
    """Which columns of X are spanned by absorbed factors that leave `within` of them."""
    return np.asarray(is_absorbed(within.var(axis=0) / 4, X.var(axis=0), X.mean(axis=0), 4 * eps))


def constant_columns(X: np.ndarray, eps: float) -> np.ndarray:
    """The indices of those that vary by no more than their rounding."""
    return np.flatnonzero(_standardised(X, eps)[1])


def redundant_columns(X: np.ndarray, eps: float) -> Iterator[tuple[int, np.ndarray]]:
    """Each column that earlier ones determine, with those columns: none for a constant one."""
    X, constant = _standardised(X, eps)
    correlation = X.T @ X / len(X)
    # The inverse Cholesky factor, built a column at a time.
    whitener, inflation = np.zeros_like(correlation), np.zeros(len(correlation))
    for j in range(len(correlation)):
        if constant[j]:
            yield j, np.zeros(0, int)
            continue
        explained = correlation[j, :j] @ whitener[:j, :j]
        slopes = whitener[:j, :j] @ explained  # Of column j on the earlier ones that were kept.
        unexplained = max(1 - explained @ explained, 1e-30)
        mix = np.append(-slopes, 1)
        if mix @ mix / unexplained > NEARLY_COLLINEAR * max_inflation(eps):
            unexplained = max(min(unexplained, np.mean((X[:, : j + 1] @ mix) ** 2)), 1e-30)
        column = mix / np.sqrt(unexplained)
        worst = max(np.max(inflation[: j + 1] + column**2), column @ column / 2)
        if worst > max_inflation(eps) / 4:
            yield j, np.flatnonzero(np.abs(slopes) > 1e-3 * np.abs(slopes).max())
        else:
            whitener[: j + 1, j] = column
            inflation[: j + 1] += column**2

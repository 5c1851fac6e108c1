"""Finding the columns that a fit cannot use. It runs on the host."""

from collections.abc import Iterator

import numpy as np

from grr_jax._linear.design import max_inflation, varies


def _standardised(X: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    origin = X.mean(axis=0, dtype=np.float64)
    X = X - origin
    size = np.maximum(np.maximum(X.max(axis=0), -X.min(axis=0)), np.finfo(float).tiny)
    X /= size
    mean = X.mean(axis=0)
    X -= mean
    variance = np.einsum("ij,ij->j", X, X) / len(X)
    # The margins of 4 here and below take in whatever the compiled fit refuses.
    with np.errstate(over="ignore"):
        constant = ~varies(variance / 4, mean, origin / size, eps)
    X /= np.sqrt(np.where(constant, 1, variance))
    return X, constant


def constant_columns(X: np.ndarray, eps: float) -> np.ndarray:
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
        slopes, left = whitener[:j, :j] @ explained, max(1 - explained @ explained, 1e-30)
        column = np.append(-slopes, 1) / np.sqrt(left)
        if (
            max(np.max(inflation[: j + 1] + column**2), column @ column / 2)
            > max_inflation(eps) / 4
        ):
            yield j, np.flatnonzero(np.abs(slopes) > 1e-3 * np.abs(slopes).max())
        else:
            whitener[: j + 1, j] = column
            inflation[: j + 1] += column**2

"""Least squares on several factors' dummies, which stay sparse. It runs on the host."""

import numpy as np
from scipy.sparse import csr_array, diags_array

_TOLERANCE = 1e-11


def dummies_of(codes: np.ndarray, sizes: np.ndarray) -> csr_array:
    """D, with the levels of one factor after those of another. `codes` has a column a factor."""
    n, k = codes.shape
    columns = codes + (np.cumsum(sizes) - sizes)
    return csr_array((np.ones(n * k), columns.ravel(), k * np.arange(n + 1)), (n, int(sum(sizes))))


def least_effects(D: csr_array, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A solution of D'WD effects = D'W values, by conjugate gradients."""
    from scipy.sparse.linalg import cg

    gram = D.T @ diags_array(weights) @ D
    right, scaling = D.T @ (weights * values), diags_array(1 / gram.diagonal())
    # It is measured against the values, since they may have no effects at all.
    enough = _TOLERANCE * np.linalg.norm(D.T @ np.abs(weights * values))
    return cg(gram, right, rtol=_TOLERANCE, atol=enough, M=scaling)[0]

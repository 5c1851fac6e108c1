"""Degrees of freedom under clustered errors. It runs on the host, in O(n p^2) time.

A clustered variance is a sum over groups, and a few of them may hold all that is known of a
coefficient. Its degrees of freedom are those of the chi-squared law with the same mean and variance
(Bell and McCaffrey), or for several contrasts of the Wishart law (Pustejovsky and Tipton). They
depend only on X and the groups, so those of least squares serve.

Let Z be an orthonormal basis of the intercept and columns, and Z_g'Z_g = V L V' for group g. For
contrasts B with B'B = I, put D_g = B'Z_g'Z_g B and T_g = V L (1 - L)^(-1/2) V'B. Then the degrees
of freedom are q (q + 1) over the sum of tr(W^2) + tr(W)^2, for W each D_g and each T_g'T_h with g
!= h.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

_CELLS_AT_ONCE = 1 << 20
# T is negligible for a group with less leverage than this, unless it is among so many of the most.
_LIGHT, _ALWAYS = 0.02, 256
_CROSSED, _CROSSED_CELLS = 128, 1024  # The most groups, and groups times contrasts, in T_g'T_h.
# The residuals show nothing of a direction in which one group has leverage 1. A contrast with more
# than this share of its variance in those has no clustered error.
_UNSEEN = 0.2


class Freedom:
    """The degrees of freedom of contrasts of the intercept and slopes, for one kind of group.

    Attributes:
        own: How many directions belong to one group alone, as its own dummy does.
    """

    def __init__(self, X: np.ndarray, weights: Any, codes: np.ndarray, alone: float) -> None:
        """A group is alone in a direction where its leverage is over `alone`."""
        self._X, self._codes, self._count = X, codes, int(codes.max()) + 1
        self._weights = np.ones(len(X)) if weights is None else weights / weights.max()
        self._mean, p = self._weights**2 @ X / np.sum(self._weights**2), X.shape[1] + 1
        gram = sum(block.T @ block for block in map(self._centred, self._blocks(p)))
        self._basis = solve_triangular(np.linalg.cholesky(gram), np.eye(p), lower=True).T

        leverage = self._sums(np.eye(p), together=True)[:, 0]
        heavy = np.argsort(-leverage)[: max(np.sum(leverage > _LIGHT), _ALWAYS)]
        rows = np.flatnonzero(np.isin(codes, heavy, kind="table"))
        rows = rows[np.argsort(codes[rows], kind="stable")]
        parts = [*map(self._spectrum, np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1))]
        shares, directions, owners = map(np.concatenate, zip(*parts, strict=True))
        own, self.own = shares > alone, int(np.sum(shares > alone))
        self._own = directions[own]
        self._shares, self._directions, self._owners = shares[~own], directions[~own], owners[~own]

    def _blocks(self, columns: int) -> Iterator[slice]:
        step = max(_CELLS_AT_ONCE // max(columns, self._X.shape[1]), 1)
        return (slice(start, start + step) for start in range(0, len(self._X), step))

    def _centred(self, rows: Any) -> np.ndarray:
        weights = self._weights[rows, None]
        return np.hstack([weights, weights * (self._X[rows] - self._mean)])

    def _sums(self, B: np.ndarray, together: bool = False) -> np.ndarray:
        """Each group's sum of the squares of Z @ B: by column, or of all `together`."""
        sums, B = np.zeros((self._count, 1 if together else B.shape[1])), self._basis @ B
        for rows in self._blocks(B.shape[1]):
            squares, codes = (self._centred(rows) @ B) ** 2, self._codes[rows]
            squares = squares.sum(axis=1, keepdims=True) if together else squares
            places = np.arange(len(codes) + 1)
            sums += (
                csr_array((np.ones(len(codes)), codes, places), (len(codes), self._count)).T
                @ squares
            )
        return sums

    def _spectrum(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        Z = self._centred(rows) @ self._basis
        if len(Z) > Z.shape[1]:
            shares, directions = np.linalg.eigh(Z.T @ Z)
        else:
            directions, roots, _ = np.linalg.svd(Z.T, full_matrices=False)
            shares = roots**2
        return np.maximum(shares, 0), directions.T, np.full(len(shares), self._codes[rows[0]])

    def _in_basis(self, R: np.ndarray) -> np.ndarray:
        return self._basis.T @ np.column_stack([R[:, 0], R[:, 1:] - R[:, :1] * self._mean]).T

    def _crossed(self, B: np.ndarray) -> float:
        """The terms of pairs of groups. Those of the largest T stand for the rest."""
        q, along = B.shape[1], self._directions @ B
        along *= (self._shares / np.sqrt(1 - self._shares))[:, None]
        present, places = np.unique(self._owners, return_inverse=True)
        sizes = np.bincount(places, np.sum(along**2, axis=1))
        top = np.argsort(-sizes)[: max(min(_CROSSED, _CROSSED_CELLS // q), 2)]
        shape, entries = (len(present), len(places)), (places, np.arange(len(places)))
        T = np.stack([csr_array((a, entries), shape)[top] @ self._directions for a in along.T], 1)
        flat = T.reshape(len(top) * q, -1)
        W = (flat @ flat.T).reshape(len(top), q, len(top), q)
        terms = np.einsum("gsht,gths->gh", W, W) + np.einsum("gshs->gh", W) ** 2
        every, these = (np.sum(s) ** 2 - np.sum(s**2) for s in (sizes, sizes[top]))
        return (terms.sum() - np.trace(terms)) * (every / these if these > 0 else 1)

    def each(self, R: np.ndarray) -> np.ndarray:
        """Those of each row of R alone; NaN for one that rests on a single group."""
        B, df = self._in_basis(R), np.full(len(R), np.nan)
        B /= np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
        unseen = self._own @ B
        B -= self._own.T @ unseen
        seen = np.flatnonzero((np.sum(unseen**2, axis=0) <= _UNSEEN) & B.any(axis=0))
        step = max(8 * _CELLS_AT_ONCE // self._count, 1)
        for some in (seen[start : start + step] for start in range(0, len(seen), step)):
            units = B[:, some] / np.linalg.norm(B[:, some], axis=0)
            crossed = np.array([self._crossed(unit[:, None]) for unit in units.T])
            df[some] = 2 / (2 * np.sum(self._sums(units) ** 2, axis=0) + crossed)
        return np.clip(df, 1, self._count - 1)

    def together(self, R: np.ndarray) -> float:
        """Those of all the rows of R at once; NaN if some mix of them rests on a single group."""
        B, q = np.linalg.qr(self._in_basis(R))[0], len(R)
        if self.own and np.linalg.norm(self._own @ B, 2) ** 2 > _UNSEEN:
            return np.nan
        B = np.linalg.qr(B - self._own.T @ (self._own @ B))[0]
        traces = self._sums(B, together=True)[:, 0]
        squares = traces**2  # For a light group this bound on tr(D^2) is close enough.
        roots = np.sqrt(self._shares)[:, None] * (self._directions @ B)
        edges = np.flatnonzero(np.diff(self._owners, prepend=-1, append=-1))
        for first, last in itertools.pairwise(edges):
            squares[self._owners[first]] = np.sum((roots[first:last] @ roots[first:last].T) ** 2)
        found = q * (q + 1) / (np.sum(traces**2 + squares) + self._crossed(B))
        return float(np.clip(found, 1, self._count - 1))

"""Degrees of freedom under clustered errors. It runs on the host, in O(n p^2) time.

X, the groups and some contrasts of the parameters go in. A clustered variance is a sum over groups,
and a few of them may hold all that is known of a contrast. Its degrees of freedom are those of the
chi-squared law with the same mean and variance (Bell and McCaffrey), or for several contrasts of
the Wishart law (Pustejovsky and Tipton). They depend only on X and the groups, so those of least
squares serve.

Let Q be an orthonormal basis of the intercept and columns, and Q_g'Q_g = V L V' for group g. The
eigenvalues L are the group's leverages. For q contrasts B with B'B = I, put

    D_g = B'Q_g'Q_g B,        T_g = V L (1 - L)^(-1/2) V'B.

Then the degrees of freedom are q (q + 1) over the sum of tr(W^2) + tr(W)^2, where W runs through
each D_g, and each T_g'T_h with g != h.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

_CELLS_AT_ONCE = 1 << 20
# T is negligible for a group with less leverage than this, unless it is among this many of the
# most.
_LIGHT, _ALWAYS = 0.02, 256
_CROSSED, _CROSSED_CELLS = 128, 1024  # The most groups, and groups times contrasts, in T_g'T_h.
# The leverage at which a group alone determines a direction. Beside a second absorbed factor, such
# as the year, even the only treated unit's is under 1: the other groups estimate those effects.
_ALONE, _ALONE_BESIDE_EFFECTS = 1 - 1e-6, 0.8
# The residuals show nothing of such a direction. A contrast with more than this share of its
# variance in those has no clustered error.
_UNSEEN = 0.2


class _Spectra(NamedTuple):
    """The eigenvalues and eigenvectors of several groups' Q_g'Q_g, a row each, group by group."""

    leverages: np.ndarray
    directions: np.ndarray
    groups: np.ndarray


class _OneWayFreedom:
    """The degrees of freedom for one kind of group.

    Attributes:
        lone_directions: Those that one group alone determines, as it does its own dummy's slope.
    """

    def __init__(
        self, X: np.ndarray, weights: np.ndarray | None, codes: np.ndarray, alone: float
    ) -> None:
        """A group is alone in a direction where its leverage is over `alone`."""
        self._X = X
        self._codes = codes
        self._n_groups = int(codes.max()) + 1
        self._weights = np.ones(len(X)) if weights is None else weights / weights.max()
        self._mean = self._weights**2 @ X / np.sum(self._weights**2)
        size = X.shape[1] + 1
        gram = sum(block.T @ block for block in map(self._centred, self._blocks(size)))
        self._to_Q = solve_triangular(np.linalg.cholesky(gram), np.eye(size), lower=True).T

        spectra = self._spectra_of_heavy_groups()
        is_lone = spectra.leverages > alone
        self.lone_directions = spectra.directions[is_lone]
        self._spectra = _Spectra(*(part[~is_lone] for part in spectra))

    def _blocks(self, columns: int) -> Iterator[slice]:
        """The rows, in blocks that are small enough to hold with this many columns."""
        step = max(_CELLS_AT_ONCE // max(columns, self._X.shape[1]), 1)
        return (slice(start, start + step) for start in range(0, len(self._X), step))

    def _centred(self, rows: np.ndarray | slice) -> np.ndarray:
        """Those rows of (1, X - mean), each times its weight."""
        weights = self._weights[rows, None]
        return np.hstack([weights, weights * (self._X[rows] - self._mean)])

    def _diagonals(self, B: np.ndarray, traces: bool = False) -> np.ndarray:
        """The diagonal of each group's D_g, a row each; or with `traces`, only its sum."""
        sums = np.zeros((self._n_groups, 1 if traces else B.shape[1]))
        on_columns = self._to_Q @ B
        for rows in self._blocks(B.shape[1]):
            squares = (self._centred(rows) @ on_columns) ** 2
            codes = self._codes[rows]
            ones, starts = np.ones(len(codes)), np.arange(len(codes) + 1)
            membership = csr_array((ones, codes, starts), (len(codes), self._n_groups))
            sums += membership.T @ (squares.sum(axis=1, keepdims=True) if traces else squares)
        return sums

    def _spectrum(self, rows: np.ndarray) -> _Spectra:
        """That of the one group which has these rows."""
        Q = self._centred(rows) @ self._to_Q
        if len(Q) > Q.shape[1]:
            leverages, directions = np.linalg.eigh(Q.T @ Q)
        else:
            directions, roots, _ = np.linalg.svd(Q.T, full_matrices=False)
            leverages = roots**2
        group = np.full(len(leverages), self._codes[rows[0]])
        return _Spectra(np.maximum(leverages, 0), directions.T, group)

    def _spectra_of_heavy_groups(self) -> _Spectra:
        leverage = self._diagonals(np.eye(len(self._to_Q)), traces=True)[:, 0]
        heavy = np.argsort(-leverage)[: max(np.sum(leverage > _LIGHT), _ALWAYS)]
        rows = np.flatnonzero(np.isin(self._codes, heavy, kind="table"))
        rows = rows[np.argsort(self._codes[rows], kind="stable")]
        by_group = np.split(rows, np.flatnonzero(np.diff(self._codes[rows])) + 1)
        return _Spectra(*map(np.concatenate, zip(*map(self._spectrum, by_group), strict=True)))

    def _in_basis(self, R: np.ndarray) -> np.ndarray:
        """Turns rows of contrasts of (intercept, slopes) into columns of contrasts of Q's."""
        return self._to_Q.T @ np.column_stack([R[:, 0], R[:, 1:] - R[:, :1] * self._mean]).T

    def _cross_terms(self, B: np.ndarray) -> float:
        """The sum of tr(W^2) + tr(W)^2 over W = T_g'T_h. The largest T stand for the rest."""
        leverages, directions, groups = self._spectra
        q = B.shape[1]
        loadings = directions @ B * (leverages / np.sqrt(1 - leverages))[:, None]
        present, group_of = np.unique(groups, return_inverse=True)
        sizes = np.bincount(group_of, np.sum(loadings**2, axis=1))  # |T_g|^2.
        largest = np.argsort(-sizes)[: max(min(_CROSSED, _CROSSED_CELLS // q), 2)]

        def of_contrast(loading: np.ndarray) -> np.ndarray:
            """One contrast's column of T_g, with a row for each of the largest groups."""
            entries = group_of, np.arange(len(groups))
            return csr_array((loading, entries), (len(present), len(groups)))[largest] @ directions

        T = np.stack([*map(of_contrast, loadings.T)], axis=1).reshape(len(largest) * q, -1)
        W = (T @ T.T).reshape(len(largest), q, len(largest), q)
        terms = np.einsum("gsht,gths->gh", W, W) + np.einsum("gshs->gh", W) ** 2
        # The sum is scaled up by the pairs' share of the sum of |T_g|^2 |T_h|^2.
        of_all, of_largest = (np.sum(s) ** 2 - np.sum(s**2) for s in (sizes, sizes[largest]))
        return (terms.sum() - np.trace(terms)) * (of_all / of_largest if of_largest > 0 else 1)

    def each(self, R: np.ndarray) -> np.ndarray:
        B = self._in_basis(R)
        B /= np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
        unseen = self.lone_directions @ B
        B -= self.lone_directions.T @ unseen
        seen = np.flatnonzero((np.sum(unseen**2, axis=0) <= _UNSEEN) & B.any(axis=0))
        df = np.full(len(R), np.nan)
        step = max(8 * _CELLS_AT_ONCE // self._n_groups, 1)
        for some in (seen[start : start + step] for start in range(0, len(seen), step)):
            units = B[:, some] / np.linalg.norm(B[:, some], axis=0)
            crossed = np.array([self._cross_terms(unit[:, None]) for unit in units.T])
            df[some] = 2 / (2 * np.sum(self._diagonals(units) ** 2, axis=0) + crossed)
        return np.clip(df, 1, self._n_groups - 1)

    def together(self, R: np.ndarray) -> float:
        B, lone = np.linalg.qr(self._in_basis(R))[0], self.lone_directions
        if len(lone) and np.linalg.norm(lone @ B, 2) ** 2 > _UNSEEN:
            return np.nan
        B = np.linalg.qr(B - lone.T @ (lone @ B))[0]
        traces = self._diagonals(B, traces=True)[:, 0]
        traces_of_squares = traces**2  # For a light group this bound on tr(D^2) is close enough.
        leverages, directions, groups = self._spectra
        roots = np.sqrt(leverages)[:, None] * (
            directions @ B
        )  # A group's rows have D as their Gram.
        for first, last in itertools.pairwise(
            np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
        ):
            traces_of_squares[groups[first]] = np.sum(
                (roots[first:last] @ roots[first:last].T) ** 2
            )
        q = len(R)
        df = q * (q + 1) / (np.sum(traces**2 + traces_of_squares) + self._cross_terms(B))
        return float(np.clip(df, 1, self._n_groups - 1))


class DegreesOfFreedom:
    """Those of contrasts R @ (intercept, slopes). Under two kinds of group they are the fewer.

    Attributes:
        n_groups: The number of groups, of the kind that has fewer.
        n_dummies: How many directions one group alone determines, as it does its own dummy's.
    """

    def __init__(
        self,
        X: np.ndarray,
        weights: np.ndarray | None,
        codes: Sequence[np.ndarray],
        n_factors: int = 0,
    ) -> None:
        """`codes` holds each kind's. X is less the effects of its `n_factors` absorbed factors."""
        alone = _ALONE_BESIDE_EFFECTS if n_factors > 1 else _ALONE
        self._kinds = [_OneWayFreedom(X, weights, kind, alone) for kind in codes]
        self.n_groups = min(int(kind.max()) + 1 for kind in codes)
        self.n_dummies = max(len(kind.lone_directions) for kind in self._kinds)

    def each(self, R: np.ndarray) -> np.ndarray:
        """Those of each row of R alone; NaN for one that rests on a single group."""
        return np.min([kind.each(R) for kind in self._kinds], axis=0)

    def together(self, R: np.ndarray) -> float:
        """Those of all the rows of R at once; NaN if some mix of them rests on a single group."""
        return float(np.min([kind.together(R) for kind in self._kinds]))

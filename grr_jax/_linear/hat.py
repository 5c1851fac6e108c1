"""The hat matrix of weighted least squares, a group of rows at a time. It runs on the host.

X, weights, absorbed factors and one kind of group go in. Let the columns U span the intercept, X
and the factors' dummies, with U'WU = I. Then the hat matrix is U U'W. A group's leverages are the
eigenvalues of its own rows' part of U'WU, and one of 1 is a direction that the group alone
determines.

A factor that is nested in the groups adds only such directions, so it is left out of U.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from grr_jax._linear.dummies import SweptDummies, indicators, inverse_root, is_nested, n_levels

_CELLS_AT_ONCE = 1 << 18
LIGHT = 0.02  # A group with less leverage than this has residuals that are nearly its noise.
# Dummies join U at a cost of rows times their number squared. The first cost is always paid, and
# the second if some group is not light. If all are, every contrast has many degrees of freedom.
_CHEAP, _AFFORDABLE = 1e8, 4e9
# The leverage at which a group alone determines a direction. Where dummies had to be left out of U,
# so was their share of that leverage.
_ALONE, _ALONE_WITHOUT_DUMMIES = 1 - 1e-6, 0.8

Rows = np.ndarray | slice


class Sample(NamedTuple):
    """The rows in use.

    Attributes:
        X: The columns, less what any absorbed factors explain of them.
        weights: None, or each row's.
        factors: The codes of each absorbed factor.
    """

    X: np.ndarray
    weights: np.ndarray | None = None
    factors: Sequence[np.ndarray] = ()


class HatMatrix:
    """U = columns @ to_basis, for the columns (1, X - mean, dummies).

    Attributes:
        groups: Each row's, or None if each row is a group of one.
        weights: Of mean 1.
        leverage: The sum of each group's leverages.
        lone_directions: Orthonormal rows: the mixes of U that one group alone determines.
    """

    def __init__(self, sample: Sample, groups: np.ndarray | None) -> None:
        n = len(sample.X)
        self._X = sample.X
        self.n_groups = n if groups is None else n_levels(groups)
        self.groups = None if self.n_groups == n else groups
        relative = np.ones(n) if sample.weights is None else sample.weights / sample.weights.max()
        self.weights = relative / relative.mean()
        self.is_weighted = bool(relative.min() < 1)
        self._mean = self.weights @ sample.X / n

        by_size = sorted(sample.factors, key=n_levels, reverse=True)
        nested = [self.groups is not None and is_nested(own, self.groups) for own in by_size]
        self._swept = by_size[nested.index(True)] if any(nested) else np.zeros(n, np.int32)
        crossed = [own for own, inside in zip(by_size, nested, strict=True) if not inside]
        cost = n * sum(map(n_levels, crossed)) ** 2

        heavy_on_average = (sample.X.shape[1] + 1) / self.n_groups > LIGHT
        at_once = cost <= (_AFFORDABLE if heavy_on_average else _CHEAP)
        self._set_basis(crossed if at_once else [])
        if not at_once and cost <= _AFFORDABLE and self.leverage.max() > LIGHT:
            self._set_basis(crossed)
        alone = _ALONE_WITHOUT_DUMMIES if cost > _AFFORDABLE else _ALONE
        self.lone_directions = self._directions_past(alone)

    def _set_basis(self, factors: Sequence[np.ndarray]) -> None:
        """Finds U, with the dummies of these factors; and the groups' leverage."""
        self._factors = factors
        self._dummies = SweptDummies(self._swept, factors, self.weights) if factors else None
        gram, k = self.gram(self.weights), self._X.shape[1] + 1
        basis = np.zeros((len(gram), k))
        basis[:k] = solve_triangular(np.linalg.cholesky(gram[:k, :k]), np.eye(k), lower=True).T
        if self._dummies is not None:  # What X leaves of them, of which some mixes are redundant.
            left = np.eye(len(gram))[:, k:] - basis @ basis.T @ gram[:, k:]
            root = inverse_root(left.T @ gram @ left, self._dummies.totals)
            basis = np.hstack([basis, left @ root])
        self.to_basis = basis
        self.leverage = self.sums_of_squares(basis, self.weights, by_column=False)[:, 0]

    def columns(self, rows: Rows) -> np.ndarray:
        """Those rows of (1, X - mean, dummies)."""
        X = self._X[rows]
        columns = np.ones((len(X), X.shape[1] + 1))
        np.subtract(X, self._mean, out=columns[:, 1:])
        if self._dummies is None:
            return columns
        dummies = self._dummies.dense_at(self._swept[rows], [own[rows] for own in self._factors])
        return np.hstack([columns, dummies])

    def blocks(self, width: int = 0) -> Iterator[slice]:
        """The rows, in blocks that are small enough to hold with `width` columns more."""
        width += self._X.shape[1] + 1 + (0 if self._dummies is None else len(self._dummies.totals))
        step = max(_CELLS_AT_ONCE // width, width)
        return (slice(start, start + step) for start in range(0, len(self._X), step))

    def gram(self, factors: np.ndarray) -> np.ndarray:
        """The sum over the rows of factor * (the columns' products)."""
        scaled = (np.sqrt(factors[rows, None]) * self.columns(rows) for rows in self.blocks())
        return np.asarray(sum(block.T @ block for block in scaled))

    def sums_of_squares(
        self, mixes: np.ndarray, factors: np.ndarray, by_column: bool = True
    ) -> np.ndarray:
        """Each group's sum of factor * (columns @ mixes)^2: for each mix, or over them all."""
        sums = np.zeros((self.n_groups, mixes.shape[1] if by_column else 1))
        for rows in self.blocks(mixes.shape[1]):
            values = self.columns(rows) @ mixes
            squares = values**2 if by_column else np.einsum("ij,ij->i", values, values)[:, None]
            squares *= factors[rows, None]
            if self.groups is None:
                sums[rows] = squares
            elif not by_column or mixes.shape[1] == 1:
                np.add.at(sums[:, 0], self.groups[rows], squares[:, 0])
            else:
                present, codes = np.unique(self.groups[rows], return_inverse=True)
                sums[present] += indicators(codes, len(present)).T @ squares
        return sums

    def rows_of(self, groups: np.ndarray) -> list[np.ndarray]:
        """The rows of each of these groups, which are in order."""
        if self.groups is None or not len(groups):
            return list(groups[:, None])
        rows = np.flatnonzero(np.isin(self.groups, groups, kind="table"))
        rows = rows[np.argsort(self.groups[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(self.groups[rows])) + 1)

    def _directions_past(self, leverage: float) -> np.ndarray:
        """Those in which a single group has more than this leverage."""
        found = [np.zeros((0, self.to_basis.shape[1]))]
        for rows in self.rows_of(np.flatnonzero(self.leverage > leverage)):
            U = condensed(np.sqrt(self.weights[rows, None]) * self.columns(rows) @ self.to_basis)
            _, roots, directions = np.linalg.svd(U, full_matrices=False)
            found.append(directions[roots**2 > leverage])
        return np.linalg.qr(np.vstack(found).T)[0].T

    def in_basis(self, R: np.ndarray) -> np.ndarray:
        """Turns rows of contrasts of (intercept, slopes) into columns of contrasts of U's."""
        about_mean = np.column_stack([R[:, 0], R[:, 1:] - R[:, :1] * self._mean])
        return self.to_basis[: R.shape[1]].T @ about_mean.T


def condensed(rows: np.ndarray) -> np.ndarray:
    """A matrix with the same products of columns, and no more rows than columns."""
    if len(rows) <= rows.shape[1]:
        return rows
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T

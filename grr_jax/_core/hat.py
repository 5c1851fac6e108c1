"""The hat matrix of weighted least squares, a group of rows at a time. It runs on the host.

A fit's whitened design and one kind of group go in. Let the columns U span the constant, Z and the
absorbed factors' dummies, with U'WU = I. Then the hat matrix is U U'W. A group's leverages are the
eigenvalues of its own rows' part of U'WU, and one of 1 is a direction that the group alone
determines.

A factor that is nested in the groups adds only such directions, so it is left out of U. The hat
matrix of several factors is that of one, whose entries are 1 / (a level's weight), plus that of
what it leaves of the others' dummies. So a panel may have any number of units.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from grr_jax._core.design import Design, moments
from grr_jax._support import blocks
from grr_jax._support.blocks import row_blocks

Codes = Sequence[np.ndarray] | np.ndarray  # Those of several factors, one after another.

_NULL = 1e-9  # A mix of dummies with less than this share of its squares left is redundant.
_MOST_LEVELS = 2000  # Beside those of the largest factor, for which leverage is exact.

LIGHT = 0.02  # A group with less leverage than this has residuals that are nearly its noise.
_ALWAYS = 256  # This many groups of the most leverage count as heavy, even if they are light.
# The most dummies that join U, and the most that the heavy rows times their number squared may be.
_MOST_DUMMIES, _MOST_WORK = 300, 4e9
# The leverage at which a group alone determines a direction. Where dummies had to be left out of U,
# so was their share of that leverage.
_ALONE, _ALONE_WITHOUT_DUMMIES = 1 - 1e-6, 0.8


def n_levels(codes: np.ndarray) -> int:
    return int(codes.max()) + 1


def dummies_of(codes: Codes, sizes: Sequence[int]) -> csr_array:
    """The factors' dummies, with the `sizes` levels of one factor after those of another."""
    columns = np.column_stack(list(codes)) + (np.cumsum(sizes) - sizes)
    starts = len(sizes) * np.arange(len(columns) + 1)
    return csr_array((np.ones(columns.size), columns.ravel(), starts), (len(columns), sum(sizes)))


def are_nested(codes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each level, whether it lies within one group."""
    group_of_level = np.zeros(n_levels(codes), groups.dtype)
    group_of_level[codes] = groups
    return np.bincount(codes, groups != group_of_level[codes]) == 0


def inverse_root(gram: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """A matrix R with R' gram R = I, and a column for each direction that is not redundant.

    `squares` holds each column's sum of squares before anything was taken out of it.
    """
    scales = 1 / np.sqrt(squares)
    values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    return scales[:, None] * vectors[:, values > _NULL] / np.sqrt(values[values > _NULL])


class SweptDummies:
    """D less its weighted means within the levels of `swept`, for the dummies D of the `others`.

    Attributes:
        totals: The weight of each of D's levels.
    """

    def __init__(self, swept: np.ndarray, others: Codes, weights: np.ndarray) -> None:
        self._sizes, self._swept = [n_levels(codes) for codes in others], swept
        self._D, self._S = dummies_of(others, self._sizes), dummies_of([swept], [n_levels(swept)])
        self.totals, sums = weights @ self._D, self._S.T @ diags_array(weights) @ self._D
        self._means = csr_array(diags_array(1 / np.bincount(swept, weights)) @ sums)

    def at(self, swept: np.ndarray, others: Codes) -> csr_array:
        """The rows that have these codes, whether or not they were among the data."""
        return dummies_of(others, self._sizes) - self._means[swept]

    def times(self, mixes: np.ndarray) -> Callable[[np.ndarray | slice], np.ndarray]:
        """A function that gives any of the data's rows of this matrix @ mixes."""
        columns, of_swept = self._D.indices.reshape(len(self._swept), -1), self._means @ mixes
        return lambda rows: sum(mixes[own] for own in columns[rows].T) - of_swept[self._swept[rows]]

    def correlate(self, values: np.ndarray) -> np.ndarray:
        """values @ this matrix, for a value in each row."""
        return values @ self._D - np.bincount(self._swept, values) @ self._means

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The products of the columns over the data, under any weights."""
        weighted, means = diags_array(weights) @ self._D, self._means
        cross = (self._S.T @ weighted).T @ means
        of_means = means.T @ diags_array(np.bincount(self._swept, weights)) @ means
        return (self._D.T @ weighted - cross - cross.T + of_means).toarray()


class EffectsLeverage:
    """d' (D'WD)^- d - 1 / n, for the dummies d of any row: its effects' variance over the noise's.

    Attributes:
        totals: For each factor, its levels' weights.
        is_exact: Whether the levels were few enough. If not, the factors are taken to be balanced.
    """

    def __init__(self, codes: np.ndarray, weights: np.ndarray) -> None:
        """`codes` has a column for each factor, and the weights have mean 1."""
        self._n = len(codes)
        self.totals = [np.bincount(column, weights) for column in codes.T]
        self._swept, *self._others = np.argsort([-len(own) for own in self.totals])
        size = sum(len(self.totals[k]) for k in self._others)
        self.is_exact = size <= _MOST_LEVELS
        if self.is_exact and size:
            self._dummies = SweptDummies(codes[:, self._swept], codes.T[self._others], weights)
            self._root = inverse_root(self._dummies.gram(weights), self._dummies.totals)

    def if_balanced(self, codes: np.ndarray) -> np.ndarray:
        """The sum over the factors of 1 / (the level's weight) - 1 / n."""
        pairs = zip(self.totals, codes.T, strict=True)
        return np.sum([1 / totals[column] - 1 / self._n for totals, column in pairs], axis=0)

    def at(self, codes: np.ndarray) -> np.ndarray:
        """That of rows with these codes."""
        if not self.is_exact or not self._others:
            return self.if_balanced(codes)

        def of_others(codes: np.ndarray) -> np.ndarray:
            left = self._dummies.at(codes[:, self._swept], codes.T[self._others]) @ self._root
            return np.vecdot(left, left)

        of_swept = 1 / self.totals[self._swept][codes[:, self._swept]] - 1 / self._n
        return of_swept + blocks.by_row(of_others, codes)


class HatMatrix:
    """U = columns @ to_basis, for the columns (1, Z, dummies). All of Z's rows must be in use.

    Attributes:
        groups: Each row's, or None if each row is a group of one.
        weights: Of mean 1.
        heavy: The groups of most leverage in (1, Z), in order. Only they can weigh on a contrast.
        heavy_rows: Each one's rows.
        lacks_dummies: Whether the factors that cross the groups had too many levels to join U.
    """

    def __init__(self, Z: Design, groups: np.ndarray | None, leverage: np.ndarray) -> None:
        """`leverage` is each group's in (1, Z)."""
        self._Z, self.weights = Z, np.asarray(Z.row_weights, np.float64)
        self.is_weighted = bool(np.ptp(self.weights) > 0)
        self.groups, self.n_groups = groups, len(leverage)
        count = min(max(int(np.sum(leverage > LIGHT)), _ALWAYS), self.n_groups)
        self.heavy = np.sort(np.argpartition(-leverage, count - 1)[:count])
        self.heavy_rows = self._rows_of(self.heavy)

        labels = () if Z.effects is None else Z.effects.factors.labels
        factors = sorted((np.asarray(own.codes) for own in labels), key=n_levels, reverse=True)
        nested = [groups is not None and bool(are_nested(own, groups).all()) for own in factors]
        swept = factors[nested.index(True)] if any(nested) else np.zeros(len(Z.used), np.int32)
        crossed = [own for own, inside in zip(factors, nested, strict=True) if not inside]
        size, n_heavy = sum(map(n_levels, crossed)), sum(map(len, self.heavy_rows))
        self.lacks_dummies = size > _MOST_DUMMIES or n_heavy * size**2 > _MOST_WORK
        has_dummies = crossed and not self.lacks_dummies
        self._dummies = SweptDummies(swept, crossed, self.weights) if has_dummies else None
        self.to_basis = self._basis()

    def _basis(self) -> np.ndarray:
        """Z is white, and orthogonal to the dummies, only to a tolerance that would blur a 1."""
        gram, k = self.gram(self.weights), len(self._Z.mean) + 1
        own = np.flatnonzero(np.append(True, self._Z.fitted))
        basis = np.zeros((len(gram), len(own)))
        basis[own] = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(own, own)]).T)
        if self._dummies is None:
            return basis
        left = np.eye(len(gram))[:, k:] - basis @ basis.T @ gram[:, k:]
        return np.hstack([basis, left @ inverse_root(left.T @ gram @ left, self._dummies.totals)])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The sum over the rows of weight * (the columns' products)."""
        Z, total = self._Z, weights.sum()
        mean, covariance = moments(
            np.asarray(Z.values), weights * (len(weights) / total), np.asarray(Z.used)
        )
        offset = np.append(1, (mean - Z.mean) @ Z.whitener)
        gram = total * (
            np.pad(Z.whitener.T @ covariance @ Z.whitener, (1, 0)) + np.outer(offset, offset)
        )
        if self._dummies is None:
            return gram
        of_constant = self._dummies.correlate(weights)
        of_X = np.array([self._dummies.correlate(weights * own) for own in Z.values.T])
        of_Z = Z.whitener.T @ (of_X.reshape(-1, len(of_constant)) - np.outer(Z.mean, of_constant))
        cross = np.vstack([of_constant, of_Z])
        return np.block([[gram, cross], [cross.T, self._dummies.gram(weights)]])

    def mixed_rows(self, mixes: np.ndarray) -> Callable[[np.ndarray | slice], np.ndarray]:
        """A function that gives any rows of columns @ mixes."""
        Z, k = self._Z, len(self._Z.mean) + 1
        of_X = np.asarray(Z.whitener @ mixes[1:k])
        of_constant = mixes[0] - Z.mean @ of_X
        if self._dummies is None:
            return lambda rows: Z.values[rows] @ of_X + of_constant
        of_dummies = self._dummies.times(mixes[k:])
        return lambda rows: Z.values[rows] @ of_X + of_constant + of_dummies(rows)

    def squares(self, mixes: np.ndarray) -> Iterator[np.ndarray]:
        """Each group's sum of (weight * columns @ mix)^2, for some of the groups at a time."""
        mixed, parts = self.mixed_rows(mixes), row_blocks(len(self.weights))
        by_row = ((mixed(rows) * self.weights[rows, None]) ** 2 for rows in parts)
        if self.groups is None:
            yield from by_row
            return
        sums = np.zeros((mixes.shape[1], self.n_groups))
        for rows, block in zip(parts, by_row, strict=True):
            for totals, squares in zip(sums, block.T, strict=True):
                np.add.at(totals, self.groups[rows], squares)
        yield sums.T

    def _rows_of(self, groups: np.ndarray) -> list[np.ndarray]:
        if self.groups is None:
            return list(groups[:, None])
        rows = np.flatnonzero(np.isin(self.groups, groups, kind="table"))
        rows = rows[np.argsort(self.groups[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(self.groups[rows])) + 1)

    def lone_directions(self) -> np.ndarray:
        """Orthonormal rows: the mixes of U that one of the heavy groups alone determines."""
        least = _ALONE_WITHOUT_DUMMIES if self.lacks_dummies else _ALONE
        rows = np.concatenate(self.heavy_rows)
        rows_of_U, found = self.mixed_rows(self.to_basis), [self.to_basis[:0]]
        squares = blocks.by_row(lambda rows: np.sum(rows_of_U(rows) ** 2, axis=1), rows)
        starts = np.cumsum([0, *map(len, self.heavy_rows[:-1])])
        for g in np.flatnonzero(np.add.reduceat(self.weights[rows] * squares, starts) > least):
            own = self.heavy_rows[g]
            U = condensed(np.sqrt(self.weights[own, None]) * rows_of_U(own))
            _, roots, directions = np.linalg.svd(U, full_matrices=False)
            found.append(directions[roots**2 > least])
        return np.linalg.qr(np.vstack(found).T)[0].T


def condensed(rows: np.ndarray) -> np.ndarray:
    """A matrix with the same products of columns, and no more rows than columns."""
    if len(rows) <= rows.shape[1]:
        return rows
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T

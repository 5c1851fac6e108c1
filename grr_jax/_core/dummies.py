"""The dummies of a few factors, less their means within one more factor. It runs on the host.

Codes and weights go in. The hat matrix of all the factors is that of the one which is swept out,
whose entries are 1 / (a level's weight), plus that of what it leaves of the others' dummies. So
only the others' levels cost anything, and a panel may have any number of units.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from grr_jax._support import blocks

Codes = Sequence[np.ndarray] | np.ndarray  # Those of several factors, one after another.

_NULL = 1e-9  # A mix of dummies with less than this share of its squares left is redundant.
_MOST_LEVELS = 2000  # Beside those of the largest factor, for which leverage is exact.


def n_levels(codes: np.ndarray) -> int:
    return int(codes.max()) + 1


def dummies_of(codes: Codes, sizes: Sequence[int]) -> csr_array:
    """The factors' dummies, with the `sizes` levels of one factor after those of another."""
    columns = np.column_stack(list(codes)) + (np.cumsum(sizes) - sizes)
    starts = len(sizes) * np.arange(len(columns) + 1)
    return csr_array((np.ones(columns.size), columns.ravel(), starts), (len(columns), sum(sizes)))


def is_nested(codes: np.ndarray, groups: np.ndarray) -> bool:
    """Whether each level lies within one group."""
    group_of_level = np.zeros(n_levels(codes), groups.dtype)
    group_of_level[codes] = groups
    return bool(np.array_equal(group_of_level[codes], groups))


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

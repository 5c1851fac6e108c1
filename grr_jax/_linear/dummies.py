"""The dummies of a few factors, less their means within one more factor. It runs on the host.

Codes and weights go in. The hat matrix of all the factors is that of the one which is swept out,
whose entries are 1 / (a level's weight), plus that of what it leaves of the others' dummies. So
only the others' levels cost anything, and a panel may have any number of units.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, hstack

Codes = Sequence[np.ndarray] | np.ndarray  # Those of several factors, one after another.

_NULL = 1e-9  # A mix of dummies with less than this share of its squares left is redundant.
# Beside the largest factor: the most levels, and rows times levels, for which leverage is exact.
_MOST_LEVELS, _MOST_CELLS = 2000, 2e8
_ROWS_AT_ONCE = 4096


def n_levels(codes: np.ndarray) -> int:
    return int(codes.max()) + 1


def indicators(codes: np.ndarray, size: int) -> csr_array:
    """The dummies of one factor, with a column for each of `size` levels."""
    return csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), size))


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
        self._sizes = [n_levels(codes) for codes in others]
        self._swept, self._weights = swept.astype(np.intp), weights
        starts = np.cumsum(self._sizes) - self._sizes
        self._columns = [start + codes for start, codes in zip(starts, others, strict=True)]
        self.totals = np.concatenate([np.bincount(codes, weights) for codes in others])
        self._sums = self._cross_table([swept], n_levels(swept), weights)
        self._means = csr_array(diags_array(1 / np.bincount(swept, weights)) @ self._sums)

    def _cross_table(self, codes: Codes, size: int, weights: np.ndarray) -> csr_array:
        """A'WD, for the `size` dummies A that have each row's ones in the columns `codes`."""
        shape = size, len(self.totals)
        tables = (coo_array((weights, (i, j)), shape) for i in codes for j in self._columns)
        return functools.reduce(operator.add, (table.tocsr() for table in tables))

    def _plain(self, others: Codes) -> csr_array:
        parts = [indicators(codes, size) for codes, size in zip(others, self._sizes, strict=True)]
        return hstack(parts, format="csr")

    def at(self, swept: np.ndarray, others: Codes) -> csr_array:
        """The rows that have these codes, whether or not they were among the data."""
        return self._plain(others) - self._means[swept]

    def times(self, mixes: np.ndarray) -> Callable[[np.ndarray | slice], np.ndarray]:
        """A function that gives any of the data's rows of this matrix @ mixes, transposed."""
        of_level, of_swept = mixes.T.copy(), (self._means @ mixes).T.copy()

        def at(rows: np.ndarray | slice) -> np.ndarray:
            values = -of_swept.take(self._swept[rows], axis=1)
            for columns in self._columns:
                values += of_level.take(columns[rows], axis=1)
            return values

        return at

    def correlate(self, values: np.ndarray) -> np.ndarray:
        """values @ this matrix, for a value in each row."""
        plain = sum(np.bincount(columns, values, len(self.totals)) for columns in self._columns)
        return plain - np.bincount(self._swept, values) @ self._means

    def gram(self, power: int = 1) -> np.ndarray:
        """The products of the columns over the data, with each row under its weight^power."""
        factors, means = self._weights**power, self._means
        if len(self._columns) == 1:  # One factor's dummies share no row.
            plain = diags_array(np.bincount(self._columns[0], factors))
        else:
            plain = self._cross_table(self._columns, len(self.totals), factors)
        if power == 1:
            return (plain - self._sums.T @ means).toarray()
        cross = self._cross_table([self._swept], means.shape[0], factors).T @ means
        of_means = means.T @ diags_array(np.bincount(self._swept, factors)) @ means
        return (plain - cross - cross.T + of_means).toarray()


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
        self.is_exact = size <= _MOST_LEVELS and self._n * size <= _MOST_CELLS
        if self.is_exact and size:
            self._dummies = SweptDummies(codes[:, self._swept], codes.T[self._others], weights)
            self._root = inverse_root(self._dummies.gram(), self._dummies.totals)

    def if_balanced(self, codes: np.ndarray) -> np.ndarray:
        """The sum over the factors of 1 / (the level's weight) - 1 / n."""
        pairs = zip(self.totals, codes.T, strict=True)
        return np.sum([1 / totals[column] - 1 / self._n for totals, column in pairs], axis=0)

    def at(self, codes: np.ndarray) -> np.ndarray:
        """That of rows with these codes."""
        if not self.is_exact or not self._others:
            return self.if_balanced(codes)
        leverage = 1 / self.totals[self._swept][codes[:, self._swept]] - 1 / self._n
        for start in range(0, len(codes), _ROWS_AT_ONCE):
            block = codes[start : start + _ROWS_AT_ONCE]
            left = self._dummies.at(block[:, self._swept], block.T[self._others]) @ self._root
            leverage[start : start + _ROWS_AT_ONCE] += np.einsum("ij,ij->i", left, left)
        return leverage

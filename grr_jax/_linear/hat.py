"""The hat matrix of weighted least squares, a group of rows at a time. It runs on the host.

X, weights, absorbed factors and one kind of group go in. Let the columns U span the intercept, X
and the factors' dummies, with U'WU = I. Then the hat matrix is U U'W. A group's leverages are the
eigenvalues of its own rows' part of U'WU, and one of 1 is a direction that the group alone
determines.

A factor that is nested in the groups adds only such directions, so it is left out of U.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from grr_jax._linear.dummies import SweptDummies, inverse_root, is_nested, n_levels
from grr_jax._support.blocks import LONG
from grr_jax._support.tall import centred_blocks, centred_gram

_SUMS_AT_ONCE = 1 << 23  # Groups times mixes.
LIGHT = 0.02  # A group with less leverage than this has residuals that are nearly its noise.
# Dummies join U at a cost of rows times their number squared. A cheap one is paid as a rule, and an
# affordable one if some group is not light. If all are, every contrast has many degrees of freedom.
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
        n_columns, n_dummies = sample.X.shape[1] + 1, sum(map(n_levels, crossed))
        cost = n * n_dummies**2

        # The groups' leverages sum to the number of columns.
        if n_columns / self.n_groups > LIGHT:
            at_once = cost <= _AFFORDABLE
        else:  # Long data is spared them if, even with them, the average group is light.
            is_spared = n > LONG and (n_columns + n_dummies) / self.n_groups <= LIGHT
            at_once = cost <= _CHEAP and not is_spared
        self._set_basis(crossed if at_once else [])
        if not at_once and cost <= _AFFORDABLE and self.leverage.max() > LIGHT:
            self._set_basis(crossed)
        alone = _ALONE_WITHOUT_DUMMIES if cost > _AFFORDABLE else _ALONE
        self.lone_directions = self._directions_past(alone)

    def _set_basis(self, factors: Sequence[np.ndarray]) -> None:
        """Finds U, with the dummies of these factors; and the groups' leverage."""
        self._dummies = SweptDummies(self._swept, factors, self.weights) if factors else None
        gram, k = self.gram(power=1), self._X.shape[1] + 1
        basis = np.zeros((len(gram), k))
        basis[:k] = np.triu(np.linalg.inv(np.linalg.cholesky(gram[:k, :k]).T))
        if self._dummies is not None:
            # What X leaves of them, of which some mixes are redundant. X is orthogonal to them only
            # to a solver's tolerance, which would blur a leverage of 1.
            left = np.eye(len(gram))[:, k:] - basis @ basis.T @ gram[:, k:]
            root = inverse_root(left.T @ gram @ left, self._dummies.totals)
            basis = np.hstack([basis, left @ root])
        self.to_basis = basis
        self.leverage = self.sums_of_squares(basis, power=1)

    def gram(self, power: int) -> np.ndarray:
        """The sum over the rows of weight^power * (the columns' products)."""
        factors = self.weights**power
        of_X = centred_gram(self._X, self._mean, factors if self.is_weighted else None)
        gram = block_diag(factors.sum(), of_X)
        gram[0, 1:] = gram[1:, 0] = sum(
            factors[rows] @ block for rows, block in centred_blocks(self._X, self._mean)
        )
        if self._dummies is None:
            return gram
        columns = (factors * (x - mean) for x, mean in zip(self._X.T, self._mean, strict=True))
        cross = np.array([self._dummies.correlate(own) for own in chain([factors], columns)])
        return np.block([[gram, cross], [cross.T, self._dummies.gram(power)]])

    def _mixer(self, mixes: np.ndarray) -> Callable[[Rows, np.ndarray], np.ndarray]:
        """From some rows and their X - mean to their columns @ mixes, with a row for each mix."""
        k = self._X.shape[1] + 1
        of_dummies = None if self._dummies is None else self._dummies.times(mixes[k:])

        def mixed(rows: Rows, centred: np.ndarray) -> np.ndarray:
            values = mixes[1:k].T @ centred.T
            values += mixes[:1].T
            if of_dummies is not None:
                values += of_dummies(rows)
            return values

        return mixed

    def mixed_rows(self, mixes: np.ndarray) -> Callable[[Rows], np.ndarray]:
        """A function that gives any rows of columns @ mixes."""
        mixed = self._mixer(mixes)
        return lambda rows: mixed(rows, self._X[rows] - self._mean).T

    def _squares(self, mixes: np.ndarray, power: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows, and their weight^power * (columns @ mixes)^2 with a row for each mix."""
        mixed = self._mixer(mixes)
        for rows, centred in centred_blocks(self._X, self._mean):
            squares = mixed(rows, centred)
            squares *= squares
            if self.is_weighted:
                squares *= self.weights[rows] ** power
            yield rows, squares

    def sums_of_squares(self, mixes: np.ndarray, power: int) -> np.ndarray:
        """Each group's sum of weight^power * (columns @ mixes)^2, over its rows and the mixes."""
        by_row = np.concatenate([block.sum(axis=0) for _, block in self._squares(mixes, power)])
        return by_row if self.groups is None else np.bincount(self.groups, by_row, self.n_groups)

    def squared_sums(self, mixes: np.ndarray) -> np.ndarray:
        """For each mix, the sum of squares of the groups' sums of (weight * columns @ mix)^2."""
        if self.groups is None:
            return np.sum([np.vecdot(block, block) for _, block in self._squares(mixes, 2)], axis=0)
        found = []
        n_parts = -(-mixes.shape[1] * self.n_groups // _SUMS_AT_ONCE)
        for some in np.array_split(mixes, n_parts, axis=1):
            sums = np.zeros((some.shape[1], self.n_groups))
            for rows, block in self._squares(some, 2):
                for totals, squares in zip(sums, block, strict=True):
                    np.add.at(totals, self.groups[rows], squares)
            found.append(np.vecdot(sums, sums))
        return np.concatenate(found)

    def rows_of(self, groups: np.ndarray) -> list[np.ndarray]:
        """The rows of each of these groups, which are in order."""
        if self.groups is None:
            return list(groups[:, None])
        rows = np.flatnonzero(np.isin(self.groups, groups, kind="table"))
        rows = rows[np.argsort(self.groups[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(self.groups[rows])) + 1)

    def _directions_past(self, leverage: float) -> np.ndarray:
        """Those in which a single group has more than this leverage."""
        found = [np.zeros((0, self.to_basis.shape[1]))]
        if self.leverage.max() <= leverage:
            return found[0]
        rows_of_U = self.mixed_rows(self.to_basis)
        for rows in self.rows_of(np.flatnonzero(self.leverage > leverage)):
            U = condensed(np.sqrt(self.weights[rows, None]) * rows_of_U(rows))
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

"""How rows depend on each other: not at all, within groups of one or two kinds, or over time.

A `Correlation` takes the rows' terms g_i, whatever they are terms of, and gives the covariance of
their sum, which is the meat of the sandwich:

    Independent   sum of g_i g_i'                                (White)
    Clustered     sum of G G', for each group's total G          (Liang and Zeger)
    TwoWay        first kind's + second's - their intersection's (Cameron, Gelbach and Miller)
    Serial        sum of (1 - |s - t| / (lags + 1))+ G_s G_t'    (Newey and West)

It also says which rows share a bootstrap multiplier.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._core.effects import Labels
from grr_jax._support import linalg
from grr_jax._support.arrays import namespace
from grr_jax._support.types import Array, Flag, Scalar, as_argument, pytree


class Terms(Protocol):
    """The terms g_i that a `Correlation` sums."""

    def products(self) -> jax.Array:
        """The sum of g_i g_i'."""

    def totals(self, groups: Labels) -> jax.Array:
        """Each group's total G."""


class GivenTerms(NamedTuple):
    """`Terms` that are held whole on the host, with a row for each row of the data."""

    by_row: np.ndarray

    def products(self) -> jax.Array:
        return as_argument(self.by_row.T @ self.by_row)

    def totals(self, groups: Labels) -> jax.Array:
        return as_argument(groups.sums(self.by_row))


def at_least(matrix: Array, least: jax.Array | float) -> Array:
    """The symmetric matrix with each eigenvalue under `least` raised to it."""
    xp = namespace(matrix)
    values, vectors = np.linalg.eigh(matrix) if xp is np else linalg.eigh(jnp.asarray(matrix))
    return matrix + vectors * xp.maximum(least - values, 0)[None] @ vectors.T


class Correlation:
    """The protocol. Every kind is a pytree, and serves both in a program and on the host."""

    @property
    def partitions(self) -> tuple[Labels, ...]:
        """The ways in which it sorts the rows into groups."""
        raise NotImplementedError

    @property
    def one_way(self) -> tuple["Correlation", ...]:
        """Itself; or under two kinds of group, each alone."""
        return (self,)

    def n_independent(self, n: int) -> float:
        """How many independent products a one-way meat of n rows is worth."""
        return int(self.partitions[0].count) if self.partitions else n

    def share_left(self, dtype: np.dtype) -> Scalar:
        """The share of the meat that is left where the terms sum to zero, as a fit's do."""
        return 1

    @property
    def is_usable(self) -> Flag:
        """Whether there are groups enough for a variance. Under `jit` nothing else checks."""
        usable: Flag = True
        for groups in self.partitions:
            usable &= groups.count > 1
        return usable

    def meat(self, terms: Terms) -> jax.Array:
        """The covariance of the sum of the terms."""
        raise NotImplementedError

    def multiplier_groups(self) -> Labels | None:
        """The groups whose rows share a bootstrap multiplier, or None if each row has its own."""
        raise NotImplementedError


@pytree
class Independent(Correlation):
    """Rows that are independent, though their noise may depend on X."""

    @property
    def partitions(self) -> tuple[Labels, ...]:
        return ()

    def meat(self, terms: Terms) -> jax.Array:
        return terms.products()

    def multiplier_groups(self) -> None:
        return None


@pytree
class Clustered(Correlation):
    """Rows that may be correlated in any way within a group, and not at all between groups."""

    groups: Labels

    @property
    def partitions(self) -> tuple[Labels, ...]:
        return (self.groups,)

    def meat(self, terms: Terms) -> jax.Array:
        totals = terms.totals(self.groups)
        return totals.T @ totals

    def multiplier_groups(self) -> Labels:
        return self.groups


@pytree
class TwoWay(Correlation):
    """Rows that may be correlated if they share either kind of group, as a firm or a year."""

    first: Clustered
    second: Clustered
    intersection: Clustered

    @property
    def partitions(self) -> tuple[Labels, ...]:
        return self.first.groups, self.second.groups

    @property
    def one_way(self) -> tuple[Correlation, ...]:
        return self.first, self.second

    def meat(self, terms: Terms) -> jax.Array:
        counted_twice = self.intersection.meat(terms)
        return at_least(self.first.meat(terms) + self.second.meat(terms) - counted_twice, 0)

    def multiplier_groups(self) -> Labels:
        raise ValueError("The bootstrap takes one kind of group. For two, leave out the draws.")


@pytree
class Serial(Correlation):
    """Rows that may be correlated if their `periods`, numbered in order, are within `lags`."""

    periods: Labels
    lags: jax.Array

    @property
    def partitions(self) -> tuple[Labels, ...]:
        return (self.periods,)

    @property
    def is_usable(self) -> Flag:
        count = self.periods.count
        return (count > 1) & (self.lags >= 0) & (self.lags < count)

    def n_independent(self, n: int) -> float:
        # Bartlett's window has 3 / 2 times the degrees of freedom of blocks that do not overlap.
        periods, lags = int(self.periods.count), int(self.lags)
        return 1.5 * periods / (lags + 1) if lags else periods

    def share_left(self, dtype: np.dtype) -> Scalar:
        return 1 - jnp.asarray(self.lags, dtype) / self.periods.count.astype(dtype)

    def meat(self, terms: Terms) -> jax.Array:
        """The products of moving sums of lags + 1 periods have Bartlett's weights."""
        totals = terms.totals(self.periods)
        xp = namespace(totals)
        running = xp.cumsum(xp.pad(totals, ((1, len(totals)), (0, 0))), axis=0)
        sums = (
            running
            - running[xp.maximum(xp.arange(len(running), dtype=xp.int32) - self.lags - 1, 0)]
        )
        return sums.T @ sums / xp.asarray(self.lags + 1, totals.dtype)

    def multiplier_groups(self) -> Labels:
        raise ValueError("The bootstrap cannot allow for lags. Leave out the draws, or use groups.")

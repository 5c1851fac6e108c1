"""How rows depend on each other: not at all, within groups of one or two kinds, or over time.

A `Correlation` takes the rows' terms g_i, whatever they are terms of, and gives the covariance of
their sum, which is the meat of the sandwich:

    Independent   sum of g_i g_i'                                (White)
    Clustered     sum of G G', for each group's total G          (Liang and Zeger)
    TwoWay        first kind's + second's - their intersection's (Cameron, Gelbach and Miller)
    Serial        sum of (1 - |s - t| / (lags + 1))+ G_s G_t'    (Newey and West)

It also corrects those for leverage, counts their degrees of freedom, and says which rows share a
bootstrap multiplier.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._linear.freedom import DegreesOfFreedom
from grr_jax._linear.hat import Sample
from grr_jax._linear.whitened import Whitened
from grr_jax._support.labels import Labels, combined, labels_of
from grr_jax._support.pytree import pytree
from grr_jax._support.runtime import namespace
from grr_jax._support.types import AnyArray, Array, Flag
from grr_jax._support.weights import times

RowValues = tuple[jax.Array, ...]


class RowTerms(NamedTuple):
    """The terms g_i that a `Correlation` sums. They are made a block of rows at a time.

    Attributes:
        Z: The whitened columns.
        of_block: Gives g_i, the level's entry first, from a block of Z and that block of `inputs`.
        inputs: Arrays with a value for each row.
        shares: The rows' weights, of sum 1.
        variance_left: Gives the share of the variance of groups' totals, or with None of single
            rows' terms, that is left once absorbed effects have been fitted.
    """

    Z: Whitened
    of_block: Callable[[jax.Array, RowValues], jax.Array]
    inputs: RowValues
    shares: jax.Array
    variance_left: Callable[[Labels | None], jax.Array]

    def left_out(self, Z: jax.Array, shares: jax.Array, inputs: RowValues) -> jax.Array:
        """For a block, each row's term as `_group_totals` gives it for a group of one."""
        terms = self.of_block(Z, inputs)
        return terms + _taken_up(terms, Z, shares)


def _taken_up(totals: jax.Array, Z: jax.Array, shares: jax.Array) -> jax.Array:
    """Each row's part of A G, for its group's total G and that group's leverage A.

    For the slopes A is the sum over the group of share_i (I + z_i z_i'). For the level it is the
    sum of share_i (1 + |z_i|^2), which is the diagonal of the hat matrix of least squares.
    """
    level, slopes = totals[:, :1], totals[:, 1:]
    on_level = level * (1 + jnp.sum(Z**2, axis=1, keepdims=True))
    on_slopes = slopes + jnp.sum(slopes * Z, axis=1, keepdims=True) * Z
    return times(shares, jnp.hstack([on_level, on_slopes]))


def at_least(matrix: Array, least: jax.Array | float) -> Array:
    """The symmetric matrix with each eigenvalue under `least` raised to it."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    return matrix + vectors * xp.maximum(least - values, 0)[None] @ vectors.T


class Correlation:
    """The protocol. Every kind is a pytree, and serves both in a program and on the host."""

    @property
    def partitions(self) -> tuple[Labels, ...]:
        """The ways in which it sorts the rows into groups."""
        raise NotImplementedError

    @property
    def is_usable(self) -> Flag:
        """Whether there are groups enough for a variance. Under `jit` nothing else checks."""
        usable: Flag = True
        for groups in self.partitions:
            usable &= groups.count > 1
        return usable

    def meat(self, terms: RowTerms) -> jax.Array:
        """The covariance of the sum of the terms of a fit, allowing for what the fit took up."""
        raise NotImplementedError

    def uncorrected_totals(self, terms: np.ndarray) -> list["Totals"]:
        """The terms' totals with no correction for leverage, apart for each kind of group."""
        raise NotImplementedError

    def degrees_of_freedom(
        self, sample: Sample, rows: np.ndarray | slice = slice(None)
    ) -> DegreesOfFreedom:
        """Those of any contrast. The `sample` holds the `rows` that are in use."""
        codes = [np.asarray(groups.codes)[rows] for groups in self.partitions]
        return DegreesOfFreedom(sample, codes)

    def multiplier_groups(self) -> Labels | None:
        """The groups whose rows share a bootstrap multiplier, or None if each row has its own."""
        raise NotImplementedError


class Totals(NamedTuple):
    """`rows.T @ rows` is the covariance of a sum. It is worth `n_independent` products."""

    rows: np.ndarray
    n_independent: float


@pytree
class Independent(Correlation):
    """Rows that are independent, though their noise may depend on X."""

    @property
    def partitions(self) -> tuple[Labels, ...]:
        return ()

    def meat(self, terms: RowTerms) -> jax.Array:
        def products(Z: jax.Array, shares: jax.Array, inputs: RowValues) -> jax.Array:
            corrected = terms.left_out(Z, shares, inputs)
            return corrected.T @ corrected

        return terms.Z.summed(products, terms.shares, terms.inputs) / terms.variance_left(None)

    def uncorrected_totals(self, terms: np.ndarray) -> list[Totals]:
        return [Totals(terms, len(terms))]

    def multiplier_groups(self) -> None:
        return None


def _group_totals(terms: RowTerms, groups: Labels) -> jax.Array:
    """Each group's total G, as (I + A) G: to first order, the jackknife's (I - A)^-1 G."""

    def add_terms(sums: jax.Array, Z: jax.Array, codes: jax.Array, inputs: RowValues) -> jax.Array:
        return sums.at[codes].add(terms.of_block(Z, inputs))

    blank = jnp.zeros((groups.size, terms.Z.n_columns + 1), terms.Z.dtype)
    totals = terms.Z.fold(add_terms, blank, groups.codes, terms.inputs)

    def add_leverage(
        sums: jax.Array, Z: jax.Array, codes: jax.Array, shares: jax.Array
    ) -> jax.Array:
        return sums.at[codes].add(_taken_up(totals[codes], Z, shares))

    return terms.Z.fold(add_leverage, totals, groups.codes, terms.shares)


@pytree
class Clustered(Correlation):
    """Rows that may be correlated in any way within a group, and not at all between groups."""

    groups: Labels

    @property
    def partitions(self) -> tuple[Labels, ...]:
        return (self.groups,)

    def meat(self, terms: RowTerms) -> jax.Array:
        totals = _group_totals(terms, self.groups)
        return totals.T @ totals / terms.variance_left(self.groups)

    def uncorrected_totals(self, terms: np.ndarray) -> list[Totals]:
        return [Totals(self.groups.sums(terms), int(self.groups.count))]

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

    def meat(self, terms: RowTerms) -> jax.Array:
        counted_twice = self.intersection.meat(terms)
        return at_least(self.first.meat(terms) + self.second.meat(terms) - counted_twice, 0)

    def uncorrected_totals(self, terms: np.ndarray) -> list[Totals]:
        return self.first.uncorrected_totals(terms) + self.second.uncorrected_totals(terms)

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

    def _moving_sums(self, totals: Array) -> Array:
        """Moving sums of lags + 1 periods, scaled so their products have Bartlett's weights."""
        xp = namespace(totals)
        running = xp.cumsum(xp.pad(totals, ((1, len(totals)), (0, 0))), axis=0)
        starts = xp.maximum(xp.arange(len(running), dtype=xp.int32) - self.lags - 1, 0)
        return (running - running[starts]) / xp.sqrt(xp.asarray(self.lags + 1, totals.dtype))

    def meat(self, terms: RowTerms) -> jax.Array:
        sums = self._moving_sums(_group_totals(terms, self.periods))
        # A fit's terms sum to zero, which takes about lags / periods from each sum's variance.
        left = 1 - jnp.asarray(self.lags, sums.dtype) / self.periods.count.astype(sums.dtype)
        return sums.T @ sums / (left * terms.variance_left(self.periods))

    def uncorrected_totals(self, terms: np.ndarray) -> list[Totals]:
        periods, lags = int(self.periods.count), int(self.lags)
        # Bartlett's window has 3 / 2 times the degrees of freedom of blocks that do not overlap.
        count = 1.5 * periods / (lags + 1) if lags else periods
        return [Totals(self._moving_sums(self.periods.sums(terms)), count)]

    def multiplier_groups(self) -> Labels:
        raise ValueError("The bootstrap cannot allow for lags. Leave out the draws, or use groups.")


def clustered_by(codes: AnyArray, where: AnyArray | None = None) -> Clustered | TwoWay:
    """From one or two columns of codes. `where` marks the rows in use."""
    kinds = [Clustered(labels_of(column)) for column in codes.T]
    if len(kinds) == 1:
        return kinds[0]
    return TwoWay(kinds[0], kinds[1], Clustered(labels_of(combined(codes, where))))

"""The matrix Z = (X - mean) @ whitener, whose columns have mean 0 and identity covariance.

A `Design` goes in. Out comes an object that multiplies by Z, or hands out its rows a block at a
time, so that on long data nothing as large as X is ever made.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._linear.design import Design
from grr_jax._support import blocks
from grr_jax._support.pytree import STATIC, pytree

Total = TypeVar("Total")
Found = TypeVar("Found")
Others = TypeVarTuple("Others")  # Arrays with a value for each row, which are cut into blocks too.
_MOST_HELD = 1 << 24  # Entries, or 64 MiB.


class Whitening(NamedTuple):
    """What turns the design's columns into Z."""

    mean: jax.Array
    whitener: jax.Array


@pytree
class Whitened:
    """The matrix Z, with zeros in the masked rows.

    Attributes:
        values: Z itself; or, if there is a `whitening`, the columns from which that makes Z.
        used: Which rows are not masked.
        dtype: That in which Z is handed out, which may be narrower than that of `values`.
    """

    values: jax.Array
    whitening: Whitening | None
    used: jax.Array
    dtype: np.dtype = dataclasses.field(metadata=STATIC)

    @property
    def n_columns(self) -> int:
        return self.values.shape[1]

    def _block(self, values: jax.Array, used: jax.Array) -> jax.Array:
        if self.whitening is not None:
            mean, whitener = self.whitening
            values = jnp.where(used[:, None], values - mean[None], 0) @ whitener
        return values.astype(self.dtype)

    def rows(self, index: jax.Array | slice = slice(None)) -> jax.Array:
        """Those rows of Z, as an array. The default is all of them."""
        return self._block(self.values[index], self.used[index])

    def holding(self, Z: jax.Array) -> Self:
        """The same object for a matrix Z that has been formed."""
        return dataclasses.replace(self, values=Z, whitening=None)

    def narrowed(self) -> Self:
        """The same matrix in float32. It is formed once and for all, unless it is very large."""
        Z = dataclasses.replace(self, dtype=jnp.dtype(jnp.float32))
        return Z.holding(Z.by_row(lambda block: block)) if Z.values.size <= _MOST_HELD else Z

    def apply(self, theta: jax.Array) -> jax.Array:
        """Z @ theta, in the rows that are used."""
        if self.whitening is None:
            return self.values @ theta
        coef = self.whitening.whitener @ theta
        return self.values @ coef - self.whitening.mean @ coef

    def correlate(self, factors: jax.Array) -> jax.Array:
        """factors @ Z, for factors that are 0 in masked rows."""
        sums = factors.astype(self.values.dtype) @ self.values
        if self.whitening is not None:
            mean, whitener = self.whitening
            sums = (sums - jnp.sum(factors, dtype=sums.dtype) * mean) @ whitener
        return sums.astype(self.dtype)

    def fold(
        self, step: Callable[[Total, jax.Array, *Others], Total], total: Total, *others: *Others
    ) -> Total:
        """The total after `total = step(total, block of Z, blocks of others)` for each block."""

        def on_block(
            total: Total, values: jax.Array, used: jax.Array, *rest: *Others
        ) -> tuple[Total, None]:
            return step(total, self._block(values, used), *rest), None

        return blocks.fold(on_block, total, self.values, self.used, *others)[0]

    def _of_block(
        self, function: Callable[[jax.Array, *Others], Found]
    ) -> Callable[[jax.Array, jax.Array, *Others], Found]:
        return lambda values, used, *rest: function(self._block(values, used), *rest)

    def by_row(self, function: Callable[[jax.Array, *Others], Found], *others: *Others) -> Found:
        """`function(Z, *others)`, for one that treats each row alone."""
        return blocks.by_row(self._of_block(function), self.values, self.used, *others)

    def squared_lengths(self) -> jax.Array:
        """|z_i|^2. Under least squares, row i's leverage is w_i (1 + |z_i|^2) / n."""
        return self.by_row(lambda Z: jnp.sum(Z**2, axis=1))

    def summed(self, function: Callable[[jax.Array, *Others], Found], *others: *Others) -> Found:
        """`function(Z, *others)`, for one that gives sums over the rows."""
        return blocks.summed(self._of_block(function), self.values, self.used, *others)


def whitened(design: Design, used: jax.Array) -> Whitened:
    """The design's Z. It is formed at once, unless the data is long and has no absorbed effects."""
    values = design.columns.values
    Z = Whitened(values, Whitening(design.mean, design.whitener), used, values.dtype)
    if design.effects is not None:
        return Z.holding(jnp.where(used[:, None], design.centred(), 0) @ design.whitener)
    return Z if len(used) > blocks.LONG else Z.holding(Z.rows())

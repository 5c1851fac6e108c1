"""The whitened rows from which errors, draws and derivatives are all worked out."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from grr_jax._linear.design import Design
from grr_jax._support import blocks
from grr_jax.scores._scoring import Scoring

T = TypeVar("T")


class Rows(NamedTuple):
    """The rows of Z, which are 0 where masked. The residuals are NaN there.

    Attributes:
        values: Z itself; or for long data the design's columns, from which `frame` makes a block
            of Z at a time, as (values - mean) @ whitener.
        rank: The number of slopes that Z holds.
    """

    values: jax.Array
    frame: tuple[jax.Array, jax.Array] | None
    residuals: jax.Array
    scoring: Scoring
    rank: jax.Array

    @property
    def dtype(self) -> Any:
        return self.residuals.dtype

    @property
    def used(self) -> jax.Array:
        return ~jnp.isnan(self.residuals)

    @property
    def n(self) -> jax.Array:
        return self.scoring.count.astype(self.dtype)

    @property
    def weights(self) -> jax.Array:
        """The fit's own, or 1; and 0 in masked rows."""
        weights = self.scoring.weights
        return self.used.astype(self.dtype) if weights is None else weights

    def _whitened(self, values: jax.Array, used: jax.Array) -> jax.Array:
        if self.frame is not None:
            values = jnp.where(used[:, None], values - self.frame[0][None], 0) @ self.frame[1]
        return values.astype(self.dtype)

    def Z(self, rows: Any = slice(None)) -> jax.Array:
        return self._whitened(self.values[rows], self.used[rows])

    def formed(self, Z: jax.Array | None = None) -> Self:
        return self._replace(values=self.Z() if Z is None else Z, frame=None)

    def fold(self, step: Callable[..., tuple[T, Any]], total: T, *others: Any) -> tuple[T, Any]:
        """`blocks.fold` over Z and `others`."""

        def on_block(total: T, values: jax.Array, used: jax.Array, *rest: Any) -> tuple[T, Any]:
            return step(total, self._whitened(values, used), *rest)

        return blocks.fold(on_block, total, self.values, self.used, *others)

    def by_row(self, function: Callable[..., T], *others: Any) -> T:
        return self.fold(lambda _, *given: (None, function(*given)), None, *others)[1]

    def summed(self, function: Callable[..., T], *others: Any) -> T:
        def on_block(values: jax.Array, used: jax.Array, *rest: Any) -> T:
            return function(self._whitened(values, used), *rest)

        return blocks.summed(on_block, self.values, self.used, *others)

    def apply(self, theta: jax.Array) -> jax.Array:
        """Z @ theta, in the rows that are used."""
        if self.frame is None:
            return self.values @ theta
        coef = self.frame[1] @ theta
        return self.values @ coef - self.frame[0] @ coef

    def correlate(self, factors: jax.Array) -> jax.Array:
        """factors @ Z, for factors that are 0 in masked rows."""
        sums = factors.astype(self.values.dtype) @ self.values
        if self.frame is not None:
            sums = (sums - jnp.sum(factors, dtype=sums.dtype) * self.frame[0]) @ self.frame[1]
        return sums.astype(self.dtype)

    def slopes(self, half: jax.Array) -> jax.Array:
        """The slope of each row's score, over a window of this half-width about its residual."""
        e = self.residuals
        above, below = jnp.split(self.scoring.twice()(jnp.concatenate([e + half, e - half])), 2)
        return jnp.where(self.used, (above - below) / (2 * half), 0)

    def narrowed(self) -> Self:
        """In the dtype that errors are worked out in. The residuals must be in units of tau."""
        e, scoring, rank = narrowed((self.residuals, self.scoring, self.rank), self.residuals)
        return self._replace(residuals=e, scoring=scoring, rank=rank)


def narrowed(tree: Any, residuals: jax.Array) -> Any:
    """For long data the time is that of moving memory, and errors need only float32's digits."""
    if len(residuals) <= blocks.LONG:
        return tree
    return jax.tree.map(
        lambda x: x.astype(jnp.float32) if jnp.result_type(x) == residuals.dtype else x, tree
    )


def rows_of(design: Design, residuals: jax.Array, scoring: Scoring) -> Rows:
    rows = Rows(
        design.columns.values, (design.mean, design.whitener), residuals, scoring, design.rank
    )
    if design.effects is not None:
        return rows.formed(jnp.where(rows.used[:, None], design.centred(), 0) @ design.whitener)
    return rows if len(residuals) > blocks.LONG else rows.formed()

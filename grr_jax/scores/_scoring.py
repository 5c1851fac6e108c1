"""A score bound to one sample: residuals r_i go in, and their scores a(R_i) come out.

R_i is the rank of r_i, and tied rows share their mean score. Under weights, a row gets the integral
of the score over its stretch of the cumulative weight. `_score` defines the table and the cells.
"""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from grr_jax._loss import scores_of
from grr_jax._support.pytree import pytree
from grr_jax._support.types import Count
from grr_jax.ranking._weighted import Cells
from grr_jax.scores._score import NO_JUMP, Score


@pytree
class Scoring:
    """A score at the ranks of one sample. Residuals are NaN in masked rows, whose score is 0.

    Attributes:
        cells: The score at and between the ranks. It is zero past `count`.
        count: The number of unmasked rows.
        weights: None, or weights that sum to `count`. A row's score includes its weight.
    """

    cells: Cells
    count: jax.Array
    weights: jax.Array | None = None

    rows_an_observation: ClassVar[int] = 1  # It is 2 where each row has a mirror image.

    @property
    def table(self) -> jax.Array:
        """a(1), ..., a(count), and then zeros."""
        return self.cells.means

    @property
    def increases(self) -> jax.Array:
        """Whether the score never falls by more than its rounding, so that the loss is convex."""
        table = self.table
        falls = table[:-1] - table[1:] > jnp.finfo(table.dtype).eps ** 0.5
        return ~jnp.any(falls & (jnp.arange(1, len(table), dtype=jnp.int32) < self.count))

    def __call__(self, residuals: jax.Array) -> jax.Array:
        """a(R_i) for each row, in the rows' order."""
        return scores_of(residuals, self.cells, self.weights)

    def weighted(self, weights: jax.Array) -> Self:
        """The same score under other weights, of any scale."""
        count = jnp.asarray(self.count, weights.dtype)
        return dataclasses.replace(self, weights=weights * (count / jnp.sum(weights)))

    def reordered(self, order: jax.Array) -> Self:
        """The same score for the rows in this order."""
        return self if self.weights is None else self.weighted(self.weights[order])

    def twice(self) -> Self:
        """The scoring of two copies of the rows, stacked: ranks 2i - 1 and 2i both get a(i)."""
        table = jnp.repeat(self.table, 2)
        cells = Cells(table, jnp.zeros_like(table), jnp.full_like(table, NO_JUMP))
        weights = None if self.weights is None else jnp.tile(self.weights, 2)
        return dataclasses.replace(self, cells=cells, count=2 * self.count, weights=weights)


def scoring_of(
    score: Score, count: Count, like: jax.Array, weights: jax.Array | None = None
) -> Scoring:
    """The scoring of `count` rows, in vectors of the length and dtype of `like`."""
    cells = score._cells(count, len(like), like.dtype)
    return Scoring(cells, jnp.asarray(count, jnp.int32), weights)

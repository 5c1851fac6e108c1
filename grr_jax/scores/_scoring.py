"""The map from residuals to their scores a(R_i), with or without weights."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from grr_jax._loss import scores_of
from grr_jax._support.pytree import pytree
from grr_jax.ranking._weighted import Cells
from grr_jax.scores._score import Score


@pytree
class Scoring:
    """A score at the ranks of one sample. Residuals are NaN in masked rows, whose score is 0.

    Attributes:
        cells: The score at and between the ranks. It is zero past `count`.
        count: The number of unmasked rows.
        weights: None, or weights that sum to `count`. A row's score includes its weight.
    """

    cells: Cells
    count: Any
    weights: Any = None

    @property
    def table(self) -> jax.Array:
        return self.cells.means

    @property
    def increases(self) -> jax.Array:
        """Whether the score never falls by more than its rounding, so that the loss is convex."""
        table = self.table
        falls = table[:-1] - table[1:] > jnp.finfo(table.dtype).eps ** 0.5
        return ~jnp.any(falls & (jnp.arange(1, len(table), dtype=jnp.int32) < self.count))

    def __call__(self, residuals: jax.Array) -> jax.Array:
        return scores_of(residuals, self.cells, self.weights)

    def weighted(self, weights: jax.Array) -> Self:
        """The same score under other weights, of any scale."""
        count = jnp.asarray(self.count, weights.dtype)
        return dataclasses.replace(self, weights=weights * (count / jnp.sum(weights)))

    def twice(self) -> "Scoring":
        """The same score for two copies of the rows, one after the other."""
        table = jnp.repeat(self.table, 2)
        cells = Cells(table, jnp.zeros_like(table), jnp.full_like(table, -1))
        weights = None if self.weights is None else jnp.tile(self.weights, 2)
        return Scoring(cells, 2 * self.count, weights)


def scoring_of(score: Score, count: Any, like: jax.Array, weights: Any = None) -> Scoring:
    """The scoring of `count` rows, in vectors of the length and dtype of `like`."""
    cells = score._cells(count, len(like), like.dtype)
    return Scoring(cells, jnp.asarray(count, jnp.int32), weights)

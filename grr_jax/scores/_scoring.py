"""The map from residuals to their scores a(R_i), for one ranking or one a cross-fitting fold."""

from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._support.pytree import pytree
from grr_jax.ranking._ranks import rank_scores
from grr_jax.scores._score import Score


@pytree
class Scoring:
    """Tables of scores, one a fold. Residuals are NaN in masked rows, whose score is 0.

    Attributes:
        tables: Shape (folds, m). Each is zero past its count.
        counts: The number of unmasked rows in each fold.
        rows: Shape (folds, m): the rows of each fold, padded with n. None for one fold of all.
        slots: The inverse of `rows`, flattened.
        echo: The share of each table that was read off the fold's own sorted residuals.
    """

    tables: Any
    counts: Any
    rows: Any = None
    slots: Any = None
    echo: Any = None

    def split(self, residuals: jax.Array) -> jax.Array:
        if self.rows is None:
            return residuals[None]
        return residuals.at[self.rows].get(mode="fill", fill_value=jnp.nan)

    def __call__(self, residuals: jax.Array) -> jax.Array:
        scores = jax.vmap(rank_scores)(self.split(residuals), self.tables).ravel()
        return scores if self.slots is None else scores[self.slots]


def whole_sample(score: Score, count: Any, y: jax.Array) -> Scoring:
    return Scoring(score._table(count, len(y), y.dtype)[None], jnp.asarray(count, jnp.int32)[None])

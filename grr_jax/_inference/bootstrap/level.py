"""The intercept of a draw."""

from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._inference.bootstrap.draws import Sample
from grr_jax._inference.bootstrap.multipliers import quantile_rows
from grr_jax._linear.curvature import Residuals, tied_at
from grr_jax._support.pytree import pytree
from grr_jax.ranking._order_statistics import at_rank, sample_quantile

# A window of n^(4/5) ranks balances bias and noise in a local mean.
_WINDOW_POWER = 0.8


@pytree
class Level:
    """A draw's intercept at the columns' means: the weighted quantile of its residuals.

    To first order that is the weighted quantile of the fit's residuals, which are already sorted,
    less the shift of the rows around it.
    """

    e: Residuals
    level: jax.Array
    tied: jax.Array
    nearby_mean: jax.Array

    def change(self, words: jax.Array, shift: jax.Array) -> jax.Array:
        e, rows = self.e, quantile_rows(words, self.level).astype(shift.dtype)
        rows += jnp.sign(rows + 0.5 - self.level * e.n) * self.tied / 2
        moved = jnp.mean(at_rank(e.ordered, e.count, jnp.round(rows)))
        return moved - sample_quantile(e.ordered, e.count, self.level) - self.nearby_mean @ shift


def level_of(sample: Sample, level: Any, table: jax.Array) -> Level:
    e, dtype = sample.e, table.dtype
    level, place = jnp.asarray(level, dtype), jnp.arange(len(table), dtype=dtype)
    near = jnp.abs(place - level * e.n) <= 1 + e.n**_WINDOW_POWER * jnp.sqrt(level * (1 - level))
    near = (near & (place < e.n)).astype(dtype)
    return Level(e, level, tied_at(e, level, table), near @ sample.Z / jnp.sum(near))

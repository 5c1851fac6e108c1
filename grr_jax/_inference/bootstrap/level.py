"""The intercept of a draw."""

from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._fits.shared.robust import Estimate, signed_rank_level
from grr_jax._inference.bootstrap.draws import Sample
from grr_jax._linear.curvature import SortedResiduals, tied_at
from grr_jax._linear.sandwich import mean_of_bulk, rows_near
from grr_jax._support.pytree import pytree
from grr_jax.ranking._order_statistics import at_rank

_BLOCK = 32


def quantile_rows(weights: jax.Array, level: jax.Array) -> jax.Array:
    """The two rows, often one and the same, either side of a quantile of the cumulative weight.

    It searches the blocks and then one block, since a running sum over all rows is slow.
    """
    blocks = jnp.pad(weights, (0, -len(weights) % _BLOCK)).reshape(-1, _BLOCK)
    running = jnp.cumsum(jnp.sum(blocks, axis=1))

    def find(place: jax.Array) -> jax.Array:
        block = jnp.sum(running[:-1] <= place, dtype=jnp.int32)
        inside = jnp.cumsum(blocks[block])
        return _BLOCK * block + jnp.sum(
            inside - inside[-1] + running[block] <= place, dtype=jnp.int32
        )

    slack = 16 * jnp.finfo(weights.dtype).eps * jnp.array([-1, 1], weights.dtype)
    return jax.vmap(find)(level * running[-1] * (1 + slack))


@pytree
class Level:
    """A draw's intercept at the columns' means: the weighted quantile of its residuals.

    To first order that is the weighted quantile of the fit's residuals, which are already sorted,
    less the shift of the rows around it.
    """

    e: SortedResiduals
    level: jax.Array
    own_row: jax.Array
    tied: jax.Array
    nearby_mean: jax.Array
    order: Any

    def change(self, weights: jax.Array, shift: jax.Array) -> jax.Array:
        weights = weights if self.order is None else weights[self.order]
        rows = quantile_rows(weights, self.level).astype(shift.dtype)
        rows += jnp.sign(rows - self.own_row) * self.tied / 2
        moved = jnp.mean(at_rank(self.e.ordered, self.e.count, jnp.round(rows)))
        return moved - self.nearby_mean @ shift


@pytree
class Centre:
    """A draw's Hodges-Lehmann intercept, to first order: no one row is a large part of it."""

    pulls: jax.Array
    nearby_mean: jax.Array

    def change(self, weights: jax.Array, shift: jax.Array) -> jax.Array:
        signs = jnp.where(weights > 0, 1, -1).astype(shift.dtype)
        return signs @ self.pulls - self.nearby_mean @ shift


def level_of(sample: Sample, ranks: jax.Array, fit: Estimate) -> Level | Centre:
    e, rows, order, weights = sample.e, sample.rows, sample.order, sample.rows.weights
    if (pulls := signed_rank_level(fit, rows.residuals, rows.scoring)) is not None:
        return Centre(pulls / e.n, mean_of_bulk(rows, ranks))
    level = jnp.asarray(fit.score._level, weights.dtype)
    own_rows = quantile_rows(weights if order is None else weights[order], level)
    nearby_mean = rows.correlate(rows_near(ranks, weights, level, e.n))
    tied = tied_at(e, level, rows.scoring.table)
    return Level(e, level, jnp.mean(own_rows.astype(weights.dtype)), tied, nearby_mean, order)

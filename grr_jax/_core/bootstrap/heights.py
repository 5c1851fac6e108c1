"""The height of a draw: its intercept at the columns' means, less the fit's.

A draw's weights and its shift in the whitened slopes go in. To first order its height is that of
the fit's own residuals under those weights, less (the mean of z among the rows that set it)' shift.
So no draw needs a sort for it.
"""

import jax
import jax.numpy as jnp

from grr_jax._core.curvature import SortedResiduals, tied_at
from grr_jax._core.linearised import Linearised
from grr_jax._support.types import pytree
from grr_jax.ranking._ranks import at_rank

_BLOCK = 32


def quantile_rows(weights: jax.Array, quantile: jax.Array) -> jax.Array:
    """The two positions, often the same, either side of a quantile of the cumulative weight.

    The weights are in order of residual. It searches the blocks and then one block, since a running
    sum over all rows is slow.
    """
    blocks = jnp.pad(weights, (0, -len(weights) % _BLOCK)).reshape(-1, _BLOCK)
    running = jnp.cumsum(jnp.sum(blocks, axis=1))

    def row_at(weight: jax.Array) -> jax.Array:
        block = jnp.sum(running[:-1] <= weight, dtype=jnp.int32)
        inside = jnp.cumsum(blocks[block])
        through = inside - inside[-1] + running[block]
        return _BLOCK * block + jnp.sum(through <= weight, dtype=jnp.int32)

    slack = 16 * jnp.finfo(weights.dtype).eps * jnp.array([-1, 1], weights.dtype)
    return jax.vmap(row_at)(quantile * running[-1] * (1 + slack))


@pytree
class QuantileOfDraw:
    """The height of a draw, where the intercept is a quantile.

    Attributes:
        e: The fit's residuals from that quantile, in order.
        order: None if the rows are in that order, and otherwise the order that sorts them.
        quantile: Which one, in (0, 1).
        fit_row: Its position among the sorted rows, under the fit's own weights.
        tied: How many residuals the fit itself tied there. A draw's position skips over them.
        mean_z: The mean of z among the rows near it.
    """

    e: SortedResiduals
    order: jax.Array | None
    quantile: jax.Array
    fit_row: jax.Array
    tied: jax.Array
    mean_z: jax.Array

    def change(self, weights: jax.Array, shift: jax.Array) -> jax.Array:
        weights = weights if self.order is None else weights[self.order]
        rows = quantile_rows(weights, self.quantile).astype(shift.dtype)
        rows += jnp.sign(rows - self.fit_row) * self.tied / 2
        moved = jnp.mean(at_rank(self.e.ordered, self.e.count, jnp.round(rows)))
        return moved - self.mean_z @ shift


@pytree
class LinearHeightOfDraw:
    """The height of a draw, to first order: the sum of s_i l_i / n, for the draw's signs s_i.

    That serves for the Hodges-Lehmann estimate, the median of all pairs' averages, and for any
    other height that is no plain quantile. A row's multiplier is 1 + s_i, so s_i is 1 if it was
    kept.

    Attributes:
        terms: l_i / n, as in `_core/height.py`.
        mean_z: The mean of z, as the rows count in the estimate.
    """

    terms: jax.Array
    mean_z: jax.Array

    def change(self, weights: jax.Array, shift: jax.Array) -> jax.Array:
        signs = jnp.where(weights > 0, 1, -1).astype(shift.dtype)
        return signs @ self.terms - self.mean_z @ shift


def height_of_draws(
    fit: Linearised, ranks: jax.Array, order: jax.Array | None
) -> QuantileOfDraw | LinearHeightOfDraw:
    """`ranks` are the rows', in (0, 1). `order` sorts them, or is None if they are sorted."""
    mean_z = fit.Z.correlate(fit.height_shares(ranks)) * fit.n
    if not fit.height_is_a_quantile:
        return LinearHeightOfDraw(fit.height_terms() / fit.n, mean_z)
    in_order = slice(None) if order is None else order
    e = SortedResiduals(fit.residuals[in_order], fit.scoring.count, fit.Z.rank, fit.tie)
    quantile = fit.height.quantile
    fit_row = jnp.mean(quantile_rows(fit.weights[in_order], quantile).astype(quantile.dtype))
    return QuantileOfDraw(
        e, order, quantile, fit_row, tied_at(e, quantile, fit.scoring.table), mean_z
    )

"""What the layers above ask of a ranking. All take 1-D float32 or float64, and rank NaN last."""

import jax
import jax.numpy as jnp

from grr_jax.ranking import _portable, _weighted
from grr_jax.ranking._backend import dispatch


def argsort(values: jax.Array) -> jax.Array:
    """The stable sorting permutation."""
    return dispatch("grr_order", jax.lax.stop_gradient(values))


def sort(values: jax.Array) -> jax.Array:
    return values[argsort(values)]


def sort_weighted(
    values: jax.Array, weights: jax.Array | None
) -> tuple[jax.Array, jax.Array | None]:
    """The sorted values, and their weights if there are any."""
    order = argsort(values)
    return values[order], None if weights is None else weights[order]


def invert(order: jax.Array) -> jax.Array:
    """The inverse permutation: each row's place in `order`."""
    places = jnp.arange(len(order), dtype=order.dtype)
    return jnp.zeros_like(order).at[order].set(places, unique_indices=True)


def rank_scores(values: jax.Array, table: jax.Array) -> jax.Array:
    """a(R_i): the table's entry at each value's rank. Ties share the mean of those they span."""
    return dispatch("grr_scores", values, table)


def weighted_scores(values: jax.Array, weights: jax.Array, cells: _weighted.Cells) -> jax.Array:
    """The integral of the score over each value's stretch of the cumulative weight."""
    return dispatch("grr_weighted", values, weights, *cells)


def differentiable_scores(
    values: jax.Array, cells: _weighted.Cells, weights: jax.Array | None
) -> jax.Array:
    """The same scores in plain JAX, which is slower, and has derivatives in cells and weights."""
    values = jax.lax.stop_gradient(values)
    order = argsort(values)
    if weights is None:
        return _portable.scores_in_order(values, order, cells.means)
    return _weighted.scores_in_order(values, order, weights, cells)

"""What the layers above ask of a ranking. All take 1-D float32 or float64, and rank NaN last."""

from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._support.unstable import is_symbolic_zero, zero_tangent
from grr_jax.ranking import _portable, _weighted
from grr_jax.ranking._backend import dispatch


def argsort(values: jax.Array) -> jax.Array:
    """The stable sorting permutation."""
    return dispatch("grr_order", jax.lax.stop_gradient(values))


def sort(values: jax.Array) -> jax.Array:
    return values[argsort(values)]


def sort_weighted(values: jax.Array, weights: Any) -> tuple[jax.Array, Any]:
    """The sorted values, and their weights if there are any."""
    order = argsort(values)
    return values[order], None if weights is None else weights[order]


def invert(order: jax.Array) -> jax.Array:
    """The inverse permutation: each row's place in `order`."""
    places = jnp.arange(len(order), dtype=order.dtype)
    return jnp.zeros_like(order).at[order].set(places, unique_indices=True)


def _held(scores: jax.Array) -> tuple[jax.Array, Any]:
    return scores, zero_tangent(scores)


@jax.custom_jvp
def rank_scores(values: jax.Array, table: jax.Array) -> jax.Array:
    """a(R_i): the table's entry at each value's rank. Ties share the mean of those they span."""
    return dispatch("grr_scores", values, table)


def _rank_scores_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, Any]:
    # Ranks are constant between ties, so only the table has a derivative. Holding the shared mean
    # fixed at a tie picks the Clarke sub-gradient that does not depend on the order of the rows.
    (values, table), (_, table_dot) = primals, tangents
    if is_symbolic_zero(table_dot):
        return _held(rank_scores(values, table))
    values = jax.lax.stop_gradient(values)
    order = argsort(values)
    return jax.jvp(lambda a: _portable.scores_in_order(values, order, a), (table,), (table_dot,))


rank_scores.defjvp(_rank_scores_jvp, symbolic_zeros=True)


@jax.custom_jvp
def weighted_scores(values: jax.Array, weights: jax.Array, cells: _weighted.Cells) -> jax.Array:
    """The integral of the score over each value's stretch of the cumulative weight."""
    return dispatch("grr_weighted", values, weights, *cells)


def _weighted_scores_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, Any]:
    values, *others = primals
    flat, structure = jax.tree.flatten(others)
    dots = jax.tree.leaves(tangents[1:], is_leaf=is_symbolic_zero)
    moving = {i: dot for i, dot in enumerate(dots) if not is_symbolic_zero(dot)}
    if not moving:
        return _held(weighted_scores(*primals))
    values = jax.lax.stop_gradient(values)
    order = argsort(values)

    def in_order(changed: dict[int, jax.Array]) -> jax.Array:
        arrays = jax.tree.unflatten(
            structure, [changed.get(i, array) for i, array in enumerate(flat)]
        )
        return _weighted.scores_in_order(values, order, *arrays)

    return jax.jvp(in_order, ({i: flat[i] for i in moving},), (moving,))


weighted_scores.defjvp(_weighted_scores_jvp, symbolic_zeros=True)

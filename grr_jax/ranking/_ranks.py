"""What the layers above ask of a ranking. All take 1-D float32 or float64, and rank NaN last."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from grr_jax.ranking import _native, _portable
from grr_jax.ranking._backend import dispatch


def argsort(values: jax.Array) -> jax.Array:
    """The stable sorting permutation."""
    return dispatch(_native.order, _portable.order, jax.lax.stop_gradient(values))


def sort(values: jax.Array) -> jax.Array:
    return values[argsort(values)]


def invert(order: jax.Array) -> jax.Array:
    """The inverse permutation: each row's place in `order`."""
    places = jnp.arange(len(order), dtype=order.dtype)
    return jnp.zeros_like(order).at[order].set(places, unique_indices=True)


@jax.custom_jvp
def rank_scores(values: jax.Array, table: jax.Array) -> jax.Array:
    """a(R_i): the table's entry at each value's rank. Ties share the mean of those they span."""
    return dispatch(_native.scores, _portable.scores, values, table)


def _rank_scores_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, Any]:
    # Ranks are constant between ties, so only the table has a derivative. Holding the shared mean
    # fixed at a tie picks the Clarke sub-gradient that does not depend on the order of the rows.
    (values, table), (_, table_dot) = primals, tangents
    if isinstance(table_dot, SymbolicZero):
        return rank_scores(values, table), table_dot
    values = jax.lax.stop_gradient(values)
    order = argsort(values)
    return jax.jvp(lambda a: _portable.scores_in_order(values, order, a), (table,), (table_dot,))


rank_scores.defjvp(_rank_scores_jvp, symbolic_zeros=True)

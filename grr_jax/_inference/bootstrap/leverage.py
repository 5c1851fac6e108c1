"""Noticing the draws that lose every row of a rare category."""

import jax
import jax.numpy as jnp

from grr_jax._inference.bootstrap.draws import Sample
from grr_jax._support import control
from grr_jax._support.pytree import pytree

_WATCHED_ROWS = 64  # Each draw factors a matrix of this size.
# A category of k rows has leverage 1 / k or more, and vanishes from 2^-k of the draws.
_RARE_ROWS = 16


@pytree
class Leverage:
    """The rows of highest leverage, which hold any rare category, and their hat matrix."""

    rows: jax.Array
    hat: jax.Array

    def identified(self, kept: jax.Array) -> jax.Array:
        """For each of several draws, whether the rows that it keeps determine every slope."""

        def of_draw(dropped: jax.Array) -> jax.Array:
            lost = jnp.where(dropped[:, None] & dropped[None], self.hat, 0)
            pivots = jnp.diag(jnp.linalg.cholesky(jnp.eye(len(lost), dtype=lost.dtype) - lost))
            return jnp.all(pivots**2 > jnp.finfo(lost.dtype).eps ** 0.5)

        dropped = ~kept[:, self.rows]
        rare = jnp.max(self.hat) > 1 / _RARE_ROWS
        return control.cond(rare, jax.vmap(of_draw), lambda w: jnp.ones(len(w), bool), dropped)


def leverage_of(sample: Sample, leverage: jax.Array) -> Leverage:
    used = sample.rows.weights > 0
    _, rows = jax.lax.top_k(jnp.where(used, leverage, -1), min(len(used), _WATCHED_ROWS))
    roots = jnp.sqrt(sample.rows.weights[rows])
    Z = sample.rows.Z(rows) * roots[:, None]
    hat = (jnp.outer(roots, roots) + Z @ Z.T) / sample.e.n
    return Leverage(rows, jnp.where(used[rows][:, None] & used[rows][None], hat, 0))

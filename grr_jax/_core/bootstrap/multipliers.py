"""Rademacher multipliers 1 + e: each row, or each group, is either kept twice over or dropped.

A key goes in, and out comes one fair coin for each row or group: True where e = 1.

A draw may then lose every row of a rare category. With P the hat matrix of least squares among the
rows that it drops, the rest determine every slope if and only if I - P has full rank.
"""

import functools

import jax
import jax.numpy as jnp

from grr_jax._core.effects import Labels
from grr_jax._core.linearised import Linearised
from grr_jax._support import control, linalg, randomness
from grr_jax._support.types import pytree
from grr_jax.ranking._ranks import argsort, invert

_WATCHED_ROWS = 64  # Each draw factors a matrix of this size.
# A category of k rows has leverage 1 / k or more, and vanishes from 2^-k of the draws.
_RARE_ROWS = 16


def coins_of_groups(fit: Linearised, groups: Labels) -> jax.Array:
    """Each row's coin. Groups take them in an order that their data set, and not their names.

    That is by their rows' total leverage, where totals within rounding of each other are equal; and
    then by their residuals' total size.
    """
    leverage = groups.sums(fit.weights * fit.Z.variances())
    leverage = jnp.where(leverage > 0, leverage, jnp.inf)  # Unused ones come last.
    order = argsort(leverage)
    ordered = leverage[order]
    rises = ordered[1:] > ordered[:-1] * (1 + jnp.finfo(ordered.dtype).eps ** 0.6)
    tiers = jnp.cumsum(jnp.append(False, rises), dtype=ordered.dtype)[invert(order)]
    by_size = argsort(groups.sums(jnp.where(fit.Z.used, jnp.abs(fit.residuals), 0)))
    return invert(by_size[argsort(tiers[by_size])])[groups.codes]


def kept_rows(key: jax.Array, n: int, coin_of_row: jax.Array | None = None) -> jax.Array:
    """One draw's coins for n rows. Row i takes coin i, or else coin `coin_of_row[i]`.

    A coin does not depend on how many are tossed, so padding changes none.
    """
    words = randomness.words(key, -(-n // 32))
    coins = ((words[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1 == 1).ravel()
    return coins[:n] if coin_of_row is None else coins[coin_of_row]


@pytree
class RareRows:
    """The rows of highest leverage, which hold any rare category, and their hat matrix."""

    rows: jax.Array
    hat: jax.Array

    def identified(self, kept: jax.Array) -> jax.Array:
        """For each of several draws, whether the rows that it keeps determine every slope."""

        def of_draw(dropped: jax.Array) -> jax.Array:
            lost = jnp.where(dropped[:, None] & dropped[None], self.hat, 0)
            pivots = jnp.diag(linalg.cholesky(jnp.eye(len(lost), dtype=lost.dtype) - lost))
            return jnp.all(pivots**2 > jnp.finfo(lost.dtype).eps ** 0.5)

        def on_cpu(dropped: jax.Array) -> jax.Array:
            # There a batched Cholesky waits for other threads of XLA's pool. With one on each
            # device of a mesh, they can all wait for each other.
            in_turn = functools.partial(jax.lax.map, of_draw)
            return control.cond(any_rare, in_turn, lambda d: jnp.ones(len(d), bool), dropped)

        dropped, any_rare = ~kept[:, self.rows], jnp.max(self.hat) > 1 / _RARE_ROWS
        found = jax.lax.platform_dependent(dropped, cpu=on_cpu, default=jax.vmap(of_draw))
        return found | ~any_rare


def rare_rows(fit: Linearised, leverage: jax.Array) -> RareRows:
    """Those of a fit whose rows have this leverage."""
    used = fit.weights > 0
    _, rows = jax.lax.top_k(jnp.where(used, leverage, -1), min(len(used), _WATCHED_ROWS))
    roots = jnp.sqrt(fit.weights[rows])
    Z = fit.Z.rows(rows) * roots[:, None]
    hat = (jnp.outer(roots, roots) + Z @ Z.T) / fit.n
    return RareRows(rows, jnp.where(used[rows][:, None] & used[rows][None], hat, 0))

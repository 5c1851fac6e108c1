"""Rademacher multipliers 1 + e: each row, or each group, is either kept twice over or dropped.

A key goes in, and out comes one fair coin for each row or group: True where e = 1.
"""

import jax
import jax.numpy as jnp

from grr_jax._linear.linearised import Linearised
from grr_jax._support import randomness
from grr_jax._support.labels import Labels
from grr_jax.ranking._ranks import argsort, invert


def coins_of_groups(fit: Linearised, groups: Labels) -> jax.Array:
    """Each row's coin. Groups take them in an order that their data set, and not their names.

    That is by their rows' total leverage, rounded so that equal totals stay equal; and then by
    their residuals' total size.
    """
    used = fit.Z.used
    leverage = groups.sums(fit.weights * (1 + fit.Z.squared_lengths()))
    leverage = jnp.where(leverage > 0, leverage, jnp.inf).astype(jnp.float32)  # Unused ones last.
    by_size = argsort(groups.sums(jnp.where(used, jnp.abs(fit.residuals), 0)))
    return invert(by_size[argsort(leverage[by_size])])[groups.codes]


def kept_rows(key: jax.Array, n: int, coin_of_row: jax.Array | None = None) -> jax.Array:
    """One draw's coins for n rows. Row i takes coin i, or else coin `coin_of_row[i]`.

    A coin does not depend on how many are tossed, so padding changes none.
    """
    words = randomness.words(key, -(-n // 32))
    coins = ((words[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1 == 1).ravel()
    return coins[:n] if coin_of_row is None else coins[coin_of_row]

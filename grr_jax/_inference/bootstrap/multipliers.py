"""Rademacher multipliers 1 + e: each row, or each group, is either kept twice over or dropped.

A key goes in, and out comes one fair coin for each row or group: True where e = 1.
"""

import jax
import jax.numpy as jnp

from grr_jax._support import randomness


def kept_rows(key: jax.Array, n: int, coin_of_row: jax.Array | None = None) -> jax.Array:
    """One draw's coins for n rows. Row i takes coin i, or else coin `coin_of_row[i]`.

    A coin does not depend on how many are tossed, so padding changes none.
    """
    words = randomness.words(key, -(-n // 32))
    coins = ((words[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1 == 1).ravel()
    return coins[:n] if coin_of_row is None else coins[coin_of_row]

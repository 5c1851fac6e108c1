"""Rademacher multipliers 1 + e: each row, or each group, is either kept twice over or dropped."""

from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._support import randomness


def kept_rows(key: jax.Array, n: int, groups: Any = None) -> jax.Array:
    """One draw's coins. Row i's, or group i's, does not depend on how many there are."""
    words = randomness.words(key, -(-n // 32))
    coins = ((words[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1 == 1).ravel()
    return coins[:n] if groups is None else coins[groups]

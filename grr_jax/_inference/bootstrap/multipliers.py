"""Rademacher multipliers 1 + e, stored 32 to a word: a set bit is 2, and a clear one 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def draw_words(key: jax.Array, draw: jax.Array, n: int, count: Any) -> jax.Array:
    """The bits of one draw, which depend on the key and its number alone. Past `count`, none."""
    words = jax.random.bits(jax.random.fold_in(key, draw), (-(-n // 32),), jnp.uint32)
    used = jnp.clip(count - 32 * jnp.arange(len(words), dtype=jnp.int32), 0, 32)
    return words & ~(jnp.uint32(0xFFFFFFFF) << used.astype(jnp.uint32))


def is_set(words: jax.Array, rows: jax.Array) -> jax.Array:
    return (words[rows // 32] >> (rows % 32).astype(jnp.uint32)) & 1 == 1


def unpack(words: jax.Array) -> jax.Array:
    return ((words[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1 == 1).ravel()


def quantile_rows(words: jax.Array, level: jax.Array) -> jax.Array:
    """The two rows, often one and the same, either side of a quantile of those with bits set."""
    running = jnp.cumsum(lax.population_count(words).astype(jnp.int32))
    place = level * running[-1].astype(level.dtype)
    wanted = jnp.stack([jnp.ceil(place), jnp.floor(place) + 1]).astype(jnp.int32)

    def find(kth: jax.Array) -> jax.Array:
        word = jnp.sum(running < kth, dtype=jnp.int32)
        inside = jnp.cumsum(unpack(words[word][None]), dtype=jnp.int32)
        return 32 * word + jnp.sum(inside - inside[-1] + running[word] < kth, dtype=jnp.int32)

    return jax.vmap(find)(jnp.clip(wanted, 1, jnp.maximum(running[-1], 1)))

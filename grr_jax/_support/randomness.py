"""Random numbers of which the first few do not depend on how many are drawn.

Padding would otherwise change them. JAX's own have this property only for Threefry keys, and only
while `jax_threefry_partitionable` is on. These are those same numbers, under any setting.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_THREEFRY = "threefry2x32"
_FRACTION_BITS = 23  # Of a float32.


def key_of(seed: int) -> jax.Array:
    return jax.random.key(seed, impl=_THREEFRY)


def random_key(key: Any) -> jax.Array:
    """A typed Threefry key from any kind of JAX key."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key, impl=_THREEFRY if len(key) == 2 else None)
    if not jax.dtypes.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key) or key.ndim:
        raise TypeError("The first argument must be one random key, such as jax.random.key(0).")
    if key.dtype == key_of(0).dtype:
        return key
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key), key_of(0))


def keys(key: jax.Array, count: int) -> jax.Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32))


def words(key: jax.Array, count: int) -> jax.Array:
    """32 random bits each."""
    halves = jax.random.key_data(keys(key, count))
    return halves[:, 0] ^ halves[:, 1]


def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """In [0, 1), as float32. Only the first axis may grow without changing the others' numbers."""
    fractions = words(key, math.prod(shape)) >> (32 - _FRACTION_BITS)
    return (fractions.astype(jnp.float32) * 2.0**-_FRACTION_BITS).reshape(shape)

"""NaN as the answer to bad input, since a compiled program cannot raise."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def spoiled_by(value: jax.Array, *sources: ArrayLike) -> jax.Array:
    """`value`, but NaN wherever a source is NaN or infinite. The shapes broadcast."""
    for source in sources:
        value = value + 0 * source
    return value


def nan_unless(valid: ArrayLike, value: ArrayLike) -> jax.Array:
    """`value` where it is `valid`, and NaN elsewhere."""
    return jnp.where(valid, value, jnp.nan)

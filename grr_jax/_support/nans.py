"""NaN as the answer to bad input, since a compiled program cannot raise."""

from typing import Any

import jax.numpy as jnp


def spoiled_by(value: Any, *sources: Any) -> Any:
    """`value`, but NaN wherever a source is NaN or infinite. The shapes broadcast."""
    for source in sources:
        value = value + 0 * source
    return value


def nan_unless(valid: Any, value: Any) -> Any:
    return jnp.where(valid, value, jnp.nan)

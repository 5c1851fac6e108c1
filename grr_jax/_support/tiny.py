"""Weights of any size that float32 holds.

XLA takes a subnormal number, one under 1.2e-38, for 0 in arithmetic and in comparisons. It does
move one unchanged. So a weight that small is read from its bits, which count multiples of 2^-149.
"""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

_LIFT = 2.0**64  # It takes any subnormal number well into the normal range.


def _lifted(weights: jax.Array) -> jax.Array:
    """The weights times `_LIFT`. Large ones overflow."""
    if weights.dtype != jnp.float32:
        return weights * _LIFT
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(weights), jnp.int32)
    size = bits & (2**31 - 1)
    subnormal = jnp.where(bits < 0, -size, size).astype(weights.dtype) * (2.0**-149 * _LIFT)
    return jnp.where(size < 2**23, subnormal, weights * _LIFT)


def signs(weights: jax.Array) -> jax.Array:
    """-1, 0 or 1 for each weight, and NaN for NaN."""
    return jnp.sign(_lifted(weights) if weights.dtype == jnp.float32 else weights)


def converted(weights: jax.Array, dtype: DTypeLike) -> jax.Array:
    """The weights in float32 or float64."""
    plain = jnp.asarray(weights, dtype)
    if weights.dtype != jnp.float32 or dtype == jnp.float32:
        return plain
    return jnp.where(plain == 0, _lifted(weights).astype(dtype) / _LIFT, plain)


def relative(weights: jax.Array, axis_name: Hashable | None = None) -> jax.Array:
    """The weights over the largest of them, on any shard; or zeros, if all are 0."""
    lifted = _lifted(weights)
    largest = jax.lax.stop_gradient(jnp.stack([jnp.max(weights), jnp.max(lifted)]))
    plain, of_lifted = largest if axis_name is None else jax.lax.pmax(largest, axis_name)
    # XLA divides by way of a reciprocal, so the divisor must not be huge either.
    shrink = jnp.where(plain > _LIFT, 1 / _LIFT, 1).astype(weights.dtype)
    are_small = of_lifted < 1
    divisor = jnp.where(are_small, of_lifted, plain * shrink)
    return jnp.where(are_small, lifted, weights * shrink) / jnp.where(divisor > 0, divisor, 1)


def from_one_shard(values: jax.Array, axis_name: Hashable) -> jax.Array:
    """The sum over the shards of entries that are 0 on all shards but one."""
    if values.dtype != jnp.float32:
        return jax.lax.psum(values, axis_name)
    bits = jax.lax.psum(jax.lax.bitcast_convert_type(values, jnp.int32), axis_name)
    return jax.lax.bitcast_convert_type(bits, jnp.float32)

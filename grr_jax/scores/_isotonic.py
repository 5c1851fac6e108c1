"""The nearest increasing sequence, in array operations that suit jit and vmap.

Values v go in, and the increasing m that minimises sum (m_i - v_i)^2 comes out. It is constant on
blocks, where it is the mean of v, and it is the slope of the lower convex hull of v's running sum.
"""

import jax
import jax.numpy as jnp
from jax import lax

from grr_jax._support import control

_ROUNDINGS = 4  # A point must lie this many rounding errors below a chord to split it.


def _block_means(
    values: jax.Array, weights: jax.Array, starts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For each entry, the mean of its block, and the index at which that block starts."""
    n = len(values)
    first = lax.cummax(jnp.where(starts, jnp.arange(n, dtype=jnp.int32), 0))
    terms = jnp.stack([weights * values, weights], axis=1)
    totals = jax.ops.segment_sum(terms, first, n)[first]
    return totals[:, 0] / totals[:, 1], first


def _new_corners(values: jax.Array, weights: jax.Array, starts: jax.Array) -> jax.Array:
    """A round of Quickhull: each block splits where the running sum is furthest below its chord."""
    means, first = _block_means(values, weights, starts)
    running = jnp.append(0.0, jnp.cumsum(weights * (values - means))[:-1])
    height = running - running[first]  # Above the block's chord.
    lowest = jax.ops.segment_min(height, first, len(values))[first]
    rounding = _ROUNDINGS * jnp.finfo(height.dtype).eps * jnp.max(jnp.abs(values))
    return (height == lowest) & (height < -rounding)


def isotonic(values: jax.Array, keep: jax.Array, weights: jax.Array | None = None) -> jax.Array:
    """The least-squares increasing fit to the leading entries, which `keep` marks; then zeros.

    Any weights must be positive. Gradients pass through the blocks' means, with the blocks held
    fixed.
    """
    values = jnp.where(keep, values, 0)
    weights = jnp.ones_like(values) if weights is None else weights
    fixed = lax.stop_gradient(values)

    def split(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Which entries begin a block, as the hull's corners so far; and whether any is new."""
        starts, _ = state
        corners = _new_corners(fixed, weights, starts)
        return starts | corners, jnp.any(corners)

    # A sequence that already increases is its own fit, and needs no rounds.
    increases = jnp.all((jnp.diff(fixed) >= 0) | ~keep[1:])
    starts = (jnp.arange(len(values), dtype=jnp.int32) == 0) | ~keep | increases
    starts, _ = control.while_loop(lambda state: state[1], split, (starts, ~increases))
    return _block_means(values, weights, starts)[0]

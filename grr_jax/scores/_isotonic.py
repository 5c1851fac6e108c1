"""The nearest increasing sequence, in array operations that suit jit and vmap."""

import jax
import jax.numpy as jnp
from jax import lax

from grr_jax._support import control


def isotonic(values: jax.Array, keep: jax.Array) -> jax.Array:
    """The least-squares increasing fit to the leading entries, those that `keep` marks.

    The fit is the slope of the lower convex hull of the running sum. Quickhull finds that: each
    round splits every block at the point lying furthest below its chord.
    """
    n = len(values)
    index = jnp.arange(n, dtype=jnp.int32)
    values = jnp.where(keep, values, 0)
    fixed = lax.stop_gradient(values)

    def pool(x: jax.Array, starts: jax.Array) -> tuple[jax.Array, jax.Array]:
        first = lax.cummax(jnp.where(starts, index, 0))
        sums = jax.ops.segment_sum(jnp.stack([x, jnp.ones_like(x)], axis=1), first, n)[first]
        return sums[:, 0] / sums[:, 1], first

    def split(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        starts, _ = state
        means, first = pool(fixed, starts)
        before = jnp.append(0.0, jnp.cumsum(fixed - means)[:-1])
        gap = before - before[first]
        deepest = jax.ops.segment_min(gap, first, n)[first]
        new = (gap == deepest) & (gap < -4 * jnp.finfo(gap.dtype).eps * jnp.max(jnp.abs(fixed)))
        return starts | new, jnp.any(new)

    # A sequence that already increases is its own fit, and needs no rounds.
    increases = jnp.all((jnp.diff(fixed) >= 0) | ~keep[1:])
    starts = (index == 0) | ~keep | increases
    starts, _ = control.while_loop(lambda state: state[1], split, (starts, ~increases))
    return pool(values, starts)[0]

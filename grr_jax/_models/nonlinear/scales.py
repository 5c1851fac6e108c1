"""The scales of blocks of residuals that are in different units.

Residuals go in, and a scale for each block comes out. It is an M-estimate: the s at which

    the mean of z^2 / (1 + z^2) is (1 - k / n) / 2,    for z = r / (0.612 s).

That is Cauchy's likelihood equation, so up to half of a block may be outliers, and under normal
noise s tends to the standard deviation. k allows for the residuals that the fit can bring to 0. It
is the number of the whole model's parameters, or half of the block's n rows if that is less. So a
small block's scale errs on the large side.
"""

import jax
import jax.numpy as jnp

from grr_jax._support import control
from grr_jax._support.arrays import normalised

_AT_NORMAL = 0.612
_BISECTIONS = 32  # Of log s, over all that the dtype holds.
_FEWEST_DF = 2.5


def m_scale(
    residuals: jax.Array, where: jax.Array | None, weights: jax.Array | None, parameters: int
) -> jax.Array:
    """One block's scale. It is NaN if the block has no rows, or if about half of them are 0."""
    dtype = residuals.dtype
    kept = jnp.ones(len(residuals), bool) if where is None else where
    shares = normalised(jnp.ones_like(residuals) if weights is None else weights, kept, dtype)
    n = jnp.sum(kept, dtype=dtype)
    wanted = (n - jnp.minimum(parameters, n / 2)) / 2
    log_sizes = jnp.log(jnp.where(kept, jnp.abs(residuals), 0))

    def is_too_small(log_s: jax.Array) -> jax.Array:
        return shares @ jax.nn.sigmoid(2 * (log_sizes - log_s)) > wanted

    def halve(_: int, ends: jax.Array) -> jax.Array:
        middle = jnp.mean(ends)
        return jnp.where(is_too_small(middle), ends.at[0].set(middle), ends.at[1].set(middle))

    limits = jnp.log(jnp.array([jnp.finfo(dtype).tiny, jnp.finfo(dtype).max], dtype))
    log_s = jnp.mean(control.fori_loop(_BISECTIONS, halve, limits))
    return jnp.where(is_too_small(limits[0]), jnp.exp(log_s) / _AT_NORMAL, jnp.nan)


def shows_its_scale(rows: jax.Array, leverage: jax.Array) -> jax.Array:
    """Whether a block has rows to spare, given the sum of their leverages. An empty one needs none.

    The fit can bring about that many residuals to 0, and the scale breaks down if they are half.
    """
    return (rows == 0) | (rows - leverage > jnp.maximum(leverage, _FEWEST_DF))

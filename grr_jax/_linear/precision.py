"""What rounding leaves of the residuals, where the signal is very large beside the noise.

Sorted residuals go in, with the rounding error of one. float32 has 7 digits, so once the fitted
values are 10,000 times the noise, only 3 are left for it. float64 has digits to spare.
"""

import jax
import jax.numpy as jnp

from grr_jax._linear.curvature import ROUNDINGS
from grr_jax._support.types import Count
from grr_jax.ranking._order_statistics import spread

# Treating residuals as tied within this share of their spread moves errors by about 1%.
_HARMLESS_TIE = 0.005
_FEWEST_ROUNDINGS = 2  # Within which residuals are tied, however little noise there is.
_EXACT = 2  # Residuals whose spread is under so many roundings may be those of an exact line.


def _has_room(width: jax.Array, rounding: jax.Array) -> jax.Array:
    """Whether a tie can be both harmless and wider than rounding."""
    return _FEWEST_ROUNDINGS * rounding <= _HARMLESS_TIE * width


def resolution_for_ties(ordered: jax.Array, count: Count, rounding: jax.Array) -> jax.Array:
    """`rounding`; or less, where the usual margin of `ROUNDINGS` would blur real noise."""
    if ordered.dtype == jnp.float64:
        return rounding
    width = spread(ordered, count)
    narrower = jnp.minimum(rounding, _HARMLESS_TIE * width / ROUNDINGS)
    return jnp.where(_has_room(width, rounding), narrower, rounding)


def is_spent(ordered: jax.Array, count: Count, rounding: jax.Array, size: jax.Array) -> jax.Array:
    """Whether there is noise, but too few digits of it for standard errors.

    `size` is that of y and of the terms of X @ coef before centring, at which they were stored.
    """
    if ordered.dtype == jnp.float64:
        return jnp.bool(False)
    width = spread(ordered, count)
    exact = jnp.maximum(_EXACT * rounding, jnp.finfo(ordered.dtype).eps * size)
    return (width > exact) & ~_has_room(width, rounding)

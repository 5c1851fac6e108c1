"""The loss of a row whose noise has a size of its own, which the model predicts too.

The model is y = m(x) + s(x) e, with one unknown law F for e. For r = y - m and z = r / s, a row has

    the value   s CRPS(F, z),
    d / dr    = phi(F(z)),
    d / ds    = 1 - 4 z^2 / (3 + z^2).

The last is s times the derivative of Student's negative log-likelihood on 3 degrees of freedom. It
is bounded, and it finds s up to a constant under any law, which F then takes up. Neither derivative
has units.

They are not the value's own derivatives. The value is there to compare models: the continuous
ranked probability score (Gneiting and Raftery, 2007) is least for the true law of y, whereas
s rho(z) would fall for ever as s grew.
"""

import jax
import jax.numpy as jnp

from grr_jax._core.running.curve import cell_of, middles
from grr_jax._core.running.state import RunningState

_DEGREES_OF_FREEDOM = 3


def _crps(z: jax.Array, cell: jax.Array, knots: jax.Array, edges: jax.Array) -> jax.Array:
    """Twice the check loss of z - q(tau), averaged over tau, for the quantiles q that are `knots`.

    Each knot stands for the ranks that are nearest to its own, and `cell` counts those below z.
    """
    bounds = jnp.concatenate([edges[:1], middles(edges[1:-1]), edges[-1:]])
    taus, shares = middles(bounds), jnp.diff(bounds)
    from_below = jnp.pad(jnp.cumsum(shares * taus * knots), (1, 0))
    from_above = jnp.pad(jax.lax.cumsum(shares * (1 - taus) * knots, reverse=True), (0, 1))
    return (2 * bounds[cell] - 1) * z + 2 * (from_above - from_below)[cell]


def scaled_losses(
    edges: jax.Array, residuals: jax.Array, scale: jax.Array, state: RunningState
) -> jax.Array:
    """Each row's value, with the derivatives above."""
    r, s = jax.lax.stop_gradient((residuals, scale))
    z, knots = r / s, state.knots.astype(r.dtype)
    cell = cell_of(z, knots)
    in_residual = state.slopes[cell].astype(r.dtype)
    in_scale = 1 - (_DEGREES_OF_FREEDOM + 1) / (1 + _DEGREES_OF_FREEDOM / z**2)
    value = s * _crps(z, cell, knots, edges)
    return value + in_residual * (residuals - r) + in_scale * (scale - s)

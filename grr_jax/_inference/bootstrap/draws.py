"""One bootstrap draw: Algorithm 3 from the fit, with weighted ranks and Newton's steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from scipy.special import ndtri

from grr_jax._inference.bootstrap.multipliers import kept_rows
from grr_jax._linear.curvature import Residuals
from grr_jax._linear.sensitivity import Sensitivity
from grr_jax._support import control
from grr_jax._support.pytree import pytree
from grr_jax.scores._scoring import Scoring

_MAX_STEPS = 25  # Newton's steps settle in 2 or 3. A draw that takes this many is adrift.
_SETTLED = 0.2  # In standard errors. That last step is still taken, so far less than it remains.
_OVERSHOOT = 0.3  # A move that undoes this share of the last one halves all later moves.
# This share of the draws is mirrored about the fit. Where a few far-out rows of X set a slope, the
# draws' skew says only which of them this sample happens to hold, and often points the wrong way.
_MIRRORED = 0.25


@pytree
class Sample:
    """The data in order of residual, so that a row's multiplier does not depend on row order.

    Attributes:
        weights: The fit's own, or 1; and 0 in masked rows.
        groups: None, or each row's group.
    """

    Z: jax.Array
    e: Residuals
    scoring: Scoring
    weights: jax.Array
    groups: Any

    def pull(self, scoring: Scoring, shift: jax.Array) -> jax.Array:
        """Minus the sub-gradient of a draw's loss, with the coefficients moved by `shift`."""
        return scoring(self.e.ordered - self.Z @ shift) @ self.Z / self.e.n


class Newton(NamedTuple):
    """The inverse Hessian, and the move that each row's multiplier makes to first order.

    With noise independent of X the former is tau times the identity. Real data can be far from
    that, and a scalar step then crawls in one direction and diverges in another.

    Attributes:
        tilt: The pull at the fit itself, where that is not quite a stationary point.
    """

    matrix: jax.Array
    parts: Sensitivity
    tilt: jax.Array


class _State(NamedTuple):
    shift: jax.Array
    move: jax.Array
    damping: jax.Array
    steps: jax.Array


def _settle(sample: Sample, newton: Newton, kept: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How far a draw moves the coefficients, and whether it settled."""
    scoring, n = sample.scoring.weighted(jnp.where(kept, sample.weights, 0)), sample.e.n
    std_error = jnp.sqrt(jnp.sum(newton.matrix**2, axis=1) / n)

    def settled(state: _State) -> jax.Array:
        # The first move only extrapolates from the fit, so it proves nothing.
        return (state.steps > 1) & jnp.all(jnp.abs(state.move) <= _SETTLED * std_error)

    def going(state: _State) -> jax.Array:
        return ~settled(state) & (state.steps < _MAX_STEPS) & jnp.all(jnp.isfinite(state.shift))

    def step(state: _State) -> _State:
        move = state.damping * newton.matrix @ (sample.pull(scoring, state.shift) - newton.tilt)
        # Undoing much of the last move means a kink between the two, or too long a step.
        factor = jnp.where(move @ state.move < -_OVERSHOOT * state.move @ state.move, 0.5, 1.0)
        move *= factor
        return _State(state.shift + move, move, state.damping * factor, state.steps + 1)

    first = newton.matrix @ newton.parts.influence_sum(sample.Z, kept.astype(n.dtype)) * (2 / n)
    start = _State(first, first, jnp.ones((), first.dtype), jnp.int32(1))
    state = control.while_loop(going, step, start)
    return state.shift, settled(state)


class Draw(NamedTuple):
    """`shift` is of the whitened slopes, `mirror` is 1 or -1, and `luck` is standard normal."""

    kept: jax.Array
    shift: jax.Array
    mirror: jax.Array
    luck: jax.Array
    settled: jax.Array


def draw(sample: Sample, newton: Newton, key: jax.Array) -> Draw:
    (n,), dtype = sample.weights.shape, sample.weights.dtype
    # Rows take the key's first numbers and the rest are folded in, so padding changes neither.
    kept = kept_rows(key, n, sample.groups) & (sample.weights > 0)
    for_signs, for_rest = (jax.random.fold_in(key, 0xFFFFFFFF - i) for i in range(2))
    some = jnp.any(kept)
    shift, settled = _settle(sample, newton, kept | ~some)
    signs = 2 * kept_rows(for_signs, n).astype(dtype) - 1
    # The fit took up a part of each row's pull, which no multiplier can show.
    unseen = newton.parts.hat * sample.weights / sample.e.n
    shift += newton.matrix @ newton.parts.centred_sum(sample.Z, signs * unseen)
    coin, luck = jax.random.normal(for_rest, (2,), jnp.float32).astype(dtype)
    mirror = jnp.where(coin < float(ndtri(_MIRRORED)), -1, 1).astype(dtype)
    return Draw(kept | ~some, shift, mirror, luck, settled & some)

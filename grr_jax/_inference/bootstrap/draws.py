"""One bootstrap draw: Algorithm 3 from the fit, on centred and whitened columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._inference.bootstrap.multipliers import unpack
from grr_jax._linear.curvature import Residuals
from grr_jax._support.pytree import pytree
from grr_jax.scores._scoring import Scoring

_MAX_STEPS = 25  # Newton's steps settle in 2 or 3. A draw that takes this many is adrift.
_OVERSHOOT = 0.3  # A move that undoes this share of the last one halves all later moves.
_PROBE = 2  # In standard errors, the length of a difference: about as far as the draws go.
# No direction is taken to curve by less than `_FLATTEST` of the median one, nor that by less than
# `_FLATTEST_MEDIAN` of c_H. A noisy estimate near zero would fling a draw far away.
_FLATTEST, _FLATTEST_MEDIAN = 0.05, 0.25
_SETTLED = 0.2  # In standard errors. That last step is still taken, so far less than it remains.


@pytree
class Sample:
    """The data in order of residual, so that a row's multiplier does not depend on row order.

    Multiplied scores do not sum to zero, so `Z` must be centred.
    """

    Z: jax.Array
    e: Residuals
    scoring: Scoring

    def pull(self, scores: jax.Array, words: jax.Array) -> jax.Array:
        """Minus the sub-gradient of the multiplied loss, from the rows' scores."""
        return jnp.where(unpack(words)[: len(scores)], 2 * scores, 0) @ self.Z / self.e.n

    def pull_at(self, shift: jax.Array, words: jax.Array) -> jax.Array:
        """`pull` with the coefficients moved by `shift`. The ranks stay unweighted."""
        return self.pull(self.scoring(self.e.ordered - self.Z @ shift), words)


def newton_matrix(sample: Sample, step: jax.Array, chunk: int) -> jax.Array:
    """The inverse Hessian of the loss, from differences of its sub-gradient.

    With noise independent of X this is `step` times the identity. Real data can be far from that,
    and a scalar step then crawls in one direction and diverges in another.
    """
    p, dtype = sample.Z.shape[1], step.dtype
    if p == 0:
        return jnp.zeros((0, 0), dtype)
    length = _PROBE * step * p**0.25 / jnp.sqrt(sample.e.n)
    every_row = jnp.full(-(-len(sample.Z) // 32), 0xFFFFFFFF, jnp.uint32)
    chunk = min(chunk, 2 * p)
    probes = length * jnp.vstack([-jnp.eye(p, dtype=dtype), jnp.eye(p, dtype=dtype)])
    probes = jnp.pad(probes, ((0, -2 * p % chunk), (0, 0)))
    pulls = jax.lax.map(lambda shift: sample.pull_at(shift, every_row), probes, batch_size=chunk)
    hessian = (pulls[:p] - pulls[p : 2 * p]) / (4 * length)

    # The true Hessian is symmetric, so the rest measures the noise, which is shrunk away.
    noise = jnp.sum((hessian - hessian.T) ** 2) / p
    values, vectors = jnp.linalg.eigh(hessian)
    typical = jnp.maximum(values[p // 2], _FLATTEST_MEDIAN / step)
    excess = jnp.sign(values - typical) * jnp.sqrt(jnp.maximum((values - typical) ** 2 - noise, 0))
    values = jnp.maximum(typical + excess, jnp.clip(jnp.sqrt(noise), _FLATTEST * typical, typical))
    return jnp.where(step > 0, vectors / values[None] @ vectors.T, 0)


class _State(NamedTuple):
    shift: jax.Array
    move: jax.Array
    damping: jax.Array
    steps: jax.Array


def settle(
    sample: Sample, newton: jax.Array, scores: jax.Array, words: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """How far a draw moves the coefficients, and whether it settled. `scores` are the fit's."""
    std_error = jnp.sqrt(jnp.sum(newton**2, axis=1) / sample.e.n)

    def settled(state: _State) -> jax.Array:
        # The first move only extrapolates from the fit, so it proves nothing.
        return (state.steps > 1) & jnp.all(jnp.abs(state.move) <= _SETTLED * std_error)

    def going(state: _State) -> jax.Array:
        return ~settled(state) & (state.steps < _MAX_STEPS) & jnp.all(jnp.isfinite(state.shift))

    def step(state: _State) -> _State:
        move = state.damping * newton @ sample.pull_at(state.shift, words)
        # Undoing much of the last move means a kink between the two, or too long a step.
        factor = jnp.where(move @ state.move < -_OVERSHOOT * state.move @ state.move, 0.5, 1.0)
        move *= factor
        return _State(state.shift + move, move, state.damping * factor, state.steps + 1)

    first = newton @ sample.pull(scores, words)
    start = _State(first, first, jnp.ones((), first.dtype), jnp.int32(1))
    state = jax.lax.while_loop(going, step, start)
    return state.shift, settled(state)

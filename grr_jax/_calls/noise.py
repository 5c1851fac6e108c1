"""What `RunningLoss.noise` returns: the residuals' quantiles, mean and draws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.programs import program
from grr_jax._core.running.noise import noise_mean, noise_quantiles
from grr_jax._core.running.state import RunningState
from grr_jax._support.checks import is_traced, real_array
from grr_jax._support.guest import own_transfers
from grr_jax._support.randomness import random_key
from grr_jax._support.types import pytree

_quantiles, _mean = program(noise_quantiles), program(noise_mean)


@pytree
class NoiseLaw:
    """The law of target - prediction, over the scale if the loss was given one.

    It is that of the rows in a running loss's memory. If the state has outputs, each has a law of
    its own, and they lie along a last axis of every result. No gradient passes through it.
    """

    _state: RunningState

    @own_transfers
    def quantile(self, taus: ArrayLike) -> jax.Array:
        """The quantiles at `taus`, in their shape. A target's is prediction + scale * quantile.

        Those at 0 and 1 are the least and the greatest residual in the memory.
        """
        taus = real_array("taus", taus)
        if not is_traced(taus) and not all(0 <= tau <= 1 for tau in np.asarray(taus).flat):
            raise ValueError(f"taus must lie from 0 to 1, as 0.95 does, but are {taus}.")
        if outputs := self._state.steps.shape:
            taus = jnp.broadcast_to(taus[..., None], taus.shape + outputs)
        return _quantiles(self._state, taus)

    @own_transfers
    def mean(self) -> jax.Array:
        """The mean. A prediction aims at a median, and prediction + scale * mean at the mean."""
        return _mean(self._state)

    @own_transfers
    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """Independent draws in this shape, to which any outputs add their axis."""
        full = np.broadcast_shapes(shape) + self._state.steps.shape
        taus = jax.random.uniform(random_key(key), full, self._state.targets.dtype)
        return _quantiles(self._state, taus)

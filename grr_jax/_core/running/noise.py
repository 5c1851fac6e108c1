"""The law of the noise, as the recent rows show it.

A state goes in. Out comes the weighted empirical distribution of its residuals, from which a model
gets predictive quantiles, prediction + scale F^-1(tau). The residuals are not centred, so these
allow for any bias that the model still has.
"""

import jax
import jax.numpy as jnp

from grr_jax._core.running.memory import quantiles, recent_rows
from grr_jax._core.running.state import RunningState
from grr_jax._support.arrays import nan_unless


def noise_quantiles(state: RunningState, taus: jax.Array) -> jax.Array:
    """F^-1(taus). If the state has outputs, they lie along the last axis of `taus`."""
    if state.steps.ndim == 1:
        return jax.vmap(noise_quantiles, (0, -1), -1)(state, taus)
    recent = recent_rows(state)
    found = quantiles(recent.residuals, recent.shares, taus)
    return nan_unless((taus >= 0) & (taus <= 1), found)


def noise_mean(state: RunningState) -> jax.Array:
    """The residuals' weighted mean, for each output."""
    if state.steps.ndim == 1:
        return jax.vmap(noise_mean)(state)
    recent = recent_rows(state)
    return jnp.sum(recent.shares * jnp.nan_to_num(recent.residuals))

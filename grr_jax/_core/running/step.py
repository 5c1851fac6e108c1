"""One step of the running loss: the GRR loss with each residual ranked among recent ones.

Predictions, targets and a state go in. Out come the weighted mean of rho(target - prediction),

    L = sum of w_i rho(r_i) / sum of w_i,        dL / dr_i = w_i phi(F(r_i)) / sum of w_i,

where the state alone defines rho, and the state with this batch taken in.
"""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._core.running.curve import rho
from grr_jax._core.running.memory import BatchRows, remember
from grr_jax._core.running.refresh import refreshed_if_due
from grr_jax._core.running.state import RunningState
from grr_jax._support.arrays import float_dtype, nan_unless, rows_kept
from grr_jax.scores._score import Score


def _by_output(values: jax.Array, state: RunningState) -> jax.Array:
    """A vector of all the entries, or one such vector for each output that the state has."""
    if state.steps.ndim == 0:
        return values.ravel()
    return values.reshape(-1, len(state.steps)).T


def running_step(
    score: Score | None,
    state: RunningState,
    predictions: jax.Array,
    targets: jax.Array,
    where: jax.Array | None,
    weights: jax.Array | None,
    *,
    axis_name: Hashable | None,
) -> tuple[jax.Array, RunningState]:
    score, state = jax.lax.stop_gradient((score, state))
    dtype = float_dtype(predictions, targets)
    kept = rows_kept(where, weights)

    def entries(values: ArrayLike) -> jax.Array:
        values = jnp.broadcast_to(jnp.asarray(values, dtype), targets.shape)
        # Masking comes first, so that a masked NaN reaches no gradient.
        return _by_output(values if kept is None else jnp.where(kept, values, 0), state)

    batch = BatchRows(
        entries(predictions), entries(targets), entries(1 if weights is None else weights)
    )
    residuals = batch.targets - batch.predictions
    losses = (rho if state.steps.ndim == 0 else jax.vmap(rho))(residuals, state)
    is_sound = jnp.isfinite(residuals) & jnp.isfinite(batch.weights) & (batch.weights >= 0)
    sums = jnp.sum(batch.weights * losses), jnp.sum(batch.weights), jnp.sum(~is_sound, dtype=dtype)
    total, total_weight, faults = sums if axis_name is None else jax.lax.psum(sums, axis_name)
    value = total / jnp.where(total_weight > 0, total_weight, 1) * nan_unless(faults == 0, 1.0)

    def advanced(state: RunningState, batch: BatchRows) -> RunningState:
        after = remember(state, batch, faults == 0, all_kept=kept is None, axis_name=axis_name)
        return refreshed_if_due(score, after, took_a_step=after.steps != state.steps)

    advance = advanced if state.steps.ndim == 0 else jax.vmap(advanced)
    return value, advance(state, jax.lax.stop_gradient(batch))

"""One step of the running loss: the GRR loss with each residual ranked among recent ones.

Predictions, targets and a state go in. Out come the weighted mean of rho(target - prediction),

    L = sum of w_i rho(r_i) / sum of w_i,        dL / dr_i = w_i phi(F(r_i)) / sum of w_i,

where the state alone defines rho, and the state with this batch taken in. If the model predicts the
noise's scale too, `scale.py` takes the place of rho, and rows are remembered in its units.
"""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from grr_jax._core.running.curve import edges_for, rho
from grr_jax._core.running.memory import BatchRows, remember
from grr_jax._core.running.refresh import refreshed_if_due
from grr_jax._core.running.scale import scaled_losses
from grr_jax._core.running.state import RunningState
from grr_jax._support.arrays import float_dtype, nan_unless, rows_kept
from grr_jax._support.tiny import converted, relative, signs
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
    scale: jax.Array | None,
    where: jax.Array | None,
    weights: jax.Array | None,
    *,
    axis_name: Hashable | None,
) -> tuple[jax.Array, RunningState]:
    score, state = jax.lax.stop_gradient((score, state))
    dtype = float_dtype(predictions, targets)
    for_each_output = (lambda function: function) if state.steps.ndim == 0 else jax.vmap
    weights = None if weights is None else converted(weights, state.weights.dtype)
    kept = rows_kept(where, weights)

    def entries(values: ArrayLike, dtype: DTypeLike = dtype, if_masked: int = 0) -> jax.Array:
        values = jnp.broadcast_to(jnp.asarray(values, dtype), targets.shape)
        # Masking comes first, so that a masked NaN reaches no gradient.
        return _by_output(values if kept is None else jnp.where(kept, values, if_masked), state)

    given = entries(1 if weights is None else weights, state.weights.dtype)
    batch = BatchRows(entries(predictions), entries(targets), given)
    residuals = batch.targets - batch.predictions
    is_sound = jnp.isfinite(residuals) & jnp.isfinite(given) & (signs(given) >= 0)
    if scale is None:
        losses = for_each_output(rho)(residuals, state)
    else:
        s = entries(scale, if_masked=1)
        of_output = functools.partial(scaled_losses, edges_for(score, dtype))
        losses = for_each_output(of_output)(residuals, s, state)
        batch = BatchRows(batch.predictions / s, batch.targets / s, given)
        is_sound &= (s > 0) & jnp.isfinite(s) & jnp.isfinite(batch.targets - batch.predictions)

    w = (given if weights is None else relative(given, axis_name)).astype(dtype)
    sums = jnp.sum(w * losses), jnp.sum(w), jnp.sum(~is_sound, dtype=dtype)
    total, total_weight, faults = sums if axis_name is None else jax.lax.psum(sums, axis_name)
    value = total / jnp.where(total_weight > 0, total_weight, 1) * nan_unless(faults == 0, 1.0)

    def advanced(state: RunningState, batch: BatchRows) -> RunningState:
        after = remember(state, batch, faults == 0, all_kept=kept is None, axis_name=axis_name)
        return refreshed_if_due(score, after, took_a_step=after.steps != state.steps)

    return value, for_each_output(advanced)(state, jax.lax.stop_gradient(batch))

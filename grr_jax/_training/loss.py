"""`running_loss`: the GRR loss with each residual ranked among recent ones, not within its batch.

Predictions, targets and a state go in. Out come the weighted mean of rho(target - prediction),

    L = sum of w_i rho(r_i) / sum of w_i,        dL / dr_i = w_i phi(F(r_i)) / sum of w_i,

where the state alone defines rho, and the state with this batch taken in.
"""

import dataclasses
import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._support.checks import is_traced, mask_array, real_array, whole_number
from grr_jax._support.guest import own_transfers
from grr_jax._support.nans import nan_unless
from grr_jax._support.runtime import float_dtype, program
from grr_jax._support.types import AnyArray
from grr_jax._support.weights import check_weights, rows_kept, weight_array
from grr_jax._training.curve import CELLS, rho
from grr_jax._training.memory import BatchRows, remember
from grr_jax._training.refresh import refreshed_if_due, stage_one_slopes
from grr_jax._training.state import RunningState
from grr_jax.scores._classic import as_score
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score


def _by_output(values: jax.Array, state: RunningState) -> jax.Array:
    """A vector of all the entries, or one such vector for each output that the state has."""
    if state.steps.ndim == 0:
        return values.ravel()
    return values.reshape(-1, len(state.steps)).T


@functools.partial(program, static=("axis_name",))
def _step(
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


def _aligned(name: str, values: AnyArray, shape: tuple[int, ...], has_outputs: bool) -> AnyArray:
    """A mask or weights with the axes of the targets, so that no axis is taken for another."""
    if has_outputs and values.shape == shape[:-1]:
        return values[..., None]
    fits = values.ndim == len(shape) and all(
        size in (1, full) for size, full in zip(values.shape, shape, strict=True)
    )
    if not fits and values.ndim > 0:
        raise ValueError(
            f"{name} has shape {values.shape}, but the targets {shape}. Give it their shape, with "
            "1 for any axis along which it is the same."
        )
    return values


def _check_weights_in_use(
    weights: AnyArray, where: AnyArray | None, shape: tuple[int, ...]
) -> None:
    """Raises for a bad weight, if they can be read. They may all be 0, as in a batch of padding."""
    if is_traced(where, weights) or not getattr(weights, "is_fully_addressable", True):
        return
    in_use = np.where(True if where is None else where, np.asarray(weights, float), 0)
    if in_use.any():
        check_weights(np.broadcast_to(in_use, shape).ravel())


@dataclasses.dataclass(frozen=True, eq=False)
class RunningLoss:
    """A loss for training loops, which `running_loss` makes. All that changes is in its state."""

    _score: Score | None  # None is the score to be learned.
    _memory: int
    _axis_name: Hashable | None

    @own_transfers
    def init(self, outputs: int | None = None) -> RunningState:
        """The state before the first step: a named tuple of arrays, whose shapes never change.

        Args:
            outputs: The length of the targets' last axis, if each place along it has noise of its
                own. With None, all entries share one law.
        """
        leading = () if outputs is None else (whole_number("outputs", outputs, 1),)
        dtype = float_dtype()
        slopes = _first_slopes(self._score, dtype)
        return RunningState(
            predictions=jnp.zeros((*leading, self._memory), dtype),
            targets=jnp.zeros((*leading, self._memory), dtype),
            weights=jnp.zeros((*leading, self._memory), dtype),
            position=jnp.zeros(leading, jnp.int32),
            steps=jnp.zeros(leading, jnp.int32),
            # With every knot at 0, the first step's loss is the absolute error, or the check loss.
            knots=jnp.zeros((*leading, CELLS - 1), dtype),
            slopes=jnp.broadcast_to(jax.lax.stop_gradient(slopes), (*leading, CELLS)),
            intercepts=jnp.zeros((*leading, CELLS), dtype),
            log_scale=jnp.zeros(leading, dtype),
            settled=jnp.zeros(leading, bool),
        )

    @own_transfers
    def __call__(
        self,
        predictions: ArrayLike,
        targets: ArrayLike,
        state: RunningState,
        *,
        where: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> tuple[jax.Array, RunningState]:
        """The batch's loss under `state`, and the state for the next step.

        Args:
            predictions: Of any shape. Every entry is a row.
            targets: Of the same shape.
            state: From `init` or the last call. To validate, discard the one that comes back.
            where: A boolean mask of the entries to use. The others may hold NaN. It has the axes of
                the targets, of which any may be 1, and may leave out that of the outputs.
            weights: Weights, shaped like a mask and on one scale in all batches. 0 masks an entry.

        Returns:
            The weighted mean loss, in the units of the targets, and the new state. If every entry
            is masked the loss is 0, and if one in use is not finite it is NaN. In both cases the
            state is unchanged.
        """
        self._check(state)
        predictions = real_array("predictions", predictions)
        targets = real_array("targets", targets)
        shape, has_outputs = targets.shape, state.steps.ndim == 1
        if predictions.shape != shape:
            raise ValueError(
                f"predictions have shape {predictions.shape}, but targets {shape}. They must agree."
            )
        if has_outputs and shape[-1:] != state.steps.shape:
            raise ValueError(
                f"The state is for {len(state.steps)} outputs along the last axis, but the targets "
                f"have shape {shape}."
            )
        if where is not None:
            where = _aligned("where", mask_array(where), shape, has_outputs)
        if weights is not None:
            weights = _aligned("weights", weight_array(weights), shape, has_outputs)
            _check_weights_in_use(weights, where, shape)
        if targets.size == 0:
            return jnp.zeros((), float_dtype(predictions, targets)), state
        arrays = (predictions, targets, where, weights)
        return _step(self._score, state, *arrays, axis_name=self._axis_name)

    def score(self, state: RunningState) -> Score | tuple[Score, ...]:
        """The score as it has been learned so far, or the fixed one that was given.

        Returns:
            A `Score`, or after `init(outputs=k)` a tuple of k of them.
        """
        self._check(state)

        def of_output(slopes: jax.Array) -> Score:
            return Values(slopes, "Learned") if self._score is None else self._score

        slopes = jax.lax.stop_gradient(state.slopes)
        return of_output(slopes) if slopes.ndim == 1 else tuple(map(of_output, slopes))

    def _check(self, state: RunningState) -> None:
        if not isinstance(state, RunningState):
            raise TypeError(
                f"state must come from loss.init() or the last call, but is a "
                f"{type(state).__name__}. Restore a checkpoint with loss.init() as its template."
            )
        if state.steps.ndim > 1 or state.targets.shape[-1] != self._memory:
            raise ValueError(
                f"This loss has a memory of {self._memory}, but the state's rows have shape "
                f"{state.targets.shape}."
            )


_first_slopes = jax.jit(stage_one_slopes, static_argnums=1)


def running_loss(
    score: Score | str = "adaptive", *, memory: int = 4096, axis_name: Hashable | None = None
) -> RunningLoss:
    """A rank loss for training in batches, which learns its score and has nothing to tune.

    A row's gradient is the score at its residual's rank among the last `memory` residuals. Given
    the state the loss is a mean over rows, so any batch size serves. It trains the model's bias
    too: to the quantile for a quantile score, and otherwise to a median of the residuals in which
    outliers count half. A score that is learned, or does not increase, is Wilcoxon's until the
    residuals' law has settled.

    Args:
        score: `"adaptive"` to learn it, or else a score or the name of one.
        memory: How many recent rows are kept. A larger batch is sampled evenly.
        axis_name: The axis of `shard_map`, `pmap` or `vmap` that splits the batch. All shards then
            return the whole batch's loss and the same state.

    Returns:
        A `RunningLoss`. Start with `state = loss.init()`, and at each step call
        `value, state = loss(predictions, targets, state)`.

    Example:
        >>> loss = grr.running_loss(grr.scores.quantile(0.8))
        >>> value, state = loss(jnp.zeros(2), jnp.array([-1.0, 1.0]), loss.init())
        >>> print(f"{value:.2f}", state.steps)
        1.25 1

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Sections 2, 3 and 5.1.
    """
    learns = isinstance(score, str) and score == "adaptive"
    fixed = None if learns else as_score(score, also="adaptive")
    return RunningLoss(fixed, whole_number("memory", memory, 2), axis_name)

"""`running_loss`: taking in a batch, and checking it against the state."""

import dataclasses
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.fit import score_or_none
from grr_jax._calls.programs import program
from grr_jax._core.running.curve import CELLS
from grr_jax._core.running.refresh import stage_one_slopes
from grr_jax._core.running.state import RunningState
from grr_jax._core.running.step import running_step
from grr_jax._support.arrays import float_dtype
from grr_jax._support.checks import (
    check_weights,
    is_traced,
    mask_array,
    real_array,
    weight_array,
    whole_number,
)
from grr_jax._support.guest import own_transfers
from grr_jax._support.types import AnyArray
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score

_step = program(running_step, static=("axis_name",))
_first_slopes = jax.jit(stage_one_slopes, static_argnums=1)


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
    return RunningLoss(score_or_none(score), whole_number("memory", memory, 2), axis_name)

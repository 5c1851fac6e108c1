"""`running_loss`: taking in a batch, and checking it against the state."""

import dataclasses
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from grr_jax._calls.fit import score_or_none
from grr_jax._calls.noise import NoiseLaw
from grr_jax._calls.programs import program
from grr_jax._core.running.curve import CELLS
from grr_jax._core.running.refresh import stage_one_slopes
from grr_jax._core.running.state import RunningState
from grr_jax._core.running.step import running_step
from grr_jax._support.arrays import float_dtype, rows_kept, to_host
from grr_jax._support.checks import (
    can_be_read,
    check_weights,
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
    """A mask, weights or a scale with the targets' axes, so that none is taken for another."""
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
    weights: AnyArray, where: AnyArray | None, shape: tuple[int, ...], dtype: DTypeLike
) -> None:
    """Raises for a bad weight, if they can be read. They may all be 0, as in a batch of padding."""
    if not can_be_read(where, weights):
        return
    in_use = np.where(True if where is None else where, np.asarray(weights, float), 0)
    if not in_use.any():
        return
    check_weights(np.broadcast_to(in_use, shape).ravel())
    # They cannot be rescaled here, as a fit's are, since they must agree with other batches'.
    if not np.finfo(dtype).smallest_subnormal <= in_use.max() <= np.finfo(dtype).max:
        raise ValueError(
            f"The largest weight, {in_use.max():.3g}, is out of the range of the state's {dtype}. "
            "Divide the weights of all batches by one number."
        )


def _check_scale_in_use(
    scale: AnyArray,
    where: AnyArray | None,
    weights: AnyArray | None,
    shape: tuple[int, ...],
    dtype: DTypeLike,
) -> None:
    if not can_be_read(scale, where, weights):
        return
    values, kept = np.asarray(scale, float), rows_kept(*to_host((where, weights)))
    is_sound = (values >= np.finfo(dtype).tiny) & (values <= np.finfo(dtype).max)
    is_bad = ~is_sound if kept is None else ~is_sound & kept
    for place in np.argwhere(np.broadcast_to(is_bad, shape))[:1]:
        raise ValueError(
            f"The scale must be positive and finite in {dtype}, but at {place.tolist()} it is "
            f"{np.broadcast_to(values, shape)[tuple(place)]:g}. Pass the model's output through "
            "jnp.exp or jax.nn.softplus."
        )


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
        scale: ArrayLike | None = None,
        where: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> tuple[jax.Array, RunningState]:
        """The batch's loss under `state`, and the state for the next step.

        Args:
            predictions: Of any shape. Every entry is a row.
            targets: Of the same shape.
            state: From `init` or the last call. To validate, discard the one that comes back.
            scale: The size of each entry's noise, up to a constant, shaped like a mask. It must be
                positive. If it is the model's second output, this call trains that too. Give it in
                every call on one state, or in none.
            where: A boolean mask of the entries to use. The others may hold NaN. It has the axes of
                the targets, of which any may be 1, and may leave out that of the outputs.
            weights: Weights, shaped like a mask and on one scale in all batches. 0 masks an entry.

        Returns:
            The weighted mean loss, in the units of the targets, and the new state. With a scale,
            the value is the continuous ranked probability score of the noise's law, centred on the
            prediction; the gradient is that of the rank loss, and not the value's own. If every
            entry is masked the loss is 0, and if one in use is not finite it is NaN. In both cases
            the state is unchanged.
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
            _check_weights_in_use(weights, where, shape, state.weights.dtype)
        if scale is not None:
            scale = _aligned("scale", real_array("scale", scale), shape, has_outputs)
            _check_scale_in_use(scale, where, weights, shape, float_dtype(predictions, targets))
        if targets.size == 0:
            return jnp.zeros((), float_dtype(predictions, targets)), state
        arrays = (predictions, targets, scale, where, weights)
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

    @own_transfers
    def noise(self, state: RunningState) -> NoiseLaw:
        """The law of the residuals in the memory, in units of the scale if the loss was given one.

        An overfitted model's training rows have too little noise. For intervals that hold on new
        rows, call the loss on held-out rows, with their scale if the model has one, and with a new
        state from `init`. Pass the state that comes back.

        Returns:
            An object with `quantile(taus)`, `mean()` and `sample(key, shape)`. An output that has
            had no row gives NaN.

        Example:
            >>> loss, targets = grr.running_loss("wilcoxon"), jnp.array([-2.0, 0.0, 8.0])
            >>> _, state = loss(jnp.zeros(3), targets, loss.init(), scale=2.0)
            >>> print(loss.noise(state).quantile([0.1, 0.9]), loss.noise(state).mean())
            [-1.  4.] 1.0
        """
        self._check(state)
        if can_be_read(state.steps) and not np.asarray(state.steps).any():
            raise ValueError("This state has seen no row. Pass the one that the loss returned.")
        return NoiseLaw(jax.lax.stop_gradient(state))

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
        for leaf in state:
            if leaf.dtype in (jnp.bfloat16, jnp.float16):
                raise TypeError(
                    f"The state has been cast to {leaf.dtype}, which is too coarse to rank in. "
                    "Keep it out of the mixed-precision policy, as loss.init() made it. The "
                    "predictions may be in half precision."
                )


def running_loss(
    score: Score | str = "adaptive", *, memory: int = 4096, axis_name: Hashable | None = None
) -> RunningLoss:
    """A rank loss for training in batches, which learns its score and has nothing to tune.

    A row's gradient is the score at its residual's rank among the last `memory` residuals. Given
    the state the loss is a mean over rows, so any batch size serves. It trains the model's bias
    too: to the quantile for a quantile score, and otherwise to a median of the residuals in which
    outliers count half. So under skewed noise it does not predict the mean: for that, add
    `loss.noise(state).mean()`. A score that is learned, or does not increase, is Wilcoxon's until
    the residuals' law has settled.

    Args:
        score: `"adaptive"` to learn it, or else a score or the name of one.
        memory: How many recent rows are kept. A larger batch is sampled evenly.
        axis_name: The axis of `shard_map`, `pmap` or `vmap` that splits the batch. All shards then
            return the whole batch's loss and the same state.

    Returns:
        A `RunningLoss`. Start with `state = loss.init()`, and at each step call
        `value, state = loss(predictions, targets, state)`. Where the noise's size varies, let the
        model predict that too, and pass it as `scale`.

    Example:
        >>> loss = grr.running_loss(grr.scores.quantile(0.8))
        >>> value, state = loss(jnp.zeros(2), jnp.array([-1.0, 1.0]), loss.init())
        >>> print(f"{value:.2f}", state.steps)
        1.25 1

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Sections 2, 3 and 5.1.
    """
    return RunningLoss(score_or_none(score), whole_number("memory", memory, 2), axis_name)

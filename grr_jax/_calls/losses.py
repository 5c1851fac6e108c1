"""`grr_loss` and `intercept`: running the core on each vector of residuals of any shape."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.lib.array_utils import normalize_axis_tuple

from grr_jax._calls.padding import pad, padded_rows, tabulated
from grr_jax._calls.programs import program, runs_at_once
from grr_jax._core.loss import LossInputs, intercept_of, loss_of
from grr_jax._support.arrays import float_dtype, namespace, rows_kept, to_host
from grr_jax._support.checks import check_weights, in_range_of, mask_array, real_array, weight_array
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.types import AnyArray, PyTree
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score


def _common_shape(arrays: PyTree) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(array.shape for array in jax.tree.leaves(arrays)))


def along_last_axis(of_vector: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Compiles `of_vector(score, sample, *flags)` for arrays that broadcast, with leading axes."""

    @functools.wraps(of_vector)
    def batched(score: Score, *arrays: PyTree) -> jax.Array:
        shape = _common_shape(arrays)
        function: Callable[..., jax.Array] = functools.partial(of_vector, score)
        for _ in shape[:-1]:
            function = jax.vmap(function)
        return function(*jax.tree.map(lambda x: jnp.broadcast_to(x, shape), arrays))

    compiled = program(batched)

    def run(score: Score, sample: LossInputs, *flags: PyTree) -> jax.Array:
        n, arrays = sample.residuals.shape[-1], (sample, *flags)
        one_vector = all(array.shape == (n,) for array in jax.tree.leaves(arrays))
        size = padded_rows(n) if one_vector and runs_at_once(score, arrays) else None
        if size is None:
            return compiled(score, *arrays)
        # One vector is padded, as a fit's data is, so that a new length or score compiles nothing.
        sample = to_host(sample)
        if sample.where is None:
            sample = sample._replace(where=np.ones(n, bool))
        count = int(np.sum(rows_kept(sample.where, sample.weights)))
        table = tabulated(score, count, size, float_dtype(sample.residuals, sample.multipliers))
        return compiled(table, *jax.tree.map(lambda array: pad(array, size), (sample, *flags)))

    return run


_loss = along_last_axis(loss_of)
_intercept = along_last_axis(intercept_of)

Arrays = TypeVar("Arrays", bound=tuple[AnyArray | None, ...])
Axis = int | tuple[int, ...] | None


class _LastAxis(int):
    """The default of `axis`: -1, in a form that can be told from a -1 that the caller gave."""


LAST_AXIS = _LastAxis(-1)


def with_ranked_axes_last(sample: Arrays, axis: Axis) -> Arrays:
    """The same arrays, with the axes that `axis` names joined into one last axis."""
    shape = _common_shape(sample)
    everything = tuple(range(len(shape)))
    try:
        ranked = normalize_axis_tuple(everything if axis is None else axis, len(shape), "axis")
    except TypeError:
        message = f"axis must be an integer, a tuple of them or None (static under jit): {axis!r}."
        raise TypeError(message) from None
    if not ranked or any(shape[i] == 0 for i in ranked):
        which = "last axis" if axis is LAST_AXIS else "axis"
        raise ValueError(f"residuals need a non-empty {which} to rank, but have {shape}.")
    if ranked == everything[-1:]:
        return sample
    others = [i for i in everything if i not in ranked]
    joined = (*(shape[i] for i in others), math.prod(shape[i] for i in ranked))

    def moved(array: AnyArray) -> AnyArray:
        return (
            namespace(array).broadcast_to(array, shape).transpose(*others, *ranked).reshape(joined)
        )

    return jax.tree.map(moved, sample)


def _doubt_about_shapes(sample: LossInputs, axis: Axis) -> str | None:
    """A warning, for shapes that are allowed but more often come from a mistake."""
    shape = sample.residuals.shape
    where = sample.where
    if where is not None and where.shape[-1:] == (1,):
        enlarged = jnp.broadcast_shapes(shape, where.shape)
        if math.prod(enlarged) != math.prod(shape):
            return (
                f"where of shape {where.shape} enlarges residuals of shape {shape} to {enlarged}. "
                "Give it the shape of the residuals."
            )
    if axis is not LAST_AXIS:
        return None
    if shape[-1] == 1 and math.prod(shape) > 1:
        return (
            f"residuals of shape {shape} are each ranked alone. Drop the last axis, or give axis."
        )
    if len(shape) > 1 and shape[-2] == shape[-1] != 1:
        return (
            f"residuals of shape {shape} are square, as when predictions of shape (n, 1) are taken "
            "from targets of shape (n,). If the shape is meant, pass axis=-1."
        )
    return None


def checked_sample(
    residuals: ArrayLike,
    multipliers: ArrayLike | None,
    where: ArrayLike | None,
    weights: ArrayLike | None,
    axis: Axis,
) -> LossInputs:
    values = real_array("residuals", residuals)
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        values = values.astype(np.float64)  # With x64 off, JAX would wrap large integers around.
    if values.ndim == 0:
        raise ValueError("residuals need a non-empty last axis to rank, but are one number.")
    given = LossInputs(
        residuals=values,
        multipliers=None if multipliers is None else real_array("multipliers", multipliers),
        where=None if where is None else mask_array(where),
        weights=None if weights is None else weight_array(weights),
    )
    for name, array in given._asdict().items():
        pairs = zip(np.shape(array)[::-1], values.shape[::-1], strict=False)
        if any(a != b and 1 not in (a, b) for a, b in pairs):
            raise ValueError(f"{name} has shape {array.shape}, but residuals {values.shape}.")
    sample = with_ranked_axes_last(given, axis)
    warn(_doubt_about_shapes(given, axis), UserWarning)
    if sample.weights is not None:
        if sample.weights.shape[-1:] != sample.residuals.shape[-1:]:
            shapes = f"{sample.weights.shape}, but residuals {values.shape}"
            raise ValueError(f"weights has shape {shapes}.")
        check_weights(sample.weights, sample.where)
    return sample._replace(weights=in_range_of(sample.weights, float_dtype(values)))


@own_transfers
def grr_loss(
    residuals: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    multipliers: ArrayLike | None = None,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    axis: Axis = LAST_AXIS,
) -> jax.Array:
    """The mean of multipliers * a(rank) * residual along an axis, by default the last.

    Its derivative is the Clarke sub-gradient in which ties share their mean score. The loss
    ignores a constant shift, so it cannot train a model's output bias: add `grr.intercept` of the
    residuals to the predictions afterwards. For training in batches, `running_loss` is better.

    Args:
        residuals: Target minus prediction, of shape `(..., n)`.
        score: A score, or the name of one.
        multipliers: A factor for each term. The ranks stay unweighted, so the loss then moves with
            a shift of the residuals. For a bootstrap, use `weights`.
        where: A boolean mask of the entries to rank and average. The others may hold NaN.
        weights: Sampling weights, of any scale. Each entry then gets the integral of the score
            over its stretch of the cumulative weight. 0 masks an entry. Gradients reach them.
        axis: The axis to rank along. The entries of a tuple of axes are ranked together, and None
            means all. For residuals of shape `(batch, outputs)`, pass 0.

    Returns:
        The loss, with the axes that are left, in float32 or float64. It is NaN if a kept
        residual is.

    Example:
        >>> print(grr.grr_loss(jnp.array([4.0, 0.0, 1.0, 3.0]), "sign"))
        1.5

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 2.
    """
    sample = checked_sample(residuals, multipliers, where, weights, axis)
    return _loss(as_score(score), sample)


@own_transfers
def intercept(
    residuals: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    axis: Axis = LAST_AXIS,
) -> jax.Array:
    """The constant to add to the predictions of a model trained with `grr_loss`.

    Args:
        residuals: Target minus prediction, of shape `(..., n)`.
        score: The score that the model was trained with.
        where: A boolean mask of the entries to use.
        weights: Sampling weights, of any scale.
        axis: The axis or axes that hold one sample, as for `grr_loss`.

    Returns:
        The median residual, or the tau-quantile for `scores.quantile(tau)`, with the axes that are
        left.

    Example:
        >>> print(grr.intercept(jnp.array([4.0, 0.0, 1.0, 3.0])))
        2.0
    """
    return _intercept(as_score(score), checked_sample(residuals, None, where, weights, axis))

"""`gehan_loss`: the rank loss for residuals of which some are only bounds.

`scores/_gehan.py` has its formula. The ranks are held fixed under differentiation, as in
`grr_loss`, so its derivative in residual k is that row's score over n.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._fits.censored.flags import checked_censoring, is_sound
from grr_jax._loss import LAST_AXIS, Axis, LossInputs, checked_sample, with_ranked_axes_last
from grr_jax._support.censoring import Censoring
from grr_jax._support.checks import mask_array, real_array
from grr_jax._support.guest import own_transfers
from grr_jax._support.nans import nan_unless
from grr_jax._support.runtime import float_dtype, program
from grr_jax._support.weights import normalised, rows_kept
from grr_jax.ranking._order_statistics import masked
from grr_jax.scores._gehan import gehan_scoring


def _vector_loss(sample: LossInputs, censoring: Censoring) -> jax.Array:
    dtype = float_dtype(sample.residuals)
    where = rows_kept(sample.where, sample.weights)
    residuals = jnp.asarray(sample.residuals, dtype)
    ranked, count = masked(residuals, where)
    scores = gehan_scoring(censoring, count, ranked, normalised(sample.weights, where, dtype))(
        ranked
    )
    # A masked residual may be NaN, and must reach neither the sum nor a gradient.
    residuals = residuals if where is None else jnp.where(where, residuals, 0)
    loss = jnp.sum(scores * residuals) / jnp.asarray(count, dtype)
    return loss * nan_unless(~jnp.isnan(loss) & is_sound(censoring, where), 1.0)


@program
def _gehan_loss(sample: LossInputs, censoring: Censoring) -> jax.Array:
    """The loss along the last axis, for any leading ones."""
    shape = jnp.broadcast_shapes(*(array.shape for array in jax.tree.leaves((sample, censoring))))
    function = _vector_loss
    for _ in shape[:-1]:
        function = jax.vmap(function)
    return function(
        *jax.tree.map(lambda array: jnp.broadcast_to(array, shape), (sample, censoring))
    )


@own_transfers
def gehan_loss(
    residuals: ArrayLike,
    *,
    above: ArrayLike | None = None,
    below: ArrayLike | None = None,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    axis: Axis = LAST_AXIS,
) -> jax.Array:
    """Wilcoxon's loss for censored responses: a sum over the pairs whose order is known.

    It is sqrt(3 / (n^2 - 1)) / n times the sum of max(r_j - r_i, 0), over the pairs in which r_i is
    not censored above and r_j is not censored below. It is convex, takes O(n log n) time, and with
    no censoring equals `grr_loss`. Like that, it ignores a constant shift. It is a mean over pairs,
    so it can be used on small batches.

    Args:
        residuals: The recorded response minus the prediction. For survival times, use their
            logarithm.
        above: Flags, of the residuals' shape, for the rows whose true response is above the
            recorded one.
        below: The same for those whose true response is below it.
        where: A boolean mask of the entries to use. The others may hold NaN.
        weights: Sampling weights, of any scale. Gradients reach them.
        axis: The axis or axes along which residuals are compared, or None for all.

    Returns:
        The loss, without those axes. It is NaN if a kept residual is, or under `jit` if a flag is
        bad.

    Example:
        >>> residuals = jnp.array([0.0, 1.0])
        >>> print(grr.gehan_loss(residuals), grr.gehan_loss(residuals, above=[True, False]))
        0.5 0.0

    Reference:
        Jin, Lin, Wei and Ying (2003), *Rank-based inference for the accelerated failure time
        model*.
    """
    sample = checked_sample(residuals, None, where, weights, axis)
    values = real_array("residuals", residuals)
    mask = None if where is None else mask_array(where)
    censoring = checked_censoring(above, below, values.shape, mask)
    return _gehan_loss(sample, with_ranked_axes_last(censoring, axis))

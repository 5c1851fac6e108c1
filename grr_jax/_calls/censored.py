"""`fit_censored` and `gehan_loss`: taking in the flags of the responses that are only bounds."""

import dataclasses

import jax
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.data import Data, check_aligned, take_data
from grr_jax._calls.fit import estimated
from grr_jax._calls.fit_result import Fit, announced, as_fit
from grr_jax._calls.losses import (
    LAST_AXIS,
    Axis,
    along_last_axis,
    checked_sample,
    with_ranked_axes_last,
)
from grr_jax._models.censored.censoring import Censoring, censored_loss
from grr_jax._support.checks import is_traced, mask_array, real_array
from grr_jax._support.guest import own_transfers
from grr_jax._support.types import AnyArray, Unchecked
from grr_jax.scores._classic import wilcoxon

_gehan_loss = along_last_axis(censored_loss)


def _flags(name: str, given: ArrayLike | None, shape: tuple[int, ...]) -> AnyArray:
    if given is None:
        return np.zeros(shape, bool)
    flags = real_array(name, given)
    if flags.shape != shape:
        hint = f" For a limit, pass y {'>=' if name == 'above' else '<='} limit." * (not flags.ndim)
        raise ValueError(
            f"{name} must hold a flag for each row, {shape}, but has {flags.shape}.{hint}"
        )
    return flags


def checked_censoring(
    above: ArrayLike | None, below: ArrayLike | None, shape: tuple[int, ...], where: AnyArray | None
) -> Censoring:
    """The flags as booleans. Those of rows outside `where` may hold anything.

    Under `jit`, a row whose flag is neither 0 nor 1 comes out as censored both ways, which
    `Censoring.is_sound` then refuses.
    """
    given = {"above": _flags("above", above, shape), "below": _flags("below", below, shape)}
    if is_traced(given, where):
        first, second = (flags.astype(np.float32) for flags in given.values())
        bad = ((first != 0) & (first != 1)) | ((second != 0) & (second != 1))
        return Censoring((first == 1) | bad, (second == 1) | bad)

    used = np.broadcast_to(True if where is None else np.asarray(where), shape)
    for name, flags in given.items():
        values = np.asarray(flags)
        for place in np.argwhere(used & (values != 0) & (values != 1))[:1]:
            raise ValueError(
                f"{name} must be 1 or True for a censored row, and 0 or False for any other, but "
                f"is {values[tuple(place)]} in row {place[-1]}."
            )
    censoring = Censoring(*(used & (np.asarray(flags) == 1) for flags in given.values()))
    for place in np.argwhere(censoring.above & censoring.below)[:1]:
        raise ValueError(f"Row {place[-1]} is flagged as censored both above and below.")
    return censoring


def _check_effects_are_bounded(data: Data, censoring: Censoring) -> None:
    """Raises for an absorbed level whose rows are all censored on one side."""
    if data.absorb is None or is_traced(censoring, data.absorb, data.where):
        return
    rows = np.arange(len(data.y)) if data.where is None else np.flatnonzero(data.where)
    for codes in np.asarray(data.absorb)[rows].T:
        for side, flags in censoring._asdict().items():
            unbounded = np.bincount(codes, ~np.asarray(flags)[rows]) == 0
            if unbounded.any():
                raise ValueError(
                    f"Every row is censored {side} in {unbounded.sum():,} absorbed level(s), first "
                    f"in that of row {rows[unbounded[codes]][0]}. Their effects have no finite "
                    "estimate, and their rows say nothing of the slopes: leave those rows out."
                )


def with_censoring(data: Data, above: ArrayLike | None, below: ArrayLike | None) -> Data:
    """The data with those flags; or as it is, if no row is known to be censored."""
    censoring = checked_censoring(above, below, data.y.shape, data.where)
    if not is_traced(censoring) and np.all(censoring.exact):
        return data
    _check_effects_are_bounded(data, censoring)
    return dataclasses.replace(data, observation=censoring)


@own_transfers
def fit_censored(
    X: ArrayLike,
    y: ArrayLike,
    *,
    above: ArrayLike | None = None,
    below: ArrayLike | None = None,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    absorb: Unchecked = None,
) -> Fit:
    """Fits y = intercept + X @ coef + noise, where some y are only bounds on the true response.

    It minimises `gehan_loss`. With the logarithm of a survival time for y, that is the rank fit of
    the accelerated failure time model. With a fixed limit, it is a Tobit that needs no normal
    noise. The noise must not depend on X, nor on where a row would be censored.

    Args:
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response as recorded, of shape `(n,)`.
        above: Flags of shape `(n,)`, for the rows whose true response is above the recorded one.
        below: The same for those whose true response is below it.
        where: A boolean mask of the rows to use. The others may hold NaN.
        weights: Sampling weights, of any scale. 0 masks a row.
        absorb: Labels of shape `(n,)` or `(n, k)`, as for `fit`.

    Returns:
        A `Fit` with robust errors, which `robust_cov` and `bootstrap` take like any other. Its
        intercept is the median of the residuals' law, or NaN if the censoring hides that. With no
        row censored it is the result of `fit`.

    Raises:
        ValueError: For unusable data, as when the rows that are not censored leave a slope open.

    Example:
        >>> x, noise = jax.random.normal(jax.random.key(0), (2, 1000))
        >>> y = jnp.minimum(2 * x + noise, 0.5)
        >>> print(grr.fit(x, y).coef.round(), grr.fit_censored(x, y, above=y >= 0.5).coef.round())
        [1.] [2.]

    Reference:
        Jin, Lin, Wei and Ying (2003), *Rank-based inference for the accelerated failure time
        model*.
    """
    check_aligned(X=X, y=y, above=above, below=below)
    data = take_data(X, y, where, weights, absorb=absorb, others=(above, below))
    data = with_censoring(data, above, below)
    return announced(as_fit(estimated(data, wilcoxon()), data), data)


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
    return _gehan_loss(wilcoxon(), sample, with_ranked_axes_last(censoring, axis))

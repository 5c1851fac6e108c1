"""Sampling weights: checking them, and bringing them to the one form that programs use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support.checks import is_traced, real_array
from grr_jax._support.nans import nan_unless


def weight_array(weights: Any) -> Any:
    weights = real_array("weights", weights)
    on_host = isinstance(weights, np.ndarray) and weights.dtype.kind in "iub"
    return weights.astype(np.float64) if on_host else weights


def check_weights(weights: Any, where: Any = None, rows: Any = None) -> None:
    """Raises for a bad weight in a row that is kept. `rows` names the rows, along the last axis."""
    if is_traced(weights, where) or not getattr(weights, "is_fully_addressable", True):
        return
    kept = np.asarray(weights) if where is None else np.where(where, np.asarray(weights), 0)
    kept = np.atleast_1d(kept)
    for place in np.argwhere(~(kept >= 0) | np.isinf(kept))[:1]:
        value, row = kept[tuple(place)], place[-1] if rows is None else rows[place[-1]]
        fault = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else "negative"
        raise ValueError(
            f"The weight of row {row} is {fault}. The weights must be finite and not negative; "
            "0 leaves a row out."
        )
    if not kept.any(axis=-1).all():
        raise ValueError("The weights are all zero, so no row is left.")


def rows_kept(where: Any, weights: Any) -> Any:
    """The mask that also leaves out the rows of weight 0."""
    if weights is None:
        return where
    return weights != 0 if where is None else where & (weights != 0)


def in_range_of(weights: Any, dtype: Any) -> Any:
    """NumPy weights at a scale that `dtype` can hold. Their scale means nothing."""
    if not isinstance(weights, np.ndarray) or weights.dtype.itemsize <= np.dtype(dtype).itemsize:
        return weights
    largest = np.max(weights, where=np.isfinite(weights), initial=0)
    return weights if 1e-10 < largest < 1e10 or largest == 0 else weights / largest


def normalised(weights: Any, kept: Any, dtype: Any) -> Any:
    """Weights of mean 1 over the `kept` rows and 0 elsewhere; all NaN if one of those is bad."""
    if weights is None:
        return None
    weights = jnp.where(kept, weights.astype(dtype), 0)
    # Dividing by the largest first cannot overflow, and makes equal weights exactly 1.
    weights /= jax.lax.stop_gradient(jnp.max(weights))
    scale = jnp.sum(kept, dtype=dtype) / jnp.sum(weights)
    return weights * scale * nan_unless(jnp.all(weights >= 0), 1.0)


def times(weights: jax.Array | None, values: jax.Array) -> jax.Array:
    """Each row of `values` times its weight, where there are weights."""
    if weights is None:
        return values
    return values * (weights if values.ndim == 1 else weights[:, None])

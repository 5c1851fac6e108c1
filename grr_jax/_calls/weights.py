"""Taking in sampling weights."""

from typing import Any

import numpy as np

from grr_jax._support.checks import is_traced, real_array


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


def in_range_of(weights: Any, dtype: Any) -> Any:
    """NumPy weights at a scale that `dtype` can hold. Their scale means nothing."""
    if not isinstance(weights, np.ndarray) or weights.dtype.itemsize <= np.dtype(dtype).itemsize:
        return weights
    largest = np.max(weights, where=np.isfinite(weights), initial=0)
    return weights if 1e-10 < largest < 1e10 or largest == 0 else weights / largest

"""Taking rows out of whatever a formula computes, and putting gaps back in their place."""

from typing import Any

import numpy as np

from grr_jax._formulas.formula import FactorValues, pd

_BY_ROW = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)


def unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def has_rows(value: Any, n: int) -> bool:
    return isinstance(value := unwrapped(value), _BY_ROW) and value.shape[:1] == (n,)


def gaps(value: Any) -> np.ndarray:
    """Which rows hold a missing value."""
    missing: Any = np.asarray(pd.isna(unwrapped(value)))
    return missing.any(axis=tuple(range(1, missing.ndim)))


def with_gaps(value: Any, kept: np.ndarray, index: Any) -> Any:
    """A value computed on the `kept` rows of `index`, as one for all of them."""
    if isinstance(value, FactorValues):
        inner = with_gaps(value.__wrapped__, kept, index)
        return FactorValues(inner, metadata=value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {name: with_gaps(column, kept, index) for name, column in value.items()}
    if not has_rows(value, int(kept.sum())):
        return value
    if isinstance(value, np.ndarray) and (value.ndim > 1 or value.dtype.kind == "f"):
        filled = np.full((len(kept), *value.shape[1:]), np.nan)
        filled[kept] = value
        return filled
    if not isinstance(value, pd.DataFrame):
        value = pd.Series(value)
        if value.dtype.kind in "biu":
            value = value.astype("boolean" if value.dtype.kind == "b" else "Int64")
    return value.set_axis(np.flatnonzero(kept)).reindex(range(len(kept))).set_axis(index)

"""Values that run along the rows: their gaps, and taking rows out of them and back in."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

LABELLED = (pd.Series, pd.DataFrame)
ARRAYS = (np.ndarray, *LABELLED, pd.api.extensions.ExtensionArray)


def unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def has_rows(value: Any, n: int) -> bool:
    return isinstance(value := unwrapped(value), ARRAYS) and value.shape[:1] == (n,)


def along(value: Any, index: Any) -> bool:
    """Whether it has a value for each of these rows. A Series with other labels is a table."""
    own = value.index if isinstance(value, LABELLED) else index
    return has_rows(value, len(index)) and (isinstance(own, pd.RangeIndex) or own.equals(index))


def is_summary(value: Any, index: Any) -> bool:
    """Whether a value that is not `along` the rows is data, and not some or all of the rows."""
    if isinstance(value, LABELLED):
        return value.index.names != index.names
    if isinstance(value, (*ARRAYS, list, pd.Index)):
        return len(index) not in ((len(value),) if isinstance(value, list) else value.shape)
    return isinstance(value, dict) or pd.api.types.is_scalar(value)


def kind_of(value: Any) -> str:
    """NumPy's letter for the type of an array or a NumPy scalar, and "O" for anything else."""
    typed = isinstance(value := unwrapped(value), (*ARRAYS, pd.Index, np.generic))
    return value.dtype.kind if typed and not isinstance(value, pd.DataFrame) else "O"


def gaps(value: Any) -> np.ndarray:
    """Which rows hold a missing value."""
    missing: Any = np.asarray(pd.isna(unwrapped(value)))
    return missing if missing.ndim == 1 else missing.any(axis=tuple(range(1, missing.ndim)))


def with_gaps(value: Any, kept: np.ndarray, index: Any) -> Any:
    """A value computed on the `kept` rows of `index`, as one for all of them."""
    if isinstance(value, FactorValues):
        inner = with_gaps(value.__wrapped__, kept, index)
        return FactorValues(inner, metadata=value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {name: with_gaps(column, kept, index) for name, column in value.items()}
    if not has_rows(value, int(kept.sum())):
        stacked = isinstance(value, np.ndarray) and has_rows(value.T, int(kept.sum()))
        return with_gaps(value.T, kept, index).T if stacked else value
    if isinstance(value, np.ndarray) and (value.ndim > 1 or value.dtype.kind == "f"):
        filled = np.full((len(kept), *value.shape[1:]), np.nan)
        filled[kept] = value
        return filled
    value = value if isinstance(value, pd.DataFrame) else pd.Series(value)
    value = value.convert_dtypes() if kind_of(value) in "biu" else value
    return value.set_axis(np.flatnonzero(kept)).reindex(range(len(kept))).set_axis(index)

"""Bringing a data frame's columns to the few types that formulas handle reliably."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from grr_jax._extras import require
from grr_jax._text import quoted

pd = require("pandas")


def column_names(data: Any) -> list[str]:
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        raise TypeError(f"data must be a pandas or polars data frame, not {type(data).__name__}.")
    if hasattr(data, "collect_schema") and hasattr(type(data), "collect"):
        raise TypeError("data is a lazy frame. Pass data.collect().")
    return [n for n in (data if isinstance(data, Mapping) else data.columns) if isinstance(n, str)]


def select(data: Any, names: list[str]) -> Any:
    """Those columns as a pandas frame, sharing memory where it can."""
    if isinstance(data, pd.DataFrame):
        for name in set(data.columns[data.columns.duplicated()]).intersection(names):
            raise ValueError(f"The data has more than one column named {quoted(name)}.")
        return data[names]
    if isinstance(data, Mapping):
        return pd.DataFrame({name: data[name] for name in names})
    return data.select(names).to_pandas()


def _stray_word(column: Any) -> Any:
    """The label of the first word in a column of text that is otherwise numbers, or None."""
    levels = column.cat.categories
    words = levels[pd.isna(pd.to_numeric(levels.astype(object), errors="coerce"))]
    if len(levels) - len(words) < 20 or not 0 < len(words) <= 0.2 * len(levels):
        return None
    return np.argmax(column.isin(words).to_numpy())


def normalised(frame: Any, as_labels: Collection[str]) -> Any:
    """Numbers as float64 and text as categories, for a frame with no missing values.

    Integers would overflow in products, so they stay only where they are category labels.
    """
    columns = {}
    for name, column in frame.items():
        if column.dtype == object:
            column = column.infer_objects()
            if pd.api.types.infer_dtype(column) == "decimal":
                column = column.astype(np.float64)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        elif pd.api.types.is_bool_dtype(column):
            column = column.astype(bool)
        elif pd.api.types.is_complex_dtype(column):
            raise TypeError(f"Column {quoted(name)} holds complex numbers.")
        elif pd.api.types.is_numeric_dtype(column):
            labels = name in as_labels and pd.api.types.is_integer_dtype(column)
            column = column.astype(np.int64 if labels else np.float64)
        elif column.dtype.kind not in "mM":
            column = column.astype("category")
            if name not in as_labels and (row := _stray_word(column)) is not None:
                raise ValueError(
                    f"Column {quoted(name)} holds numbers, but has {quoted(column.iloc[row])} in "
                    f"row {column.index[row]}. Correct it, or use C() for categories."
                )
        columns[name] = column.array
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)

"""Bringing a data frame's columns to the few types that formulas handle reliably."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from grr_jax._support.extras import require
from grr_jax._support.limits import MAX_COLUMNS
from grr_jax._support.text import quoted

pd = require("pandas")


def column_names(data: Any) -> list[str]:
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        raise TypeError(f"data must be a pandas or polars data frame, not {type(data).__name__}.")
    if hasattr(data, "collect_schema") and hasattr(type(data), "collect"):
        raise TypeError("data is a lazy frame. Pass data.collect().")
    return [str(name) for name in (data if isinstance(data, Mapping) else data.columns)]


def select(data: Any, names: list[str]) -> Any:
    """Those columns as a pandas frame, sharing memory where it can."""
    if isinstance(data, pd.DataFrame):
        data = data if data.columns.inferred_type == "string" else data.rename(columns=str)
        for name in set(data.columns[data.columns.duplicated()]).intersection(names):
            raise ValueError(f"The data has more than one column named {quoted(name)}.")
        return data[names]
    if isinstance(data, Mapping):
        return pd.DataFrame(
            {str(k): v if np.ndim(v) else [v] for k, v in data.items() if str(k) in names}
        )
    return data.select(names).to_pandas()


def _check_not_numbers(name: str, column: Any) -> None:
    """Many numbers held as text would silently become as many categories."""
    levels = column.cat.categories
    words = levels[pd.isna(pd.to_numeric(levels.astype(object), errors="coerce"))]
    if len(levels) - len(words) < 20 or len(words) > 0.2 * len(levels):
        return
    if len(words) == 0 and len(levels) > MAX_COLUMNS:
        return  # An identifier, which the check of the design's size names.
    fault = "holds numbers as text"
    for row in np.flatnonzero(column.isin(words))[:1]:
        fault = f"holds numbers, but has {quoted(column.iloc[row])} in row {column.index[row]}"
    raise ValueError(f"Column {quoted(name)} {fault}. Make it numeric, or use C() for categories.")


def conformed(frame: Any, fitted: Any) -> Any:
    """New rows with no missing values, in the types that their columns had in the fit."""
    columns = {}
    for name, column in frame.items():
        known = fitted[name]
        if isinstance(known.dtype, pd.CategoricalDtype):
            for level in column[~column.isin(known.cat.categories)].iloc[:1]:
                raise ValueError(
                    f"The fit never saw the category {quoted(level)} of {quoted(name)}."
                )
            columns[name] = pd.Categorical(column.astype(object), dtype=known.dtype)
        elif known.dtype.kind in "fib":
            try:
                numbers = column.to_numpy(np.float64)
            except (TypeError, ValueError) as error:
                raise ValueError(f"Column {quoted(name)} must be numeric: {error}.") from None
            same = np.array_equal(numbers.astype(known.dtype), numbers)
            columns[name] = numbers.astype(known.dtype) if same else numbers
        else:
            columns[name] = column.array
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))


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
            if name not in as_labels:
                _check_not_numbers(name, column)
        columns[name] = column.array
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)

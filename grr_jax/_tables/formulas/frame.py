"""Bringing a data frame's columns to the few types that formulas handle reliably."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from grr_jax._support.checks import header
from grr_jax._support.text import printable, quoted
from grr_jax._tables.limits import MAX_COLUMNS

_HELD_AS_OBJECTS = {
    "boolean": "boolean",
    "integer": "Int64",
    "decimal": "Float64",
    "floating": "Float64",
}
_REAL = (int, float, np.number, np.bool_)
MANY_NUMBERS = 20  # Fewer different ones, held as text, may be meant as categories.
_MOST_TIMES = 24  # So few times of day are shifts or slots, and so categories.


def column_names(data: Any) -> list[str]:
    if hasattr(data, "collect_schema") and hasattr(type(data), "collect"):
        raise TypeError("data is a lazy frame. Pass data.collect().")
    if (names := list(data) if isinstance(data, Mapping) else header(data)) is None:
        raise TypeError(f"data must be a pandas or polars data frame, not {type(data).__name__}.")
    return [str(name) for name in names]


def with_index_levels(data: Any, names: Iterable[str]) -> Any:
    """The data, in which each of these names that is only a level of its index is a column too."""
    if not isinstance(data, pd.DataFrame):
        return data
    levels = [name for name in names if name in data.index.names and name not in data.columns]
    if not levels:
        return data
    return data.assign(**{name: data.index.get_level_values(name) for name in levels})


def select(data: Any, names: list[str]) -> Any:
    """Those columns as a pandas frame, sharing memory where it can."""
    if isinstance(data, pd.DataFrame):
        data = data if data.columns.inferred_type == "string" else data.rename(columns=str)
        columns = data.columns.tolist()
        counts = Counter(columns)
        for name in names:
            if counts[name] > 1:
                raise ValueError(f"The data has more than one column named {quoted(name)}.")
        places = {name: place for place, name in enumerate(columns)}
        return data.take([places[name] for name in names], axis=1)
    if not isinstance(data, Mapping):
        if not names:
            return pd.DataFrame(index=range(len(data)))
        # Integers with a gap would otherwise pass through floats, and lose digits.
        exact = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
        return data.select(names).to_pandas(types_mapper=lambda kind: exact.get(str(kind)))
    if chosen := {str(k): as_column(v) for k, v in data.items() if str(k) in names}:
        return pd.DataFrame(chosen, None if any(map(np.ndim, chosen.values())) else [0])
    first: Any = next(iter(data.values()), [])
    rows = range(len(first) if np.ndim(first) else 1)
    return pd.DataFrame(index=first.index if isinstance(first, pd.Series) else rows)


def as_column(values: Any) -> Any:
    """A list with None in it stays as objects, since floats would round long integers."""
    gappy = isinstance(values, list | tuple) and any(value is None for value in values)
    return np.array(values, object) if gappy else values


def aligned(column: Any, index: Any, name: str) -> Any:
    """A Series at the data's labels, missing where it lacks one."""
    if column.index.equals(index):
        return column
    if not column.index.is_unique or not index.isin(column.index).any():
        raise ValueError(
            f"The indexes of the data and of {name} differ. Align them, or use arrays."
        )
    return column.reindex(index)


def _recast(column: Any) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return pd.to_datetime(column) if _inferred(column) in ("date", "datetime") else column


def _inferred(column: Any) -> str:
    return pd.api.types.infer_dtype(column) if column.dtype.kind == "O" else ""


def prepared(column: Any, integers: bool = False, recast: bool = False) -> Any:
    """A column with its numbers as float64, or its `integers` as int64.

    `recast` is a second form, for an expression that fails on the first: categories are their
    plain values, and all dates are datetime64.
    """
    column = _recast(column) if recast else column
    if column.dtype == np.float64:
        return column
    if column.dtype == object:
        kind = _inferred(column)
        if kind.startswith("mixed") and all(isinstance(v, _REAL) for v in column.dropna()):
            kind = "floating"
        if kind == "integer" and not integers and not recast:  # They may be too long for int64.
            kind = "floating"
        column = column.astype(_HELD_AS_OBJECTS[kind]) if kind in _HELD_AS_OBJECTS else column
        column = column.infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if pd.api.types.is_bool_dtype(column):
        return column.astype("boolean" if column.hasnans else bool)
    if pd.api.types.is_complex_dtype(column):
        raise TypeError(f"Column {quoted(column.name)} holds complex numbers.")
    if (integers or recast) and pd.api.types.is_integer_dtype(column):
        if column.dtype.kind == "u" and (column >= 2**63).any():
            return column
        return column.astype("Int64" if column.hasnans else np.int64)
    if pd.api.types.is_numeric_dtype(column):
        return pd.Series(as_numbers(column.name, column), column.index, name=column.name)
    return column


def as_numbers(name: str, column: Any) -> np.ndarray:
    try:
        if column.dtype.kind in "mM":
            raise TypeError("it holds dates or times")
        return column.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {quoted(name)} must be numeric: {error}.") from None


def check_not_dates(name: str, column: Any) -> None:
    """Each date would silently become a category of its own."""
    kind, spelled = _inferred(column), name if name.isidentifier() else f"`{name}`"
    if column.dtype.kind == "m" or kind == "timedelta":
        trend = f"I({spelled}.dt.total_seconds())"
    elif column.dtype.kind == "M" or kind in ("date", "datetime", "datetime64", "period"):
        trend = f"I(({spelled} - {spelled}.min()).dt.days)"
    elif kind == "time" and column.nunique() > _MOST_TIMES:
        trend = f"I({spelled}.map(lambda t: t.hour + t.minute / 60))"
    else:
        return
    raise ValueError(
        f"{quoted(name)} holds dates or times. Turn them into numbers first: for a trend, write "
        f"{printable(trend)}. For a level each, write C({printable(spelled)})."
    )


def check_not_numbers(name: str, column: Any) -> None:
    """Many numbers held as text would silently become as many categories."""
    levels = pd.Series(column.unique(), dtype=object).dropna()
    words = levels[pd.isna(pd.to_numeric(levels, errors="coerce"))]
    if len(levels) - len(words) < MANY_NUMBERS or len(words) > 0.2 * len(levels):
        return
    if len(words) == 0 and len(levels) > MAX_COLUMNS:
        return  # An identifier, which the check of the design's size names.
    fault = "holds numbers as text"
    for row in np.flatnonzero(column.isin(words))[:1]:
        fault = f"holds numbers, but has {quoted(column.iloc[row])} in row {column.index[row]}"
    raise ValueError(f"Column {quoted(name)} {fault}. Make it numeric, or use C() for categories.")


def conformed(frame: Any, fitted: Any) -> Any:
    """New rows, in the types that their columns had in the fit."""
    columns, complete = {}, frame.notna().all(axis=1).to_numpy()
    for name, column in frame.items():
        known = fitted[name].dtype
        if isinstance(known, pd.CategoricalDtype):
            seen = column.isin(known.categories).to_numpy()
            for level in column[complete & ~seen].iloc[:1]:
                raise ValueError(
                    f"The fit never saw the category {quoted(level)} of {quoted(name)}."
                )
            column = column.astype(object).where(seen).astype(known)
        elif known.kind in "fiub":
            column = pd.Series(as_numbers(name, column))
            whole = known.kind in "iu" and not (column % 1 > 0).any() and column.abs().max() < 2**53
            if known.kind == "b" and column.dropna().isin([0, 1]).all():
                column = column.astype("boolean")
            elif known.kind in "iu" and frame[name].dtype.kind in "iu":
                column = frame[name]
            elif whole:
                column = column.astype("Int64")
        columns[name] = column.array
    return pd.DataFrame(columns, index=frame.index)

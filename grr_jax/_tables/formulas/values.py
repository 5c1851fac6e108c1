"""A factor's value in each row of the data, before any row is dropped."""

import contextlib
import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grr_jax._support.text import printable, quoted
from grr_jax._tables.formulas.expressions import Evaluation, Memory
from grr_jax._tables.formulas.formula import is_lookup, name_called, names_in, python_of
from grr_jax._tables.formulas.frame import aligned, check_not_numbers, prepared
from grr_jax._tables.formulas.operation import along, gaps, unwrapped

_PARTS = (slice(0, None, 2), slice(1, None, 2), slice(-3, None))  # Each row loses its neighbours.


class Value(NamedTuple):
    """Series in the data's order. The key is None where the factor is a single one.

    Attributes:
        metadata: None, or how formulaic is to code and name them.
    """

    columns: dict[Any, Any]
    metadata: Any
    missing: np.ndarray


def _as_value(result: Any, index: Any, name: str, of_data: bool = False) -> Value:
    """A Series made anew `of_data` is numbered from 0, and so goes by position."""
    metadata, result = getattr(result, "__formulaic_metadata__", None), unwrapped(result)
    result = result.toarray() if hasattr(result, "toarray") else result
    result = result.to_pandas() if hasattr(result, "to_pandas") else result
    if isinstance(result, dict | pd.DataFrame):
        columns = {key: unwrapped(v) for key, v in result.items() if not str(key).startswith("__")}
    elif np.ndim(result) == 2:
        names = getattr(metadata, "column_names", None) or range(np.shape(result)[1])
        columns = dict(zip(names, np.asarray(result).T, strict=True))
    else:
        columns = {None: result}
    missing = np.zeros(len(index), bool)
    for key, column in columns.items():
        if isinstance(column, pd.Series):
            anew = of_data and column.index.name is None and isinstance(column.index, pd.RangeIndex)
            column = (
                column if anew and along(column, index) else aligned(column, index, quoted(name))
            )
        if np.shape(column) != (len(index),):
            raise ValueError(
                f"{quoted(name)} must give a value for each of the {len(index):,} rows, but its "
                f"shape is {np.shape(column)}."
            )
        if not isinstance(column, pd.Series):
            column = pd.Series(np.asarray(column) if hasattr(column, "device") else column)
        columns[key] = column
        missing |= gaps(column.array)
    return Value(columns, metadata, missing)


def _computed(
    source: str, frame: Any, context: Mapping[str, Any], memory: Memory, learning: bool
) -> Value:
    # The index has a name, by which a part of a column can be told from a summary of it.
    names = [f"row {i}" if name is None else name for i, name in enumerate(frame.index.names)]
    frame = frame.set_axis(frame.index.set_names(names))
    integers = memory.integers or name_called(python_of(source)[0]) == "C"
    columns = {
        n: prepared(frame[n], integers, memory.recast) for n in names_in(source) if n in frame
    }
    with np.errstate(all="ignore"):
        result = Evaluation(columns, frame.index, context, memory).of(source, learning)
    return _as_value(result, frame.index, source, bool(columns))


def _failure(source: str, frame: Any, error: Exception) -> ValueError:
    for name in names_in(source):
        if name in frame and frame[name].dtype.kind == "O":
            check_not_numbers(name, frame[name])
    reason = printable(str(error).partition("\n")[0])
    return ValueError(
        f"The formula cannot be used: {quoted(source, 200)} gives {type(error).__name__}: {reason}"
    )


def learn(
    factor: Any, frame: Any, context: Mapping[str, Any], known: Memory | None = None
) -> tuple[Value, Memory]:
    """A factor on the fitted data, and what `recall` needs. An old format may have `known` some."""
    if is_lookup(factor):
        return recall(factor, frame, context, Memory()), Memory()
    errors = []
    for recast in (False, True):
        memory = Memory(copy.deepcopy(known.states) if known else {}, {}, recast, not known)
        try:
            return _computed(factor.expr, frame, context, memory, True), memory
        except Exception as error:  # It is the user's code.
            errors.append(error)
    raise _failure(factor.expr, frame, errors[0]) from errors[0]


def recall(factor: Any, frame: Any, context: Mapping[str, Any], memory: Memory) -> Value:
    """A factor on any rows, as it was on the fitted ones."""
    if is_lookup(factor):
        if (name := factor.expr) not in frame:
            return _as_value(context[name], frame.index, name)
        missing = gaps((column := frame[name]).array)
        no_gaps = np.broadcast_to(False, len(column))  # It takes no memory.
        return Value({None: column}, None, missing if missing.any() else no_gaps)
    try:
        return _computed(factor.expr, frame, context, memory, False)
    except Exception as error:
        raise _failure(factor.expr, frame, error) from error


def _differ(ours: Any, theirs: Any) -> bool:
    if ours.dtype.kind not in "fiub" or theirs.dtype.kind not in "fiub":
        return not np.array_equal(*(s.to_numpy(object, na_value=None) for s in (ours, theirs)))
    ours, theirs = (side.to_numpy(np.float64, na_value=np.nan) for side in (ours, theirs))
    size = np.max(np.abs(ours), where=np.isfinite(ours), initial=0)
    return not np.allclose(ours, theirs, rtol=1e-9, atol=1e-12 * size, equal_nan=True)


def on_rows(
    factor: Any, frame: Any, context: Mapping[str, Any], memory: Memory, rows: slice | np.ndarray
) -> Value:
    """A factor, worked out from those rows alone and in that order."""
    own = {k: v[rows] if is_by_position(v, len(frame)) else v for k, v in context.items()}
    return recall(factor, frame.iloc[rows], own, memory)


def differs(whole: Value, rows: slice | np.ndarray, part: Value) -> bool:
    """Whether `part` is other than those rows of `whole`."""
    return any(_differ(own.iloc[rows], part.columns[key]) for key, own in whole.columns.items())


def leans_on_other_rows(
    factor: Any, frame: Any, context: Mapping[str, Any], memory: Memory
) -> bool:
    """Whether some row's value changes when other rows go, as a rank's and a lag's do."""
    if is_lookup(factor):
        return False
    try:
        whole = recall(factor, frame, context, memory)
    except ValueError:
        return False
    # A few levels are in every large part, so two rows whose values differ also go alone.
    codes = pd.factorize(next(iter(whole.columns.values()), np.zeros(1)))[0]
    alone = [slice(row, row + 1) for k in (0, 1) for row in np.flatnonzero(codes == k)[:1]]
    for rows in [*_PARTS, *alone]:
        with contextlib.suppress(KeyError, ValueError):  # It needs more rows than that.
            if differs(whole, rows, on_rows(factor, frame, context, memory, rows)):
                return True
    return False


def is_by_position(value: Any, n: int) -> bool:
    """Whether a caller's variable has a row for each of the data's, and no labels to say which."""
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n,) and not hasattr(value, "iloc")

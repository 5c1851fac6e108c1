"""One operation of a term, such as `x > 0`, as pandas gives it but for overflow and gaps."""

import ast
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from grr_jax._tables.formulas.formula import name_called

LABELLED = (pd.Series, pd.DataFrame)
ARRAYS = (np.ndarray, *LABELLED, pd.api.extensions.ExtensionArray)

Run = Callable[[list[Any]], Any]  # The operation, on these operands.

# The functions and arguments by which a term handles gaps itself. docs/formulas.md lists them.
ASKING = {"isna", "notna", "isnull", "notnull", "isnan", "isnat", "isfinite"}
_CHOOSING = {"where", "mask", "select", "case_when"}
_HANDLING = ASKING | {"fillna", "ffill", "bfill", "interpolate", "combine_first", "shift", "lag"}
_HANDLING |= {"fmax", "fmin", *(name for name in dir(np) if name.startswith("nan"))} - {"nan"}
_DEFERRED = (ast.Lambda, ast.GeneratorExp)
_ARGUMENTS = {"na", "dummy_na", "fill_value", "na_value", "na_option"}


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


def needed(node: Any, name: str, nodes: list[Any], operands: list[Any], by_row: list[int]) -> Any:
    """Those of the operands at `by_row` whose gaps are gaps in the result."""
    if isinstance(node, ast.Subscript | ast.Attribute):  # They select, or describe a Series.
        return [i for i in by_row if name and operands[i].ndim == 1]
    if not isinstance(node, ast.Call):
        return by_row
    if name in _CHOOSING and node.args and not isinstance(node.args[0], ast.Lambda):
        condition = range(node.args[0].col_offset, node.args[0].end_col_offset or 0)
        return [i for i in by_row if nodes[i].col_offset in condition]
    own = [o for n, o in zip(nodes, operands, strict=True) if isinstance(n, ast.Name)]
    calls = set().union(*(f.__code__.co_names for f in own if hasattr(f, "__code__")))
    calls -= {column for o in operands if isinstance(o, pd.DataFrame) for column in o}
    within = [
        a for a in [*node.args, *(k.value for k in node.keywords)] if isinstance(a, _DEFERRED)
    ]
    calls |= {name, *(name_called(inner) for a in within for inner in ast.walk(a))}
    given = any(o is None or (isinstance(o, float) and o != o) for o in operands)
    handles = given or calls & _HANDLING or {k.arg for k in node.keywords} & _ARGUMENTS
    return [] if handles else by_row


def _agree(a: Any, b: Any) -> bool:
    try:
        return np.allclose(np.asarray(a, float), np.asarray(b, float), rtol=1e-9, equal_nan=True)
    except (TypeError, ValueError):  # They are not both numbers, so neither has overflowed.
        return True


def _integers(value: Any, dtype: Any) -> Any:
    """What `astype` needs to give its integers that dtype; false if it has none."""
    if isinstance(value, pd.DataFrame):
        return {name: dtype for name, own in value.dtypes.items() if own.kind in "iu"}
    return kind_of(value) in "iu" and dtype


def _without_overflow(run: Run, operands: list[Any]) -> Any:
    """It runs in floats where integers fail, or give another answer than exact ones would."""

    def run_as(dtype: Any) -> Any:
        with contextlib.suppress(Exception):
            return run(
                [o.astype(_integers(o, dtype)) if _integers(o, dtype) else o for o in operands]
            )

    if not any(_integers(o, float) for o in operands) or (real := run_as(float)) is None:
        return run(operands)
    try:
        whole = run(operands)
    except (TypeError, ValueError, OverflowError):  # As for a negative power.
        return real
    if kind_of(whole) not in "iuf" or _agree(whole, real):
        return whole
    return whole if (exact := run_as(object)) is not None and _agree(whole, exact) else real


def on_rows(run: Run, operands: list[Any], by_row: list[int], rows: np.ndarray, index: Any) -> Any:
    """The operation on those rows of the operands at `by_row`, with gaps for the other rows."""
    some = [unwrapped(o)[rows] if i in by_row else o for i, o in enumerate(operands)]
    result = run(some)
    result = list(result) if isinstance(result, map) else result
    if isinstance(result, list) and len(result) == rows.sum():
        result = np.array(result)
    return with_gaps(result, rows, index)


def apply(
    run: Run, name: str, operands: list[Any], by_row: list[int], needed: list[int], index: Any
) -> Any:
    """The operation on whole columns, with a gap wherever a `needed` operand has one.

    If gaps make it fail, or spoil all of its result, it runs on the rows that have none.
    """
    run, none = functools.partial(_without_overflow, run), np.zeros(len(index), bool)
    found = {i: gaps(operands[i]) for i in by_row}
    holes, lacking = (
        np.any([none, *map(found.__getitem__, at)], axis=0) for at in (by_row, needed)
    )
    if name in ("map", "apply"):  # Their types would depend on gaps, and on a category's levels.
        result = on_rows(run, operands, by_row, ~lacking, index) if lacking.any() else run(operands)
        levels: Any = getattr(getattr(result, "dtype", None), "categories", None)
        numbers = kind_of(levels) in "fiu"
        return result.astype(float if result.hasnans else levels.dtype) if numbers else result
    if not holes.any():
        return run(operands)
    try:
        result = run(operands)
        real = kind_of(result) == "f" or isinstance(result, float)
        spoiled = real and bool(np.all(pd.isna(unwrapped(result))))
    except Exception:  # A real fault shows again.
        spoiled = True
    if spoiled:
        with contextlib.suppress(Exception):
            return on_rows(run, operands, by_row, ~lacking if lacking.any() else ~holes, index)
        return on_rows(run, operands, by_row, ~holes, index)
    return _gapped(result, lacking, index)


def _gapped(result: Any, lacking: np.ndarray, index: Any) -> Any:
    if isinstance(result, list) and len(result) == len(index):
        result = np.array(result, object)
    if type(result) in (list, tuple):  # As from `pd.factorize`, or a comprehension of columns.
        return type(result)(_gapped(part, lacking, index) for part in result)
    moved = isinstance(result, LABELLED) and not result.index.equals(index)
    if moved or not has_rows(result, len(index)) or not np.any(lacking & ~gaps(result)):
        return result
    return with_gaps(unwrapped(result)[~lacking], ~lacking, index)

"""Checks of arguments. A traced value cannot be checked, so it passes or becomes NaN."""

import datetime
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support import unstable
from grr_jax._support.unstable import is_tracer

_TIMES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)


def is_traced(*trees: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(trees)))


def can_be_read(*trees: Any) -> bool:
    """Whether NumPy can have all their values: none is traced, or held by another process."""
    on_this_host = (getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(trees))
    return not is_traced(trees) and all(on_this_host)


def in_range(name: str, value: Any, low: float, high: float, *, with_low: bool = False) -> Any:
    """Returns `value` if it lies in (low, high). If not it raises or, when traced, gives NaN."""
    x = value if is_traced(value) else np.asarray(value, np.float64)
    inside = ((x >= low) if with_low else (x > low)) & (x < high)
    if is_traced(value):
        return jnp.where(inside, x, jnp.nan)
    if not np.all(inside):
        bracket = "[" if with_low else "("
        raise ValueError(f"{name} must lie in {bracket}{low:g}, {high:g}), but is {value}.")
    return x if x.ndim else float(x)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer (a static one under jit), but is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """A text such as "no" would count as True."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def check_not_times(name: str, values: np.ndarray) -> None:
    kinds = set(map(type, values.flat)) if values.dtype == object else {values.dtype.type}
    if any(issubclass(kind, _TIMES) or kind.__name__ == "Period" for kind in kinds):
        raise ValueError(
            f"There are dates or times in {name}. Turn them into numbers first, such as the days "
            "since a fixed date."
        )


def real_array(name: str, value: Any) -> Any:
    """`value` as a JAX array if it is one, else as a NumPy array, which keeps float64."""
    if is_traced(value):
        value = jnp.asarray(value)
    elif np.ma.is_masked(value):
        raise ValueError(f"{name} is a masked array. Pass its data, and its mask through `where`.")
    elif hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    elif not isinstance(value, jax.Array):
        value = np.asarray(value)
        if value.dtype == object:
            try:
                check_not_times(name, value)
                value = value.astype(np.float64)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"{name} must hold real numbers: {str(error).rstrip('.')}."
                ) from None
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, but has dtype {value.dtype}.")
    return value


def mask_array(where: Any) -> Any:
    where = real_array("where", where)
    if where.dtype != bool:
        raise TypeError(f"where must be boolean, but has dtype {where.dtype}. It is not a weight.")
    return where


def header(table: Any) -> list[Any] | None:
    """A table's column names, or None for anything else."""
    # Arrow's `columns` are the columns themselves. Its class is asked, since a pandas frame takes
    # any column's name for an attribute.
    if hasattr(type(table), "column_names") and hasattr(type(table), "schema"):
        return list(table.column_names)
    return list(table.columns) if hasattr(table, "columns") else None


def tracing(*arguments: Any) -> bool:
    """Whether a call is inside a transformation, which may have closed over all its arguments."""
    return is_traced(arguments) or unstable.is_staging()


def weight_array(weights: Any) -> Any:
    weights = real_array("weights", weights)
    on_host = isinstance(weights, np.ndarray) and weights.dtype.kind in "iub"
    return weights.astype(np.float64) if on_host else weights


def check_weights(weights: Any, where: Any = None, rows: Any = None) -> None:
    """Raises for a bad weight in a row that is kept. `rows` names the rows, along the last axis."""
    if not can_be_read(weights, where):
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

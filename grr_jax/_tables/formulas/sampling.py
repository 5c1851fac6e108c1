"""What is known of the rows beside the formula: weights, groups, times and censoring.

Each side of the censoring is a limit on the response as the formula computes it, or a flag for each
row.
"""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grr_jax._models.censored.censoring import Censoring
from grr_jax._support.text import nearest, quoted
from grr_jax._support.types import Unchecked, as_argument
from grr_jax._tables.formulas.frame import as_column
from grr_jax._tables.formulas.model import Model


def is_limit(value: Unchecked) -> bool:
    """Whether an option is one number, and not a column or its name."""
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def _at_limit(model: Model, side: str, given: Unchecked) -> np.ndarray:
    """The rows at the limit. A column that was stored in float32 meets it as float32 has it."""
    if np.asarray(given).dtype.kind not in "iuf" or not np.isfinite(limit := float(given)):
        raise ValueError(
            f"censored_{side} must be a finite limit or a column of flags, but is {given!r}."
        )
    with np.errstate(over="ignore"):
        at_limit = (model.y == limit) | (model.y == float(np.float32(limit)))
    beyond = ~at_limit & (model.y > limit if side == "above" else model.y < limit)
    if beyond.any():
        first = int(np.argmax(beyond))
        raise ValueError(
            f"{quoted(model.response)} is {side} the limit censored_{side}={limit:.10g} in "
            f"{beyond.sum():,} row(s): it is {model.y[first]:.10g} in {model.row_names([first])}. "
            "The limit applies to the response as the formula writes it. For limits that differ by "
            "row, pass a column of flags."
        )
    return at_limit


def _flagged(model: Model, side: str, column: Unchecked) -> np.ndarray:
    values = column.iloc[model.rows].to_numpy(object)
    flags = values == 1
    for place in np.flatnonzero(~flags & (values != 0))[:1]:
        raise ValueError(
            f"censored_{side} must be 1 or True for a censored row, and 0 or False for any other, "
            f"but is {values[place]!r} in {model.row_names([place])}."
        )
    return flags


def censoring_of(model: Model, above: Unchecked, below: Unchecked) -> Censoring | None:
    """Each side is None, a limit, or a Series of flags for all the rows of the data."""
    if above is None and below is None:
        return None

    def flags(side: str, given: Unchecked) -> np.ndarray:
        if given is None:
            return np.zeros(len(model.y), bool)
        return _at_limit(model, side, given) if is_limit(given) else _flagged(model, side, given)

    censoring = Censoring(as_argument(flags("above", above)), as_argument(flags("below", below)))
    for place in np.flatnonzero(censoring.above & censoring.below)[:1]:
        raise ValueError(
            f"The response is censored both above and below in {model.row_names([place])}."
        )
    return censoring


def _parts(value: Any) -> list[Any]:
    """Groups may be several columns: in a short list, a frame or a matrix."""
    if isinstance(value, list | tuple) and 0 < len(value) <= 2:  # No fit has so few rows.
        return list(value)
    if hasattr(value, "to_pandas") and len(getattr(value, "shape", ())) == 2:
        return [value[name] for name in getattr(value, "column_names", None) or value.columns]
    if isinstance(value, pd.MultiIndex):
        return [value.get_level_values(k) for k in range(value.nlevels)]
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if len(getattr(value, "shape", ())) == 2:
        return list(np.asarray(value).T)
    return [] if value is None else [value]


def _by_row(what: str, value: Any, frame: Any, columns: list[str], labelled: bool) -> Any:
    index = frame.index
    if isinstance(value, str):
        if value not in columns and value not in index.names:
            raise ValueError(
                f"There is no column {quoted(value)} of {what}.{nearest(value, columns)}"
            )
        return frame[value] if value in columns else pd.Series(index.get_level_values(value))
    if isinstance(value, pd.Series) and labelled and not value.index.equals(index):
        if not (value.index.is_unique and index.isin(value.index).all()):
            raise ValueError(
                f"The indexes of the data and of {what} differ. Align them, or pass an array."
            )
        return value.reindex(index)
    if np.shape(value) != (len(index),):
        raise ValueError(
            f"{what} must be a column's name or a value for each of the {len(index):,} rows, but "
            f"has shape {np.shape(value)}." + " A list may name at most two." * (what == "groups")
        )
    if hasattr(value, "to_list") and not hasattr(value, "array"):  # polars' integers may have gaps.
        value = value.to_list()
    known = isinstance(value, list | tuple | np.ndarray | pd.Series | pd.Index)
    return pd.Series(as_column(value) if known or hasattr(value, "isna") else np.asarray(value))


def _no_blanks(column: Any) -> Any:
    """Text with nothing in it is a gap, as it is in a file."""
    if column.dtype.kind != "O":
        return column
    blanks = [label for label in column.unique() if isinstance(label, str) and not label.strip()]
    return column.mask(column.isin(blanks)) if blanks else column


class Sampling(NamedTuple):
    """As the caller gave them: each None, the name of a column or an index level, or values.

    The last two may also be limits.
    """

    weights: Any = None
    groups: Any = None
    time: Any = None
    censored_above: Any = None
    censored_below: Any = None

    @property
    def names(self) -> list[str]:
        return [part for value in self for part in _parts(value) if isinstance(part, str)]

    @property
    def group_names(self) -> list[str]:
        """Those of the groups that have one."""
        names = (getattr(part, "name", part) for part in _parts(self.groups))
        return [name for name in names if isinstance(name, str)]

    def taken(self, frame: Any, columns: list[str], data: Any) -> dict[str, list[Any]]:
        """Each as Series in the frame's order. They go by label only if the data has labels."""
        given = data.values() if isinstance(data, Mapping) else [data]
        labelled = any(isinstance(part, pd.Series | pd.DataFrame) for part in given)
        found = {}
        for what, value in self._asdict().items():
            if what.startswith("censored") and is_limit(value):
                value = None
            if len(parts := _parts(value)) > (most := 2 if what == "groups" else 1):
                raise ValueError(f"{what} may be at most {most} column(s), but has {len(parts)}.")
            found[what] = [
                _no_blanks(_by_row(what, part, frame, columns, labelled)) for part in parts
            ]
        return found


def as_weights(column: Any) -> np.ndarray:
    try:
        if column.dtype.kind in "mMc":
            raise TypeError(f"they are {column.dtype}")
        return column.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The weights must be real numbers: {error}.") from None

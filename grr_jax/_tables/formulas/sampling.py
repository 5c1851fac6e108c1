"""What is known of the rows beside the formula: weights, groups, times and censoring."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grr_jax._support.text import nearest, quoted
from grr_jax._tables.formulas.censoring import is_limit
from grr_jax._tables.formulas.frame import as_column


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

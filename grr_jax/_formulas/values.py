"""A factor's value in each row of the data, before any row is dropped."""

import copy
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from grr_jax._formulas.expressions import Evaluation, Memory
from grr_jax._formulas.formula import is_lookup, names_in, pd
from grr_jax._formulas.frame import aligned, check_not_numbers, prepared
from grr_jax._formulas.rowwise import gaps, unwrapped
from grr_jax._support.text import printable, quoted

# With any of these, the order of a caller's own rows is part of what the expression says.
_BY_POSITION = re.compile(
    r"\b(lag|shift|diff|pct_change|cum\w+|rolling|expanding|ewm|ffill|bfill|interpolate|values"
    r"|to_numpy|array|asarray|iloc|reset_index)\b"
)
_FEW_ROWS = 3


class Value(NamedTuple):
    """Series in the data's order. The key is None where the factor is a single one.

    Attributes:
        metadata: None, or how formulaic is to code and name them.
    """

    columns: dict[Any, Any]
    metadata: Any
    missing: np.ndarray


def _as_value(result: Any, index: Any, name: str, by_label: bool = True) -> Value:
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
        if isinstance(column, pd.Series) and (
            by_label or not column.index.equals(pd.RangeIndex(len(index)))
        ):
            column = aligned(column, index, quoted(name))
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


def _differing(a: Value, b: Value) -> np.ndarray:
    """In which of b's rows, which may be only a's first ones, the two differ."""
    differs = np.zeros(n := len(b.missing), bool)
    for key, column in a.columns.items():
        pair = column.iloc[:n], b.columns[key]
        if all(side.dtype.kind in "fiub" for side in pair):
            ours, theirs = (side.to_numpy(np.float64, na_value=np.nan) for side in pair)
            size = np.max(np.abs(ours), where=np.isfinite(ours), initial=0)
            differs |= ~np.isclose(ours, theirs, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
        else:
            differs |= np.not_equal(*(side.to_numpy(object, na_value=None) for side in pair))
    return differs


def _in_order_of(index: Any, value: Any) -> Any:
    """A caller's frame or Series with the data's own rows, shuffled, is put in their order."""
    if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != len(index):
        return value
    same = value.index.is_unique and index.is_unique and index.isin(value.index).all()
    return value.reindex(index) if same else value


def _computed(
    source: str, frame: Any, context: Mapping[str, Any], memory: Memory, learning: bool
) -> Value:
    names = names_in(source)
    as_labels, index = source.startswith("C("), frame.index
    columns = {n: prepared(frame[n], as_labels, memory.recast) for n in names if n in frame}
    if not _BY_POSITION.search(source):
        context = {**context, **{n: _in_order_of(index, context[n]) for n in names if n in context}}
    # A Series that the expression made anew is numbered from 0, and not labelled as the data is.
    by_label = "sort" in source or any(hasattr(context.get(name), "iloc") for name in names)

    def run(**options: Any) -> tuple[Value, dict[str, np.ndarray]]:
        evaluation = Evaluation(columns, index, context, memory, **options)
        return _as_value(evaluation.of(source), index, source, by_label), evaluation.guesses

    value, guesses = run(learning=learning)
    if not guesses:
        return value
    # A row is missing if its value changes when a guess goes the other way.
    guessed, changed = np.any([*guesses.values()], axis=0), np.zeros(len(index), bool)
    try:
        for altered in {*((guess,) for guess in guesses), tuple(guesses)}:
            changed |= _differing(value, run(learning=False, altered=altered)[0])
    except (LookupError, ValueError):  # An altered code led nowhere.
        changed = guessed
    spread = changed.sum() > sum(rows.sum() for rows in guesses.values())  # As in a running total.
    return value._replace(missing=value.missing | (guessed if spread else changed))


def _failure(source: str, frame: Any, error: Exception) -> ValueError:
    for name in names_in(source):
        if name in frame and frame[name].dtype.kind == "O":
            check_not_numbers(name, frame[name])
    reason = printable(str(error).partition("\n")[0])
    return ValueError(
        f"The formula cannot be used: {quoted(source, 200)} gives {type(error).__name__}: {reason}"
    )


def _looked_up(name: str, frame: Any, context: Mapping[str, Any]) -> Value:
    return _as_value(frame[name] if name in frame else context[name], frame.index, name)


def learn(
    factor: Any, frame: Any, context: Mapping[str, Any], states: Mapping[str, Any] | None = None
) -> tuple[Value, Memory]:
    """A factor on the fitted data, and what `recall` needs. `states` are any already learned."""
    if is_lookup(factor):
        return _looked_up(factor.expr, frame, context), Memory()
    errors = []
    for recast in (False, True):
        memory = Memory(copy.deepcopy(dict(states or {})), recast=recast)
        try:
            with np.errstate(all="ignore"):
                return _computed(factor.expr, frame, context, memory, True), memory
        except Exception as error:  # It is the user's code.
            errors.append(error)
    raise _failure(factor.expr, frame, errors[0]) from errors[0]


def recall(factor: Any, frame: Any, context: Mapping[str, Any], memory: Memory) -> Value:
    """A factor on any rows, as it was on the fitted ones."""
    if is_lookup(factor):
        return _looked_up(factor.expr, frame, context)
    try:
        with np.errstate(all="ignore"):
            return _computed(factor.expr, frame, context, memory, False)
    except Exception as error:
        raise _failure(factor.expr, frame, error) from error


def leans_on_other_rows(
    factor: Any, frame: Any, context: Mapping[str, Any], memory: Memory
) -> bool:
    """Whether a row's value changes when later rows go, as a rank's does and a lag's does not."""
    if is_lookup(factor):
        return False
    whole, n = recall(factor, frame, context, memory), len(frame)
    for rows in (n // 2, _FEW_ROWS):
        own = {k: v[:rows] if is_by_position(v, n) else v for k, v in context.items()}
        try:
            part = recall(factor, frame.iloc[:rows], own, memory)
            if np.any(_differing(whole, part) & ~part.missing & ~whole.missing[:rows]):
                return True
        except (KeyError, ValueError):  # It needs more rows than that.
            continue
    return False


def is_by_position(value: Any, n: int) -> bool:
    """Whether a caller's variable has a row for each of the data's, and no labels to say which."""
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n,) and not hasattr(value, "iloc")

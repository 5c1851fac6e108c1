"""The caller's variables and functions that a formula names."""

import importlib
import pickle
import sys
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from grr_jax._formulas.formula import TRANSFORMS, columns_read, factors, is_lookup, names_in, pd
from grr_jax._formulas.frame import aligned, column_names, select
from grr_jax._support.extras import require
from grr_jax._support.text import nearest, quoted


class _Loaded:
    """Pickles as `function(argument)`."""

    def __init__(self, function: Any, argument: Any) -> None:
        self._call = function, (argument,)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def _storable(value: Any) -> Any:
    if isinstance(value, ModuleType) and value.__name__ in sys.modules:
        return _Loaded(importlib.import_module, value.__name__)
    try:
        pickle.dumps(value, protocol=5, buffer_callback=lambda _: False)  # It copies no array.
    except (pickle.PicklingError, AttributeError, TypeError):
        return _Loaded(pickle.loads, require("cloudpickle").dumps(value))
    return value


class Context(dict[str, Any]):
    """It pickles a module by its name, and a lambda or a local function by its code."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Context, ({name: _storable(value) for name, value in self.items()},)


def check_known(names: Iterable[str], columns: list[str], scope: Mapping[str, Any]) -> None:
    for name in names:
        if name in columns or name in scope:
            continue
        root = name.partition(".")[0]
        if "." in name and (root in columns or root in scope or root in TRANSFORMS):
            raise ValueError(
                f"In a formula, {quoted(name)} is read as the name of a column. To run it as "
                f"Python, write {quoted(f'I({name})')}."
            )
        raise ValueError(f"There is no column {quoted(name)}.{nearest(name, columns)}")


def _is_column(value: Any, index: Any) -> bool:
    if isinstance(value, pd.Series):  # With other labels altogether, it is a table to look up.
        return len(value) == len(index) and bool(value.index.isin(index).any())
    if isinstance(value, list | tuple | range):
        return len(value) == len(index) and np.ndim(value[0]) == 0
    return getattr(value, "shape", None) == (len(index),)


def gather(sides: Any, data: Any, scope: Mapping[str, Any]) -> tuple[Any, Context, list[str]]:
    """The columns that a formula reads, the rest of what it names, and the columns borrowed.

    A caller's vector with a value for each row is borrowed as a column, so new rows can supply it.
    """
    columns, found = column_names(data), factors(*sides)
    read = columns_read(sides, columns)
    check_known(read, columns, scope)
    called = [n for f in found if not is_lookup(f) for n in names_in(f.expr, called=True)]
    named = [n for n in [*read, *called] if n in read or n not in TRANSFORMS]
    context = Context({n: scope[n] for n in named if n in scope and n not in columns})
    frame = select(data, [name for name in read if name in columns])
    borrowed = [name for name in read if _is_column(context.get(name), frame.index)]
    for name in borrowed:
        value = context.pop(name)
        if isinstance(value, pd.Series):
            value = aligned(value, frame.index, quoted(name))
        frame = frame.assign(**{name: np.asarray(value) if hasattr(value, "device") else value})
    for name in (n for f in found if ".cat." in f.expr for n in names_in(f.expr) if n in frame):
        if frame[name].dtype.kind == "O":  # Text, whose codes must be the same in new rows.
            frame = frame.assign(**{name: frame[name].astype("category")})
    return frame, context, borrowed

"""The caller's variables and functions that a formula names."""

import ast
import importlib
import pickle
import sys
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from grr_jax._support.text import nearest, quoted
from grr_jax._tables.extras import require
from grr_jax._tables.formulas.formula import factors, is_lookup, names_in, python_of
from grr_jax._tables.formulas.frame import aligned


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


def gather(
    sides: Any, read: list[str], frame: Any, scope: Mapping[str, Any]
) -> tuple[Any, Context, list[str]]:
    """The frame with any columns borrowed, the rest of what a formula names, and those borrowed.

    A caller's vector with a value for each row is borrowed as a column, so new rows can supply it.
    """
    sources = [factor.expr for factor in factors(*sides) if not is_lookup(factor)]
    called = [n for source in sources for n in names_in(source, True) if n not in TRANSFORMS]
    named = [*(name for name in read if name not in frame), *called]
    context = Context({name: scope[name] for name in named if name in scope})
    borrowed = [n for n in read if n not in frame and _is_column(context.get(n), frame.index)]
    for name in borrowed:
        value = context.pop(name)
        if isinstance(value, pd.Series):
            value = aligned(value, frame.index, quoted(name))
        frame = frame.assign(**{name: np.asarray(value) if hasattr(value, "device") else value})
    for tree, aliases in map(python_of, sources):  # Codes of text must be the same in new rows.
        for node in (n for n in ast.walk(tree) if isinstance(n, ast.Attribute) and n.attr == "cat"):
            name = aliases.get(own := ast.unparse(node.value), own)
            if name in frame and frame[name].dtype.kind == "O":
                frame = frame.assign(**{name: frame[name].astype("category")})
    return frame, context, borrowed

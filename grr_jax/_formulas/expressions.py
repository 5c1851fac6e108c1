"""Running the Python of one factor on whole columns, gaps and all.

It gives what pandas would, one operation at a time, with three differences. A summary such as
`x.mean()` is remembered for new rows. An operation that cannot take a gap gets the other rows. And
one that makes up an answer for a gap, as `x > 0` does, is noted, so that those rows can be dropped.
"""

import ast
import contextlib
import copy
import dataclasses
import datetime
import functools
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from grr_jax._formulas.formula import TRANSFORMS, FactorValues, pd, python_of
from grr_jax._formulas.frame import aligned
from grr_jax._formulas.rowwise import gaps, has_rows, unwrapped, with_gaps
from grr_jax._support.text import quoted

_OPERATIONS = (ast.Call, ast.Compare, ast.BinOp, ast.UnaryOp, ast.Attribute, ast.Subscript)
_PUNCTUATION = (ast.Tuple, ast.List, ast.Slice, ast.Starred)
_ACCESSORS = ("str", "dt", "cat")
_SCALARS = (numbers.Number, np.generic, datetime.date, datetime.timedelta, pd.Period)
_LENGTH = re.compile(r"^len\(|\.(size|shape\[0\])$")  # New rows must go by their own.
# Summaries that hold several numbers, unless they run along the rows or in windows.
_SUMMARIES = re.compile(
    r"(nan)?(quantile|percentile|mean|median|sum|min|max|std|var)|value_counts|unique|count|size"
)
_MOVING = re.compile(r"\b(rolling|expanding|ewm|axis)\b")
# Operations that know what a gap is, or move it to another row.
_SEES_GAPS = re.compile(
    r"\b(isna|notna|isnull|notnull|isnan|isnat|isinf|isfinite|fillna|ffill|bfill|combine_first"
    r"|nan_to_num|where|mask|select|case_when|shift|lag|duplicated|nan|NA|None|na|dummy_na)\b"
)


@dataclasses.dataclass
class Memory:
    """What a factor learned from the fitted rows, by the source of each part of it.

    Attributes:
        states: Those of formulaic's stateful transforms.
        summaries: Such as `x.mean()`.
        recast: Whether it needs its columns in their second form. See `frame.prepared`.
    """

    states: dict[str, Any] = dataclasses.field(default_factory=dict)
    summaries: dict[str, Any] = dataclasses.field(default_factory=dict)
    recast: bool = False


class _Operands(ast.NodeTransformer):
    """Replaces an operation's operands by `_[0]`, `_[1]`, ... A method's first is its object."""

    def __init__(self) -> None:
        self.found: list[ast.expr] = []

    def visit(self, node: Any) -> Any:
        accessor = isinstance(node, ast.Attribute) and node.attr in _ACCESSORS
        if accessor or isinstance(node, _PUNCTUATION) or not isinstance(node, ast.expr):
            return self.generic_visit(node)
        self.found.append(node)
        return ast.parse(f"_[{len(self.found) - 1}]", mode="eval").body

    def split(self, node: Any) -> Any:
        node = copy.deepcopy(node)
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
            return self.generic_visit(node)
        method, node.func = node.func, node.func.value
        node = self.generic_visit(node)
        method.value, node.func = node.func, method
        return node


def _run(node: Any, names: Mapping[str, Any]) -> Any:
    code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
    return eval(code, dict(names))


def _name_of(node: Any) -> str:
    called = node.func if isinstance(node, ast.Call) else node
    return getattr(called, "attr", getattr(called, "id", ""))


def _is_real(value: Any) -> bool:
    dtype = getattr(unwrapped(value), "dtype", None)
    return isinstance(value, float) or (isinstance(dtype, np.dtype) and dtype.kind == "f")


def _despite(on: Callable[..., Any], *holes: np.ndarray) -> Any:
    """The operation on all the rows or, if gaps defeat it, without each set of `holes` in turn."""
    choices = [None, *(~rows for rows in holes if rows.any())]
    for rows in choices[:-1]:
        with contextlib.suppress(Exception):  # A real fault shows again.
            result = on(rows)
            blank = _is_real(result) and np.isnan(np.asarray(unwrapped(result))).all()
            if not blank or holes[-1].all():
                return result
    return on(choices[-1])


class Evaluation:
    """One run of an expression.

    Attributes:
        guesses: For each operation that made up answers for gaps, the rows where it did.
    """

    def __init__(
        self,
        columns: Mapping[str, Any],
        index: Any,
        context: Mapping[str, Any],
        memory: Memory,
        *,
        learning: bool,
        altered: Collection[str] = (),
    ) -> None:
        """`altered` names the guesses to make the other way."""
        self.guesses: dict[str, np.ndarray] = {}
        self._names, self._columns = {**TRANSFORMS, **context, **columns}, set(columns)
        self._index, self._memory, self._learning, self._altered = index, memory, learning, altered

    def of(self, expression: str) -> Any:
        tree, aliases = python_of(expression)
        self._names |= {alias: self._names[name] for alias, name in aliases.items()}
        self._columns |= {alias for alias, name in aliases.items() if name in self._columns}
        return self._value(tree)

    def _value(self, node: Any) -> Any:
        if not isinstance(node, _OPERATIONS):
            return _run(node, self._names)
        if (source := ast.unparse(node)) in self._memory.summaries:
            return self._memory.summaries[source]
        splitter = _Operands()
        operation = splitter.split(node)
        operands = [self._value(operand) for operand in splitter.found]
        function = _run(operation.func, {"_": operands}) if isinstance(node, ast.Call) else None
        if getattr(function, "__is_stateful_transform__", False):
            return self._with_state(operation, operands, source, function in TRANSFORMS.values())

        n = len(self._index)
        holes = {i: gaps(operand) for i, operand in enumerate(operands) if has_rows(operand, n)}
        none = np.zeros(n, bool)
        every = np.any([none, *holes.values()], axis=0)
        not_nan = np.any(
            [none, *(h for i, h in holes.items() if not _is_real(operands[i]))], axis=0
        )
        result = _despite(functools.partial(self._on, operation, operands), not_nan, every)
        if self._learning and self._is_summary(node, source, result):
            self._memory.summaries[source] = result
        if _name_of(node) in ("map", "apply") and _holds_numbers_as_categories(result):
            result = result.astype(np.float64 if result.hasnans else result.cat.categories.dtype)
        words = [_name_of(node), *(str(keyword.arg) for keyword in getattr(node, "keywords", ()))]
        words += [
            ast.unparse(operand) for i, operand in enumerate(splitter.found) if i not in holes
        ]
        if not every.any() or not has_rows(result, n) or _SEES_GAPS.search(" ".join(words)):
            return result
        return self._noting_guesses(source, result, every & ~gaps(result))

    def _on(self, operation: Any, operands: list[Any], rows: Any, state: Any = None) -> Any:
        """The operation on those rows alone, with gaps for the rest. None means every row."""
        if rows is not None:
            operands = [unwrapped(o)[rows] if has_rows(o, len(rows)) else o for o in operands]
        result = _run(operation, {"_": operands, "state": state})
        return result if rows is None else with_gaps(result, rows, self._index)

    def _with_state(self, call: Any, operands: list[Any], source: str, built_in: bool) -> Any:
        call.keywords.append(ast.keyword("_state", ast.Name("state", ast.Load())))
        state = self._memory.states.setdefault(source, {})
        if not built_in:
            return self._on(call, operands, None, state)
        # formulaic's own transforms let one gap spoil every row, or make numbers of it.
        function, data, *options = map(unwrapped, operands)
        if isinstance(data, pd.Series):
            data = aligned(data, self._index, quoted(source))
        if not has_rows(data, len(self._index)):
            return self._on(call, operands, None, state)
        present, values = ~gaps(data), np.zeros(data.shape)
        values[present] = np.asarray(data[present], np.float64)
        on = functools.partial(self._on, call, [function, values, *options], state=state)
        finite, fresh = present & ~gaps(values - values), not state
        if fresh and not finite.any():
            return data
        if fresh:
            on(finite)
        if "lower_bound" in state and any(isinstance(o, str) and o == "na" for o in options):
            present &= (values >= state["lower_bound"]) & (values <= state["upper_bound"])
            if fresh:  # It has seen rows that are out of range.
                state.clear()
        result = on(present)
        plain = isinstance(data, pd.Series) and type(result) is np.ndarray and result.ndim == 1
        return pd.Series(result, self._index) if plain else result

    def _is_summary(self, node: Any, source: str, result: Any) -> bool:
        if not any(getattr(part, "id", None) in self._columns for part in ast.walk(node)):
            return False
        if isinstance(result, _SCALARS):
            return not _LENGTH.search(source)
        reduces = isinstance(node, ast.Call) and _SUMMARIES.fullmatch(_name_of(node))
        return bool(reduces) and not _MOVING.search(source) and not isinstance(result, FactorValues)

    def _noting_guesses(self, source: str, result: Any, guessed: np.ndarray) -> Any:
        """A new real number for a gap was put there on purpose. A flag, code or label was not."""
        values = unwrapped(result)
        dtype = values.dtypes.iloc[0] if isinstance(values, pd.DataFrame) else values.dtype
        if dtype.kind in "OU" and isinstance(result, pd.Series):
            return result.mask(guessed)
        if not (guessed.any() and isinstance(dtype, np.dtype) and dtype.kind in "biu"):
            return result
        self.guesses[source] = guessed
        if source not in self._altered:
            return result
        change = np.broadcast_to(guessed, values.shape[::-1]).T
        return values ^ change if dtype.kind == "b" else values + change


def _holds_numbers_as_categories(result: Any) -> bool:
    """pandas keeps a mapped category a category, but only if no two levels get one number."""
    categories = getattr(getattr(result, "dtype", None), "categories", None)
    return (
        isinstance(result, pd.Series) and categories is not None and categories.dtype.kind in "fiu"
    )

"""Running the Python of one factor, an operation at a time, and remembering its summaries."""

import ast
import builtins
import copy
import dataclasses
import functools
import inspect
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from grr_jax._support.text import quoted
from grr_jax._tables.formulas import operation
from grr_jax._tables.formulas.formula import free_names, name_called, python_of
from grr_jax._tables.formulas.frame import aligned
from grr_jax._tables.formulas.operation import (
    LABELLED,
    along,
    gaps,
    has_rows,
    is_summary,
    unwrapped,
)
from grr_jax._tables.limits import check_design

_BASES = [TRANSFORMS[name] for name in ("bs", "cc", "cr", "poly")]

_OPERATIONS = (ast.Call, ast.Compare, ast.BinOp, ast.UnaryOp, ast.Attribute, ast.Subscript)
_PUNCTUATION = (ast.Tuple, ast.List, ast.Dict, ast.Slice, ast.Starred)
_UNLABELLING = {"values", "to_numpy", "array", "asarray"}  # They ask for rows by position.


def _check_width(function: Any, arguments: tuple[Any, Any], n: int, source: str) -> None:
    """Refuses a basis that is past the size limit, before any of it is built.

    Each has about as many columns as its `df` or `degree`, or its knots.
    """
    if function not in _BASES:
        return
    given, named = arguments
    named = dict(zip(inspect.signature(function).parameters, given, strict=False)) | named
    sizes = [named.get(name) for name in ("df", "degree", "knots")]
    widths = [size if isinstance(size, numbers.Integral) else np.size(size) for size in sizes]
    check_design(n, int(max(widths)), f"Give {quoted(source)} fewer columns.")


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> Any:
    """The hashes as categories. formulaic gives each a column, and those sum to the intercept."""
    labels = pd.Series(data)
    # A whole number has one hash, though a gap in its column has made it a float.
    plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
    codes = TRANSFORMS["hashed"]([*map(str, plain)], levels, **options)
    codes = pd.Series(np.asarray(codes), labels.index, "Int64").mask(labels.isna().to_numpy())
    return TRANSFORMS["C"](codes, contrasts)


@dataclasses.dataclass
class Memory:
    """What a factor learned from the fitted rows.

    Attributes:
        states: Those of formulaic's stateful transforms, by their source.
        summaries: Such as `x.mean()`, by their place in the source.
        recast: Whether it needs its columns in their second form. See `frame.prepared`.
        integers: Whether it takes integers as they are. Before format 3 it took them as floats.
    """

    states: dict[str, Any] = dataclasses.field(default_factory=dict)
    summaries: dict[Any, Any] = dataclasses.field(default_factory=dict)
    recast: bool = False
    integers: bool = False


def _run(node: Any, names: Mapping[str, Any]) -> Any:
    code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
    return eval(code, dict(names))


def _as_arguments(call: Any) -> Any:
    """An expression for the arguments of a stateful call, as a tuple and a dict."""
    collect = ast.parse("lambda *given, **named: (given, named)", mode="eval").body
    return ast.Call(collect, call.args, [k for k in call.keywords if k.arg != "_state"])


def _place(node: Any) -> tuple[int, int]:
    return node.col_offset, node.end_col_offset


def _same_labels(a: Any, b: Any) -> bool:
    return len(a) == len(b) and a.is_unique and b.is_unique and a.isin(b).all()


def _is_matrix(value: Any) -> bool:
    """Whether it is an array that was given its rows' labels, and may be indexed by position."""
    return isinstance(value, pd.DataFrame) and isinstance(value.columns, pd.RangeIndex)


class Evaluation(ast.NodeTransformer):
    """One run of an expression. As a transformer, it swaps operands for `_[0]`, `_[1]`, ..."""

    def __init__(
        self, columns: Mapping[str, Any], index: Any, context: Mapping[str, Any], memory: Memory
    ) -> None:
        self._functions = {**vars(builtins), **TRANSFORMS, "hashed": _hashed, **context}
        self._names, self._columns = {**self._functions, **columns}, set(columns)
        self._index, self._memory, self._values = index, memory, dict(memory.summaries)
        self._found: list[Any] = []

    def of(self, expression: str, learning: bool) -> Any:
        tree, aliases = python_of(expression)
        self._names |= {alias: self._names[name] for alias, name in aliases.items()}
        self._columns |= {alias for alias, name in aliases.items() if name in self._columns}
        asking = [node for node in ast.walk(tree) if name_called(node) in operation.ASKING]
        self._asked, self._learning = set().union(*map(self._reads, asking)), learning
        return self._value(tree)

    def _reads(self, node: Any) -> set[str]:
        return {name.id for name in free_names(node)} & self._columns

    def _value(self, node: Any) -> Any:
        if (place := _place(node)) not in self._values:
            self._values[place] = self._computed(node)
        return self._values[place]

    def _computed(self, node: Any) -> Any:
        if isinstance(node, ast.IfExp):
            return self._value(node.body if self._value(node.test) else node.orelse)
        if not hasattr(node, "generators"):
            return self._split(node) if isinstance(node, _OPERATIONS) else _run(node, self._names)
        # A comprehension is one operation, on the columns that it reads.
        read = {name.id: name for name in free_names(node) if name.id in self._columns}

        def run(values: list[Any]) -> Any:
            return _run(node, self._names | dict(zip(read, values, strict=True)))

        return self._operate(node, run, [*read.values()], [*map(self._names.get, read)])

    def visit(self, node: Any) -> Any:
        # An accessor, as in `s.str.len()`, is part of an operation on its Series.
        accessor = getattr(node, "attr", None) in ("str", "dt", "cat")
        accessor = accessor and isinstance(self._value(node.value), pd.Series)
        if accessor or isinstance(node, _PUNCTUATION) or not isinstance(node, ast.expr):
            return self.generic_visit(node)
        if isinstance(node, ast.Lambda | ast.GeneratorExp):
            # It runs within the operation that it is passed to, whose operands are what it reads.
            read = {name.id: name for name in free_names(node) if name.id in self._names}
            bound: Any = ast.parse(f"(lambda {', '.join(read)}: 0)()", mode="eval").body
            bound.func.body, bound.args = node, [*map(self.visit, read.values())]
            return bound
        self._found.append(node)
        return ast.parse(f"_[{len(self._found) - 1}]", mode="eval").body

    def _split(self, node: Any) -> Any:
        code, outer = copy.deepcopy(node), self._found
        self._found = nodes = list[Any]()
        if isinstance(called := getattr(code, "func", None), ast.Attribute):
            code.func = called.value  # A method's first operand is its object.
            self.generic_visit(code)
            called.value, code.func = code.func, called
        else:
            self.generic_visit(code)
        self._found, operands = outer, [*map(self._value, nodes)]
        if isinstance(called, ast.Name):  # A column of the same name does not hide a function.
            operands[0] = self._functions.get(called.id, operands[0])
        if isinstance(getattr(code, "slice", None), ast.Tuple) and _is_matrix(operands[0]):
            code.value = ast.Attribute(code.value, "iloc", ast.Load())
        function = called and _run(code.func, {"_": operands})
        if getattr(function, "__is_stateful_transform__", False):
            return self._with_state(code, operands, ast.unparse(node), function)
        return self._operate(node, lambda values: _run(code, {"_": values}), nodes, operands)

    def _operate(self, node: Any, run: operation.Run, nodes: list[Any], operands: list[Any]) -> Any:
        """It runs in the data's order or, if it reads none of the data, in its first Series'."""
        name, summaries = name_called(node) or getattr(node, "attr", ""), self._memory.summaries
        free = [i for i, operand in enumerate(nodes) if _place(operand) not in summaries]
        theirs = [
            i for i in free if isinstance(operands[i], LABELLED) and not self._reads(nodes[i])
        ]
        foreign = bool(theirs) and not self._reads(node)
        index = operands[theirs[0]].index if foreign else self._index
        for i in theirs:
            if _same_labels(operands[i].index, index) or not (self._learning or foreign):
                operands[i] = aligned(operands[i], index, quoted(ast.unparse(nodes[i])))
        by_row = [i for i in free if along(operands[i], index)]
        # A summary is what meets rows, and does not itself run along them.
        for i in free if by_row and self._learning and not foreign else ():
            if i not in by_row and is_summary(operands[i], index):
                summaries[_place(nodes[i])] = operands[i]

        needed = operation.needed(node, name, nodes, operands, by_row)
        needed = [i for i in needed if not set() < self._reads(nodes[i]) <= self._asked]
        result = operation.apply(run, name, operands, by_row, needed, index)
        if foreign and type(result) is np.ndarray and name not in _UNLABELLING:
            label = pd.Series if result.ndim == 1 else pd.DataFrame
            return label(result, index) if has_rows(result, len(index)) else result
        return result

    def _with_state(self, call: Any, operands: list[Any], source: str, function: Any) -> Any:
        call.keywords.append(ast.keyword("_state", ast.Name("state", ast.Load())))
        state = self._memory.states.setdefault(source, {})

        def run(values: list[Any]) -> Any:
            return _run(call, {"_": values, "state": state})

        if function not in TRANSFORMS.values():
            return run(operands)
        # formulaic's own transforms let one gap spoil every row, or make numbers of it.
        first, data, *options = map(unwrapped, operands)
        if isinstance(data, pd.Series):
            data = aligned(data, self._index, quoted(source))
        if not has_rows(data, len(self._index)):
            return run(operands)
        _check_width(function, _run(_as_arguments(call), {"_": operands}), len(data), source)
        present, values = ~gaps(data), np.zeros(data.shape)
        values[present] = np.asarray(data[present], np.float64)
        on = functools.partial(
            operation.on_rows, run, [first, values, *options], [1], index=self._index
        )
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

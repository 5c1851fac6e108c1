"""Terms that seldom mean what they say: a power that does nothing, and a lag that crosses units.

`lag(x)` takes the row above, whatever its firm. A term stays within units if its values do not
change when the units are put in another order, each keeping the order of its own rows.
"""

import ast
import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from grr_jax._support.text import printable, quoted
from grr_jax._tables.formulas import values
from grr_jax._tables.formulas.expressions import Memory
from grr_jax._tables.formulas.formula import escaped, is_lookup, name_called, names_in, python_of

_RUNS, _RUN_LENGTH = 16, 256  # A long table is checked on this many runs of neighbouring rows.


def _checked_rows(n: int) -> np.ndarray:
    starts = np.linspace(0, max(n - _RUN_LENGTH, 0), _RUNS).astype(int)
    return np.unique(starts[:, None] + np.arange(min(_RUN_LENGTH, n)))


def crosses_units(
    factor: Any, frame: Any, context: Mapping[str, Any], memory: Memory, named: Sequence[Any]
) -> bool:
    """True unless it stays within the units of some column: one `named`, or one that it reads."""
    if is_lookup(factor):
        return False
    rows = _checked_rows(len(frame))
    read = [frame[name] for name in names_in(factor.expr) if name in frame]
    levels = map(frame.index.get_level_values, filter(None, frame.index.names))
    with contextlib.suppress(KeyError, ValueError):  # It cannot be had from a part of the rows.
        as_given = values.on_rows(factor, frame, context, memory, rows)
        for labels in [*named, *read, *levels]:
            units = pd.factorize(labels.take(rows), use_na_sentinel=False)[0]
            order = np.argsort(-units, kind="stable")
            reordered = values.on_rows(factor, frame, context, memory, rows[order])
            if units.any() and not values.differs(as_given, order, reordered):
                return False
        return True
    return False


class _WithinUnits(ast.NodeTransformer):
    """Rewrites `lag(x)` and `x.diff()` as methods of `x.groupby(unit)`, which are as many rows."""

    def __init__(self, unit: str) -> None:
        self.unit = ast.Name(unit if unit.isidentifier() else f"`{unit}`")

    def _grouped(self, value: ast.expr, method: str) -> ast.Attribute:
        return ast.Attribute(ast.Call(ast.Attribute(value, "groupby"), [self.unit], []), method)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        name = name_called(node)
        if name == "lag" and node.args:
            steps = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            return ast.Call(self._grouped(node.args[0], "shift"), steps, [])
        if isinstance(node.func, ast.Attribute) and name in ("shift", "diff", "pct_change"):
            node.func = self._grouped(node.func.value, name)
        return node


def crossing_warning(source: str, unit: str) -> str:
    """`unit` is the name of the column that the advice should group by."""
    tree, aliases = python_of(source)
    plain = ast.unparse(tree)
    spelling = ast.unparse(_WithinUnits(unit).visit(ast.parse(plain, mode="eval")))
    if spelling == plain:
        advice = f"Make it a column first, with the data frame's groupby({unit!r})."
    else:
        for alias, name in aliases.items():
            spelling = spelling.replace(alias, f"`{name}`")
        spelling = spelling if spelling.startswith("I(") else f"I({spelling})"
        advice = f"To stay within each {quoted(unit)}, write {printable(spelling)}."
    return (
        f"{quoted(source)} moves along the rows as they stand, so it carries values from one unit "
        f"into another. {advice} Each unit's rows must be in time order, with no gaps."
    )


def _single_term(node: Any) -> str | None:
    """The source of a part of a formula's tree, if it is one term."""
    if not hasattr(node, "args"):
        return str(node) if str(node).isidentifier() or node.kind.value != "name" else f"`{node}`"
    parts = list(map(_single_term, node.args))
    return " * ".join(map(str, parts)) if node.operator.symbol == ":" and all(parts) else None


def idle_operators(formula: str) -> list[str]:
    """Warnings of powers such as `x**2`, which in a formula cross a term with itself."""
    if not set("*^:").intersection(formula):
        return []

    notes, nodes = [], [formulaic.parser.DefaultFormulaParser().get_ast(escaped(formula))]
    while nodes:
        if not hasattr(node := nodes.pop(), "args"):
            continue
        nodes += node.args
        symbol, parts = node.operator.symbol, list(map(_single_term, node.args))
        if symbol in ("**", "^") and parts[0]:
            term, power = parts
        elif symbol in ("*", ":") and parts[0] and parts[0] == parts[-1]:
            term, power = parts[0], "2"
        else:
            continue
        base = f"({term})" if " * " in str(term) else term
        notes.append(
            f"In a formula, {quoted(symbol)} crosses terms, so it leaves {quoted(term)} as it is. "
            f"For a power, write {printable(f'I({base}**{power})')}."
        )
    return list(dict.fromkeys(notes))

"""Reading a formula, and sizing its design before any of it is built."""

import ast
import builtins
import contextlib
import functools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from grr_jax._support.extras import require
from grr_jax._support.limits import check_design
from grr_jax._support.text import nearest, printable, quoted

formulaic, pd = require("formulaic"), require("pandas")
TRANSFORMS = require("formulaic.transforms").TRANSFORMS
_stateful_eval = require("formulaic.utils.stateful_transforms").stateful_eval


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Turns formulaic's errors, some of them coloured for a terminal, into ValueErrors."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = printable(str(error).split("\n")[0])
        syntax = isinstance(error, formulaic.errors.FormulaParsingError | SyntaxError)
        hint = " Put names with symbols in `backticks`." if syntax else ""
        raise ValueError(f"The formula cannot be used: {reason}{hint}") from error


def parse(formula: str, columns: list[str]) -> tuple[Any, Any]:
    """The two sides of a formula. The left is None if there is no `~`."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string such as 'y ~ x', but is {formula!r}.")
    return _parsed(formula, tuple(columns) if "." in formula else ())


@functools.lru_cache(maxsize=32)
def _parsed(formula: str, columns: tuple[str, ...]) -> tuple[Any, Any]:
    with plain_errors():
        context = {"__formulaic_variables_available__": list(columns)}
        parsed = formulaic.Formula.from_spec(formula, context=context)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not all(isinstance(side, formulaic.SimpleFormula | None) for side in (left, right)):
        raise ValueError("The formula has several parts. Write it as 'y ~ a + b', with no '|'.")
    if not any(term.degree == 0 for term in right):
        raise ValueError("Rank regression always has an intercept: remove the '- 1' or '+ 0'.")
    return left, right


def check_removed(formula: str, columns: list[str]) -> None:
    """formulaic lets `- name` pass in silence when there is no such column."""
    if "-" not in formula:
        return
    kept = factors(*filter(None, parse(formula, columns)))
    added = re.sub(r"(`[^`]*`)|-", lambda match: match[1] or "+", formula)
    for factor in factors(*filter(None, parse(added, columns))):
        name = factor.expr
        if factor.eval_method.value == "lookup" and factor not in kept and name not in columns:
            raise ValueError(f"There is no column {quoted(name)}.{nearest(name, columns)}")


def factors(*sides: Any) -> list[Any]:
    found = (factor for side in sides for term in side for factor in term.factors)
    return [factor for factor in dict.fromkeys(found) if factor.eval_method.value != "literal"]


def _names_in(expression: str) -> list[str]:
    """The names in a Python expression that are read as values, `quoted` and Q("quoted") too."""
    quoted_names: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        quoted_names.append(match[1] or match[3])
        return "(0)"

    with plain_errors():
        tree = ast.parse(re.sub(r"`([^`]+)`|\bQ\((['\"])(.+?)\2\)", stand_in, expression))
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    plain = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
    bound = {node.id for node in plain if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return quoted_names + [node.id for node in plain if node.id not in bound]


def columns_read(sides: Iterable[Any], columns: Collection[str]) -> list[str]:
    """The names that the sides need from the data or the caller.

    Unlike formulaic's own list, this keeps a column that is named like a transform (`scale`, `C`).
    """
    names = []
    for factor in factors(*sides):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        else:
            found = _names_in(factor.expr)
            names += [
                n for n in found if n in columns or not (n in TRANSFORMS or hasattr(builtins, n))
            ]
    return list(dict.fromkeys(names))


def label_variables(*sides: Any) -> set[str]:
    """The names that appear inside C()."""
    return {n for f in factors(*sides) if f.expr.startswith("C(") for n in _names_in(f.expr)}


def sum_coded(right: Any, categorical: Collection[Any]) -> Any:
    """The same terms, with sum-to-zero contrasts for the `categorical` factors."""
    types = formulaic.parser.types

    def recoded(factor: Any) -> Any:
        if factor not in categorical:
            return factor
        inner = f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr
        return types.Factor(f"C({inner}, contr.sum)", eval_method="python")

    return formulaic.SimpleFormula([types.Term(map(recoded, term.factors)) for term in right])


def _width(factor: Any, scope: Mapping[str, Any], name: str) -> int:
    """How many columns a factor adds to a model that has an intercept."""
    if factor.eval_method.value == "lookup":
        values = scope[factor.expr]
    else:
        try:
            values = _stateful_eval(factor.expr, scope, {}, {}, None)
        except Exception:  # Building the design meets the same error, and words it better.
            return 1
    dtype = getattr(values, "dtype", np.dtype(float))
    if dtype.kind in "mM" and not factor.expr.startswith("C("):
        raise ValueError(f"{quoted(name)} holds dates or times. Turn them into numbers first.")
    if dtype.kind in "OUS" or factor.expr.startswith("C("):
        levels = pd.Series(getattr(values, "__wrapped__", values)).nunique()
        if levels < 2:
            raise ValueError(f"{quoted(name)} is constant: it has one category. Remove it.")
        return levels - 1
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])


def check_size(
    right: Any, frame: Any, context: Mapping[str, Any], labels: Mapping[str, str]
) -> None:
    name = {factor: labels.get(factor.expr, factor.expr) for factor in factors(right)}
    scope = {**TRANSFORMS, **context, **dict(frame.items())}
    with np.errstate(all="ignore"):
        widths = {factor: _width(factor, scope, name[factor]) for factor in name}
    terms = {term: math.prod(widths.get(f, 1) for f in term.factors) for term in right}
    widest = max(terms, key=terms.__getitem__)
    spelled = quoted(":".join(name.get(factor, "1") for factor in widest.factors))
    advice = f"The term {spelled} makes {terms[widest]:,} of them: is it an identifier?"
    columns = sum(terms.values()) - 1
    check_design(len(frame), columns, advice if terms[widest] > 20 else "Use fewer of either.")
    if columns + 2 > len(frame):
        raise ValueError(
            f"Too few rows: {columns:,} column(s), the intercept and a scale need {columns + 2:,}, "
            f"and {len(frame):,} are complete. {advice if terms[widest] > 5 else ''}".strip()
        )

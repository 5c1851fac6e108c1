"""Reading a formula."""

import ast
import builtins
import contextlib
import functools
import keyword
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import formulaic
import numpy as np
from formulaic.transforms import TRANSFORMS

from grr_jax._support.text import nearest, printable, quoted

# Q("name") and `name`, and the other strings, within which those mean nothing.
_QUOTED = re.compile(r"""\bQ\((['"])(.+?)\1\)|`([^`]+)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_BRACKETS = {ord(bracket): f"\\x{ord(bracket):x}" for bracket in "()[]{}"}


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Turns formulaic's errors, some of them coloured for a terminal, into ValueErrors."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = printable(str(error).split("\n")[0])
        syntax = isinstance(error, formulaic.errors.FormulaParsingError | SyntaxError)
        hint = (
            " Put names with symbols in `backticks`, and other Python inside I()." if syntax else ""
        )
        raise ValueError(f"The formula cannot be used: {reason}{hint}") from error


def escaped(formula: str) -> str:
    """The formula for formulaic. That pairs brackets inside strings too, as in '(0, 5]'.

    It undoes the escapes that prevent this.
    """

    def escape(match: re.Match[str]) -> str:
        plain = match.lastindex is None and "\\" not in match[0]
        prefixed = formula[: match.start()][-1:].isalpha()
        return match[0].translate(_BRACKETS) if plain and not prefixed else match[0]

    formula = _in_our_spelling(formula)
    return _QUOTED.sub(escape, formula)


def _outside_python(formula: str) -> str:
    """The formula with blanks for whatever is quoted, in braces, or in a call's parentheses."""
    kept, within_python = [], [False]
    text = _QUOTED.sub(lambda match: "q" * len(match[0]), formula)
    for before, character in zip(" " + text, text, strict=False):
        if character in "({":
            is_call = before.isalnum() or before in "_)]"
            within_python.append(within_python[-1] or character == "{" or is_call)
        kept.append(" " if within_python[-1] else character)
        if character in ")}" and len(within_python) > 1:
            within_python.pop()
    return "".join(kept)


def _in_our_spelling(formula: str) -> str:
    """After the `|`, fixest's `a^b` becomes `a:b`. Its instruments are refused."""
    plain = _outside_python(formula)
    if len(re.findall(r"[\w)]\s*~", re.sub(r"\w\[[^\]]*\]", "q", plain))) > 1:
        raise ValueError(
            "The formula has a second '~', but instruments are not supported. Write it as "
            "'y ~ a + b', or as 'y ~ a | firm + year'."
        )
    bar = plain.find("|") if "|" in plain else len(plain)
    joins = {match.start() for match in re.finditer(r"\^(?!\s*\d)", plain) if match.start() > bar}
    return "".join(":" if i in joins else character for i, character in enumerate(formula))


def parse(formula: str, columns: list[str]) -> tuple[Any, Any, Any]:
    """A formula's two sides, and the terms after `|`. The first and last are empty if absent."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string such as 'y ~ x', but is {formula!r}.")
    found = _parsed(formula, tuple(columns) if "." in formula else ())
    if found[2] and "." in formula:  # It does not stand for the absorbed columns.
        absorbed = columns_read(found[2:], columns)
        return _parsed(formula, tuple(name for name in columns if name not in absorbed))
    return found


@functools.lru_cache(maxsize=32)
def _parsed(formula: str, columns: tuple[str, ...]) -> tuple[Any, Any, Any]:
    with plain_errors():
        context = {"__formulaic_variables_available__": list(columns)}
        parsed = formulaic.Formula.from_spec(escaped(formula), context=context)
    left = getattr(parsed, "lhs", ())
    right = getattr(parsed, "rhs", getattr(parsed, "root", parsed))
    right, *absorbed = right if isinstance(right, tuple) else [right]
    if len(absorbed) > 1 or not all(
        isinstance(s, formulaic.SimpleFormula) for s in (left or right, right)
    ):
        raise ValueError(
            "The formula has too many parts. Write 'y ~ a + b', or 'y ~ a | firm + year'. "
            "Instruments are not supported."
        )
    if not any(term.degree == 0 for term in right):
        raise ValueError("Rank regression always has an intercept: remove the '- 1' or '+ 0'.")
    return left, right, tuple(term for side in absorbed for term in side if term.degree)


def check_removed(formula: str, columns: list[str]) -> None:
    """formulaic lets `- name` pass in silence when there is no such column."""
    if "-" not in str(formula):
        return
    kept = factors(*parse(formula, columns))
    added = re.sub(r"(`[^`]*`)|-", lambda match: match[1] or "+", formula)
    for factor in factors(*parse(added, columns)):
        name = factor.expr
        if is_lookup(factor) and factor not in kept and name not in columns:
            raise ValueError(f"There is no column {quoted(name)}.{nearest(name, columns)}")


def factors(*sides: Any) -> list[Any]:
    found = (factor for side in sides for term in side for factor in term.factors)
    return [factor for factor in dict.fromkeys(found) if factor.eval_method.value != "literal"]


def is_lookup(factor: Any) -> bool:
    """Whether a factor is a bare name, and not Python."""
    return factor.eval_method.value == "lookup"


@functools.lru_cache(maxsize=256)
def python_of(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """A factor's syntax tree, and the quoted name that each of its stand-ins is for."""
    aliases: dict[str, str] = {}
    words = set(re.findall(r"\w+", _QUOTED.sub(" ", expression))) | set(keyword.kwlist)

    def stand_in(match: re.Match[str]) -> str:
        if (name := match[2] or match[3]) is None:
            return match[0]
        alias = re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII)
        while alias in words or aliases.setdefault(alias, name) != name:
            alias += "_"
        return f" {alias} "

    with plain_errors():
        return ast.parse(_QUOTED.sub(stand_in, expression).strip(), mode="eval").body, aliases


def free_names(node: ast.AST) -> list[ast.Name]:
    """Without those that a lambda or a comprehension binds."""
    if isinstance(node, ast.Name):
        return [node]
    found = [name for child in ast.iter_child_nodes(node) for name in free_names(child)]
    if isinstance(node, ast.Lambda):
        bound = {arg.arg for arg in ast.walk(node.args) if isinstance(arg, ast.arg)}
        return [name for name in found if name.id not in bound]
    if loops := getattr(node, "generators", None):
        bound = {name.id for name in found if isinstance(name.ctx, ast.Store)}
        return [*free_names(loops[0].iter), *(name for name in found if name.id not in bound)]
    return found


def name_called(node: ast.AST) -> str:
    """The name of the function or method, if this is a call."""
    called = getattr(node, "func", None)
    return getattr(called, "attr", getattr(called, "id", ""))


def names_in(expression: str, called: bool = False) -> list[str]:
    """The names that a Python expression reads as values or, if `called`, those that it calls."""
    tree, aliases = python_of(expression)
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    chosen = [node.id for node in free_names(tree) if (node in functions) == called]
    return [aliases.get(name, name) for name in chosen]


def columns_read(sides: Iterable[Any], columns: Collection[str]) -> list[str]:
    """The names that the sides need from the data or the caller.

    Unlike formulaic's own list, this keeps a column that is named like a transform (`scale`, `C`).
    """
    names = []
    for factor in factors(*sides):
        if is_lookup(factor):
            names.append(factor.expr)
        else:
            found = names_in(factor.expr)
            names += [
                n for n in found if n in columns or not (n in TRANSFORMS or hasattr(builtins, n))
            ]
    return list(dict.fromkeys(names))

"""Reading linear restrictions such as "a = -1, b + 2 * c = 1e-3"."""

import ast
import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from grr_jax._support.text import nearest, quoted

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MOST_LISTED = 20


class _Unreadable(ValueError):
    """Its argument says what is wrong."""


def _with_stand_ins(text: str, names: list[str]) -> str:
    """Each coefficient as `_` and its place. Spaces within a name do not matter."""
    places = {"".join(name.split()): j for j, name in enumerate(names)}
    places |= {name: j for j, name in enumerate(names)}
    bare = sorted((n for n in names if not re.fullmatch(_NUMBER, n)), key=len, reverse=True)
    known = "|".join(r"\s*".join(map(re.escape, name.split())) for name in bare)

    def stand_in(match: re.Match[str]) -> str:
        if match["number"]:
            return repr(float(match["number"]))
        name = match["known"] or match["quoted"] or match["word"]
        if (place := places.get(name, places.get("".join(name.split())))) is None:
            raise _Unreadable(f"there is no coefficient {quoted(name)}.{nearest(name, names)}")
        return f" _{place} "

    pattern = rf"(?P<known>{known})(?![\w.\[])|`(?P<quoted>[^`]+)`|(?P<number>{_NUMBER})"
    return re.sub(pattern + r"|(?P<word>\w[\w.]*(?:\[[^\]]*\])?)", stand_in, text)


def _linear(node: Any, size: int) -> np.ndarray:
    """An expression's multiple of each coefficient, and last its constant."""
    form = np.zeros(size + 1)
    match node:
        case ast.Name(id=name):
            form[int(name[1:])] = 1
            return form
        case ast.Constant(value=float(value)):
            form[-1] = value
            return form
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign):
            return _linear(node.operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=ast.Add() | ast.Sub() as sign):
            left, right = _linear(node.left, size), _linear(node.right, size)
            return left - right if isinstance(sign, ast.Sub) else left + right
        case ast.BinOp(op=ast.Mult() | ast.Div() as operator):
            left, right = _linear(node.left, size), _linear(node.right, size)
            if not right[:-1].any():
                return left / right[-1] if isinstance(operator, ast.Div) else left * right[-1]
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return left[-1] * right
    raise _Unreadable("each restriction must be linear, and use only =, +, -, * and /.")


def _equations(text: str, names: list[str]) -> list[np.ndarray]:
    plain = _with_stand_ins(text, names).replace("\N{MINUS SIGN}", "-")
    if re.search("[<>!]", plain):
        raise _Unreadable("only equalities can be tested.")
    rows: list[np.ndarray] = []
    for equation in plain.split(","):
        try:
            trees = [ast.parse(side.strip(), mode="eval") for side in re.split("==?", equation)]
        except SyntaxError:
            raise _Unreadable("write it as in 'a = -1, b + 2 * c = 0'.") from None
        sides = [_linear(tree.body, len(names)) for tree in trees]
        rows += [left - right for left, right in itertools.pairwise(sides)] or sides
    return rows


def read_restrictions(hypothesis: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q, from a string, several, or a mapping of each left-hand side to its value."""
    if isinstance(hypothesis, Mapping):
        hypothesis = [f"{side} = {float(value)!r}" for side, value in hypothesis.items()]
    text = hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis)
    try:
        with np.errstate(all="ignore"):
            rows = np.array(_equations(text, names))
    except _Unreadable as error:
        listed = ", ".join(map(quoted, names[:_MOST_LISTED])) + ", ..." * (
            len(names) > _MOST_LISTED
        )
        raise ValueError(
            f"The hypothesis {quoted(text)} cannot be read: {error} The coefficients are {listed}."
        ) from None
    return rows[:, :-1], -rows[:, -1]

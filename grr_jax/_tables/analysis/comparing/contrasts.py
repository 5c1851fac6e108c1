"""Reading and estimating linear combinations of the coefficients, as in "a = -1, b + 2 * c"."""

import ast
import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from grr_jax._support.guest import warn
from grr_jax._support.text import listed, nearest, quoted
from grr_jax._tables.analysis.inference import Inference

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


def linear_forms(hypothesis: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q, from expressions in the coefficients' names, a matrix R or a pair (R, q)."""
    if isinstance(hypothesis, str | dict) or all(isinstance(part, str) for part in hypothesis):
        matrix, values = read_restrictions(hypothesis, names)
    else:
        is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0])
        given = hypothesis if is_pair else (hypothesis, 0)
        matrix = np.atleast_2d(np.asarray(given[0], float))
        values = np.ravel(given[1]).astype(float)
    if matrix.shape[1:] != (len(names),) or len(values) not in (1, len(matrix)):
        raise ValueError(
            f"R needs a column for each of the {len(names)} coefficients, and q a value for "
            f"each row, but their shapes are {matrix.shape} and {values.shape}."
        )
    if not np.isfinite(matrix.sum() + values.sum()):
        raise ValueError("The hypothesis holds NaN or infinity.")
    return matrix, np.broadcast_to(values, len(matrix))


def _written_out(row: np.ndarray, value: float, names: list[str]) -> str:
    """row @ params - value, as text."""
    parts = [
        (weight, name if abs(weight) == 1 else f"{abs(weight):.4g} * {name}")
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    parts += [(-value, f"{abs(value):g}")] if value else []
    text = " ".join(f"{'-' if weight < 0 else '+'} {part}" for weight, part in parts)
    return text.removeprefix("+ ")


def contrast_table(inference: Inference, expressions: Any, alpha: float) -> Any:
    """A row keeps its expression as its label if that gave no other row."""
    names = inference.model.names
    R, values = linear_forms(expressions, names)
    if not R.any(axis=1).all():
        raise ValueError("A contrast must involve a coefficient, but one of these is a constant.")
    given = [expressions] if isinstance(expressions, str) else expressions
    is_text = isinstance(given, list | tuple) and all(isinstance(part, str) for part in given)
    if is_text and len(given) == len(R):
        labels = list(given)
    else:
        labels = [_written_out(row, value, names) for row, value in zip(R, values, strict=True)]
    table = pd.DataFrame(inference.of_contrasts(R, values, alpha)._asdict(), labels)
    if len(lacking := table.index[table.std_error.isna()]):
        warn(
            f"There is no standard error for {listed(map(quoted, lacking))}: it rests on a single "
            "group, or on a coefficient that has none. The summary says which."
        )
    return table

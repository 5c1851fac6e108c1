"""Linear combinations of the coefficients, each with its own error, interval and test."""

from typing import Any

import numpy as np

from grr_jax._analysis.comparing.nesting import linear_forms
from grr_jax._analysis.inference import Inference
from grr_jax._formulas.formula import pd
from grr_jax._support.guest import warn
from grr_jax._support.text import listed, quoted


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
    names = inference.layout.model.names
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

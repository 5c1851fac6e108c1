"""Which rows are censored, from the options `censored_above` and `censored_below`.

Each option is a limit on the response as the formula computes it, or a flag for each row.
"""

import numbers

import numpy as np

from grr_jax._models.censored.censoring import Censoring
from grr_jax._support.text import quoted
from grr_jax._support.types import Unchecked, as_argument
from grr_jax._tables.formulas.model import Model


def is_limit(value: Unchecked) -> bool:
    """Whether an option is one number, and not a column or its name."""
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def _at_limit(model: Model, side: str, given: Unchecked) -> np.ndarray:
    """The rows at the limit. A column that was stored in float32 meets it as float32 has it."""
    if np.asarray(given).dtype.kind not in "iuf" or not np.isfinite(limit := float(given)):
        raise ValueError(
            f"censored_{side} must be a finite limit or a column of flags, but is {given!r}."
        )
    with np.errstate(over="ignore"):
        at_limit = (model.y == limit) | (model.y == float(np.float32(limit)))
    beyond = ~at_limit & (model.y > limit if side == "above" else model.y < limit)
    if beyond.any():
        first = int(np.argmax(beyond))
        raise ValueError(
            f"{quoted(model.response)} is {side} the limit censored_{side}={limit:.10g} in "
            f"{beyond.sum():,} row(s): it is {model.y[first]:.10g} in {model.row_names([first])}. The "
            "limit applies to the response as the formula writes it. For limits that differ by "
            "row, pass a column of flags."
        )
    return at_limit


def _flagged(model: Model, side: str, column: Unchecked) -> np.ndarray:
    values = column.iloc[model.rows].to_numpy(object)
    flags = values == 1
    for place in np.flatnonzero(~flags & (values != 0))[:1]:
        raise ValueError(
            f"censored_{side} must be 1 or True for a censored row, and 0 or False for any other, "
            f"but is {values[place]!r} in {model.row_names([place])}."
        )
    return flags


def censoring_of(model: Model, above: Unchecked, below: Unchecked) -> Censoring | None:
    """Each side is None, a limit, or a Series of flags for all the rows of the data."""
    if above is None and below is None:
        return None

    def flags(side: str, given: Unchecked) -> np.ndarray:
        if given is None:
            return np.zeros(len(model.y), bool)
        return _at_limit(model, side, given) if is_limit(given) else _flagged(model, side, given)

    censoring = Censoring(as_argument(flags("above", above)), as_argument(flags("below", below)))
    for place in np.flatnonzero(censoring.above & censoring.below)[:1]:
        raise ValueError(
            f"The response is censored both above and below in {model.row_names([place])}."
        )
    return censoring

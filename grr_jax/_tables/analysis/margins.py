"""Dropping the margins of interactions where absorbed effects already hold them.

In `y ~ treated * post | id + year`, the effects of `id` span `treated`, and those of `year` span
`post`. The user asked for neither by itself, so they go, with a note. Any other column that the
effects span stays, and is an error in the fit.
"""

from dataclasses import replace

import numpy as np

from grr_jax._calls.diagnosis import are_absorbed, design_program
from grr_jax._support.text import listed, quoted
from grr_jax._tables.analysis.fitted import data_for
from grr_jax._tables.formulas.model import Model


def within_effects(model: Model, columns: np.ndarray) -> np.ndarray:
    """What the model's absorbed effects leave of any columns on its rows."""
    if not columns.shape[1]:
        return columns
    return np.asarray(replace(data_for(model), X=columns).run(design_program).values)


def spanned(model: Model, columns: np.ndarray) -> np.ndarray:
    """Which of those columns the absorbed effects span."""
    return are_absorbed(within_effects(model, columns), columns, columns.dtype)


def without_spanned_margins(model: Model) -> Model:
    if model.absorbed is None:
        return model
    terms = [set(term.factors) for term in model.spec.formula if term.degree]
    is_dropped = np.zeros(model.X.shape[1], bool)
    for term, columns in zip(terms, model.terms.values(), strict=True):
        is_dropped[columns] = any(term < other for other in terms)
    if is_dropped.any():
        is_dropped &= spanned(model, model.X)
    return model.without_margins(is_dropped) if is_dropped.any() else model


def margin_notes(model: Model) -> list[str]:
    if not model.margins:
        return []
    names = listed(map(quoted, model.margins.values()))
    return [f"The absorbed effects already hold {names}, so those main effects are left out."]

"""A fit's predictions, with its absorbed effects."""

from typing import TYPE_CHECKING

import numpy as np

from grr_jax._fits.shared.result import Fit
from grr_jax._support.types import Unchecked

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model, NewRows


def effects_by_level(model: "Model", fit: Fit) -> list[np.ndarray]:
    """For each absorbed factor, the effect of each of its levels."""
    if model.absorbed is None or fit.effects is None:
        return []
    effects = [np.empty(len(levels)) for levels in model.absorbed.levels]
    for by_level, codes, by_row in zip(effects, model.absorbed.codes.T, fit.effects.T, strict=True):
        by_level[codes] = by_row
    return effects


def rows_of(model: "Model", data: Unchecked) -> "NewRows":
    """New rows, or without any the model's own."""
    from grr_jax._formulas.model import NewRows

    if data is not None:
        return model.design_for(data)
    return NewRows(model.X, model.index, [], model.absorbed and model.absorbed.codes)


def predicted(model: "Model", fit: Fit, rows: "NewRows") -> np.ndarray:
    """intercept + X @ coef + the effects, at those rows."""
    effects = [
        by_level[rows.codes[:, k]] for k, by_level in enumerate(effects_by_level(model, fit))
    ]
    return np.asarray(fit._fitted(rows.X)) + sum(effects)


def total_effects(fit: Fit) -> np.ndarray | float:
    """The sum of each row's absorbed effects. NumPy adds columns faster than it sums short rows."""
    return 0.0 if fit.effects is None else sum(np.asarray(fit.effects).T)


def fitted_values(model: "Model", fit: Fit) -> np.ndarray:
    """The predictions at the model's own rows."""
    return np.asarray(fit._fitted(model.X)) + total_effects(fit)

"""A result's predictions, and their intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from grr_jax._analysis import bands
from grr_jax._analysis.cautions.leaning import leaning_notes
from grr_jax._analysis.errors import Errors
from grr_jax._analysis.inference import Inference
from grr_jax._fits.shared.result import Fit
from grr_jax._support.extras import require

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model, NewRows


def effects_by_level(model: "Model", fit: Fit) -> list[np.ndarray]:
    if model.absorbed is None:
        return []
    effects = [np.empty(len(levels)) for levels in model.absorbed.levels]
    for own, codes, by_row in zip(effects, model.absorbed.codes.T, fit.effects.T, strict=True):
        own[codes] = by_row
    return effects


def effects_leverage(model: "Model", codes: Any) -> Any:
    """What absorbed effects add to the rows' leverage. It is exact for balanced factors."""
    if model.absorbed is None:
        return 0
    sizes = [np.bincount(own, model.unit_weights) for own in model.absorbed.codes.T]
    return sum(1 / size[own] - 1 / len(model.y) for size, own in zip(sizes, codes.T, strict=True))


def rows_of(model: "Model", data: Any) -> "NewRows":
    """New rows, or without any the model's own."""
    from grr_jax._formulas.model import NewRows

    if data is not None:
        return model.design_for(data)
    return NewRows(model.X, model.index, [], model.absorbed and model.absorbed.codes)


def predicted(model: "Model", fit: Fit, rows: "NewRows") -> np.ndarray:
    effects = enumerate(effects_by_level(model, fit))
    return np.asarray(fit._fitted(rows.X)) + sum(own[rows.codes[:, k]] for k, own in effects)


def _table(centre: np.ndarray, margins: np.ndarray, rows: "NewRows") -> Any:
    table = centre[:, None] + np.pad(margins, ((0, 0), (1, 0)))
    return require("pandas").DataFrame(table, rows.labels, ["fit", "lower", "upper"])


def line_intervals(
    model: "Model", fit: Fit, inference: Inference, rows: "NewRows", alpha: float
) -> tuple[Any, list[str]]:
    means, to_means = fit._errors.column_means, np.eye(len(model.names))
    to_means[0, 1:] = means
    variances = bands.variances(rows.X, to_means @ inference.cov @ to_means.T, means)
    if model.absorbed:
        variances += fit.tau**2 * effects_leverage(model, rows.codes)
    margins = np.sqrt(variances)[:, None] * stdtrit(inference.df_resid, [alpha / 2, 1 - alpha / 2])
    return _table(predicted(model, fit, rows), margins, rows), leaning_notes(rows.leaning)


def observation_intervals(
    model: "Model",
    fit: Fit,
    cov: np.ndarray,
    errors: Errors,
    held_out: np.ndarray,
    rows: "NewRows",
    alpha: float,
) -> tuple[Any, list[str]]:
    margins = bands.observation_band(model, rows.X, held_out, cov, alpha)
    fitted, groups = predicted(model, fit, rows_of(model, None)), errors.codes(model)
    notes = bands.observation_cautions(model, fit, fitted, held_out, groups, alpha)
    return _table(predicted(model, fit, rows), margins, rows), leaning_notes(rows.leaning) + notes

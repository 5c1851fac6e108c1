"""A result's predictions, and their intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from grr_jax._analysis import bands
from grr_jax._analysis.cautions.leaning import leaning_notes
from grr_jax._analysis.conformal import conformal_band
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


def observation_intervals(results: Any, rows: "NewRows", alpha: float) -> tuple[Any, list[str]]:
    model, fit, errors, held_out = results._model, results.fit, results._errors, results._held_out
    groups, centre = errors.codes(model), predicted(model, fit, rows)
    cause, notes = (
        bands.spreading(model, model.y - results._resid, held_out, groups),
        leaning_notes(rows.leaning),
    )
    if cause and alpha not in results._bands:
        results._bands[alpha] = conformal_band(model, groups, alpha)
    if cause and (band := results._bands[alpha]):
        margins = band.ends(rows.X) - centre[:, None]
        if alpha / 2 < fit.score._level < 1 - alpha / 2:  # Lines can cross the fit, far out in X.
            margins = np.clip(margins, [-np.inf, 0], [0, np.inf])
        return _table(centre, margins, rows), notes
    margins = bands.observation_band(model, rows.X, held_out, results._inference.cov, alpha)
    return _table(centre, margins, rows), notes + bands.observation_cautions(
        model, fit, cause, alpha
    )

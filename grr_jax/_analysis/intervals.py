"""Tables of predictions with their intervals: for the line, and for a new observation."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import stdtrit

from grr_jax._analysis import bands
from grr_jax._analysis.cautions.leaning import leaning_notes
from grr_jax._analysis.fitted import FittedModel
from grr_jax._analysis.predicting import effects_leverage, predicted
from grr_jax._support.extras import require

if TYPE_CHECKING:
    import pandas as pd

    from grr_jax._formulas.model import NewRows


class Intervals(NamedTuple):
    """A frame with the columns `fit`, `lower` and `upper`; and what to warn of."""

    table: "pd.DataFrame"
    warnings: list[str]


def _intervals(
    centre: np.ndarray, margins: np.ndarray, rows: "NewRows", notes: list[str]
) -> Intervals:
    values = centre[:, None] + np.pad(margins, ((0, 0), (1, 0)))
    table = require("pandas").DataFrame(values, rows.labels, ["fit", "lower", "upper"])
    return Intervals(table, leaning_notes(rows.leaning) + notes)


def line_intervals(fitted: FittedModel, rows: "NewRows", alpha: float) -> Intervals:
    """Where the true line lies at each row."""
    model, fit, inference = fitted.model, fitted.fit, fitted.inference
    means = np.asarray(fit._errors.column_means)
    to_level = np.eye(len(model.names))
    to_level[0, 1:] = means
    variances = bands.variances(rows.X, to_level @ inference.cov @ to_level.T, means)
    notes = []
    if model.absorbed:
        variances += float(fit.tau) ** 2 * effects_leverage(model, rows.codes)
    margins = np.sqrt(variances)[:, None] * stdtrit(inference.df_resid, [alpha / 2, 1 - alpha / 2])
    if inference.stuck.any():
        margins, notes = (
            margins * np.nan,
            ["The fit is stuck on ties, so its line has no interval."],
        )
    return _intervals(predicted(model, fit, rows), margins, rows, notes)


def observation_intervals(fitted: FittedModel, rows: "NewRows", alpha: float) -> Intervals:
    """Where a new response falls at each row. The band follows X if the residuals' spread does."""
    fitted.refuse_if_censored("An interval for a new observation", 'Use kind="line".')
    model, fit = fitted.model, fitted.fit
    centre = predicted(model, fit, rows)
    spreads_with = bands.spreading(
        model, model.y - fitted.residuals, fitted.held_out, fitted.errors.codes(model)
    )
    band = fitted.conformal_band(alpha) if spreads_with else None
    if band is None:
        margins = bands.observation_band(
            model, rows.X, fitted.held_out, fitted.inference.cov, alpha
        )
        notes = bands.observation_cautions(model, fit, spreads_with, alpha)
        return _intervals(centre, margins, rows, notes)
    margins = band.ends(rows.X) - centre[:, None]
    if alpha / 2 < fit.score._level < 1 - alpha / 2:  # Lines can cross the fit, far out in X.
        margins = np.clip(margins, [-np.inf, 0], [0, np.inf])
    return _intervals(centre, margins, rows, [])

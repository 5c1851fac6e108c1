"""Tables of predictions with their intervals: for the line, and for a new observation."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import stdtrit

from grr_jax._analysis import bands
from grr_jax._analysis.cautions.leaning import leaning_notes
from grr_jax._analysis.fitted import FittedModel
from grr_jax._analysis.line_errors import line_errors
from grr_jax._analysis.predicting import predicted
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
    variances, df, notes = line_errors(fitted, rows)
    margins = np.outer(np.sqrt(variances) * stdtrit(df, 1 - alpha / 2), [-1, 1])
    if fitted.inference.stuck.any():
        margins *= np.nan
        notes = ["The fit is stuck on ties, so its line has no interval."]
    return _intervals(predicted(fitted.model, fitted.fit, rows), margins, rows, notes)


def _of_loose_links(fitted: FittedModel, rows: "NewRows") -> np.ndarray | float:
    """The variance that effects have beyond a balanced panel's, where few rows link the levels."""
    if fitted.model.absorbed is None or not np.isfinite(fitted.fit.tau):
        return 0.0
    hat = fitted.inference.layout.absorbed_hat
    return float(fitted.fit.tau) ** 2 * (hat.at(rows.codes) - hat.if_balanced(rows.codes))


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
            model,
            rows.X,
            fitted.held_out,
            fitted.inference.cov,
            alpha,
            _of_loose_links(fitted, rows),
        )
        notes = bands.observation_cautions(model, fit, spreads_with, alpha)
        return _intervals(centre, margins, rows, notes)
    margins = band.ends(rows.X) - centre[:, None]
    if alpha / 2 < fit.score._level < 1 - alpha / 2:  # Lines can cross the fit, far out in X.
        margins = np.clip(margins, [-np.inf, 0], [0, np.inf])
    return _intervals(centre, margins, rows, [])

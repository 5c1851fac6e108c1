"""A result's model at several quantiles: their slopes, and whether those differ."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from grr_jax._analysis import fitting
from grr_jax._analysis.cautions.atom import atom
from grr_jax._analysis.cautions.short_panel import short_panel
from grr_jax._analysis.cautions.thin_tail import thin_tail
from grr_jax._analysis.errors import Errors
from grr_jax._analysis.inference import Inference
from grr_jax._analysis.predicting import predicted, rows_of
from grr_jax._analysis.progress import showing_progress
from grr_jax._fits.quantiles import checked_taus
from grr_jax._fits.shared.result import shortfall
from grr_jax._inference.equal_slopes import equal_slopes
from grr_jax._inference.hypotheses import FTest
from grr_jax._support.extras import require
from grr_jax.scores._classic import quantile

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_COLUMNS = ["estimate", "std_error", "lower", "upper", "pvalue"]
_TIED = "The residuals are too tied at one of these quantiles for a test."


def _in_order(taus: Any) -> np.ndarray:
    return checked_taus(np.unique(taus) if np.ndim(taus) <= 1 else taus)


def slopes_table(results: Any, taus: Any, alpha: float) -> tuple[Any, list[str]]:
    """With the first warning of each kind."""
    model: Model = results._model
    errors: Errors = results._errors
    draws, blocks, notes = results.bootstrap, [], []
    dummies = 0 if errors.df is None else results._clusters.own
    with showing_progress("Quantiles"):
        for tau in (taus := _in_order(taus)):
            fit = fitting.fit_model(model, quantile(float(tau)))
            drawn = draws and fitting.draw(model, fit, errors, len(draws.draws))
            own = errors if drawn else errors._replace(cov=fitting.covariance(model, fit, errors))
            found = Inference(fit, own, drawn, lambda: results._clusters)
            blocks.append(
                np.column_stack(
                    [found.params, found.std_errors, found.intervals(alpha), found.pvalues]
                )
            )
            fitted = predicted(model, fit, rows_of(model, None))
            cautions = thin_tail(model, fit), atom(model.y, fitted, fit)
            notes.append([shortfall(fit), *cautions, short_panel(fit, dummies, False)])
    pd = require("pandas")
    index = pd.MultiIndex.from_product([taus, model.names], names=["tau", "term"])
    firsts = [next(filter(None, kind), None) for kind in zip(*notes, strict=True)]
    return pd.DataFrame(np.vstack(blocks), index, _COLUMNS), [note for note in firsts if note]


def equal_slopes_test(results: Any, taus: Any) -> tuple[FTest, list[str]]:
    model, errors = results._model, results._errors
    tested = np.flatnonzero(~np.isnan(results._inference.df[1:]))
    if len(taus := _in_order(taus)) < 2 or not len(tested):
        raise ValueError("The test needs at least two quantiles, and a slope that has an error.")
    codes, classical = errors.codes(model), errors.cov_type == "classical" and not results.bootstrap
    kinds = [] if classical else [None] if codes is None else list(codes.T)
    influence = results.influence.to_numpy()[results._kept, 1:]
    # Rounding ties the rows that the fit tied, whatever the solver's last digits.
    residuals = np.round(results._resid / (results.tau or 1), 6)
    rows = results._within, residuals, model.unit_weights, influence
    test = equal_slopes(*rows, tested, taus, kinds, errors.lags)
    farthest = dataclasses.replace(
        results.fit, score=quantile(float(max(taus, key=lambda tau: abs(tau - 0.5))))
    )
    dummies = 0 if errors.df is None else results._clusters.own
    notes = (
        thin_tail(model, farthest),
        short_panel(farthest, dummies, False),
        np.isnan(test.pvalue) and _TIED,
    )
    return test, [note for note in notes if note]

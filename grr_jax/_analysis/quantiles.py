"""A result's model at several quantiles: their slopes, and whether those differ."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from grr_jax._analysis.cautions.short_panel import short_panel
from grr_jax._analysis.cautions.thin_tail import thin_tail
from grr_jax._analysis.cautions.ties import ties
from grr_jax._analysis.fitted import FittedModel
from grr_jax._analysis.fitting import fit_model
from grr_jax._analysis.inference import infer
from grr_jax._analysis.progress import showing_progress
from grr_jax._analysis.stuck import stuck_at_estimate
from grr_jax._fits.quantiles import checked_taus
from grr_jax._fits.shared.result import shortfall
from grr_jax._inference.equal_slopes import CommonFit, equal_slopes
from grr_jax._inference.hypotheses import FTest
from grr_jax._support.extras import require
from grr_jax.scores._classic import quantile

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["estimate", "std_error", "lower", "upper", "pvalue"]
_TIED = "The residuals are too tied at one of these quantiles for a test."


def _in_order(taus: ArrayLike) -> np.ndarray:
    given = np.asarray(taus)
    return np.asarray(checked_taus(np.unique(given) if given.ndim <= 1 else given))


def slopes_table(
    fitted: FittedModel, taus: ArrayLike, alpha: float
) -> tuple["pd.DataFrame", list[str]]:
    """The table of `Results.quantiles`, and the first warning of each kind."""
    fitted.refuse_if_censored("A fit of quantiles")
    model, inference, levels = fitted.model, fitted.inference, _in_order(taus)
    same_kind = fitted.errors._replace(cov=None)
    n_draws = 0 if inference.draws is None else len(inference.draws.draws)
    blocks, notes = [], []
    with showing_progress("Quantiles"):
        for tau in levels:
            fit = fit_model(model, quantile(float(tau)))
            if fitted.aside is not None:
                fit = fitted.aside.counting_doubt(fit)
            stuck = stuck_at_estimate(inference.layout, fit)
            found = infer(inference.layout, fit, same_kind._replace(stuck=stuck), n_draws)
            of_ties = ties(model, fit, stuck)
            columns = found.params, found.std_errors, found.intervals(alpha), found.pvalues
            blocks.append(np.column_stack(columns))
            notes.append(
                [
                    of_ties and f"At the {tau:g} quantile: {of_ties}",
                    shortfall(fit),
                    thin_tail(model, fit),
                    short_panel(fit, inference.n_dummies, classical=False),
                    fitted.aside.doubt_message(fit, found.is_classical) if fitted.aside else None,
                ]
            )
    pandas = require("pandas")
    index = pandas.MultiIndex.from_product([levels, model.names], names=["tau", "term"])
    firsts = [next(filter(None, kind), None) for kind in zip(*notes, strict=True)]
    return pandas.DataFrame(np.vstack(blocks), index, _COLUMNS), [note for note in firsts if note]


def equal_slopes_test(fitted: FittedModel, taus: ArrayLike) -> tuple[FTest, list[str]]:
    """The test of `Results.equal_slopes_test`, and its warnings."""
    fitted.refuse_if_censored("The test of equal slopes")
    model, inference, levels = fitted.model, fitted.inference, _in_order(taus)
    tested = np.flatnonzero(~np.isnan(inference.df[1:]))
    if len(levels) < 2 or not len(tested):
        raise ValueError("The test needs at least two quantiles, and a slope that has an error.")
    # Rounding ties the rows that the fit tied, whatever the solver's last digits.
    residuals = np.round(fitted.residuals / (float(fitted.fit.tau) or 1), 6)
    common = CommonFit(fitted.within, residuals, model.unit_weights, fitted.influence[:, 1:])
    correlation = None if inference.is_classical else inference.layout.correlation
    test = equal_slopes(common, tested, levels, correlation)

    farthest = max(levels, key=lambda tau: abs(tau - 0.5))
    at_farthest = dataclasses.replace(fitted.fit, score=quantile(float(farthest)))
    notes = (
        thin_tail(model, at_farthest),
        short_panel(at_farthest, inference.n_dummies, classical=False),
        _TIED if np.isnan(test.pvalue) or inference.stuck.any() else None,
    )
    return test, [note for note in notes if note]

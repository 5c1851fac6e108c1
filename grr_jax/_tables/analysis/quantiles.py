"""A result's model at several quantiles: their slopes, and whether those differ."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from grr_jax._calls.messages import shortfall
from grr_jax._calls.quantiles import checked_taus
from grr_jax._tables.analysis.cautions.few_rows import short_panel, thin_tail
from grr_jax._tables.analysis.cautions.ties import ties
from grr_jax._tables.analysis.equal_slopes import equal_slopes
from grr_jax._tables.analysis.hypotheses import FTest
from grr_jax._tables.analysis.inference import Inference, infer
from grr_jax._tables.analysis.stuck import stuck_at_estimate
from grr_jax._tables.progress import showing_progress
from grr_jax.scores._classic import quantile

_COLUMNS = ["estimate", "std_error", "lower", "upper", "pvalue"]
_TIED = "The residuals are too tied at one of these quantiles for a test."


def _in_order(taus: ArrayLike) -> np.ndarray:
    given = np.asarray(taus)
    return np.asarray(checked_taus(np.unique(given) if given.ndim <= 1 else given))


def slopes_table(
    inference: Inference, taus: ArrayLike, alpha: float
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `Results.quantiles`, and the first warning of each kind."""
    inference.fitted.refuse_if_censored("A fit of quantiles")
    model, aside, taus = inference.model, inference.fitted.aside, _in_order(taus)
    n_draws = 0 if inference.draws is None else len(inference.draws.draws)
    blocks, notes = [], []
    with showing_progress("Quantiles"):
        for tau in taus:
            fitted = inference.fitted.under(quantile(float(tau))).counting_doubt()
            fit, stuck = fitted.fit, stuck_at_estimate(fitted)
            found = infer(fitted, inference.errors._replace(cov=None, stuck=stuck), n_draws)
            of_ties = ties(fitted, stuck)
            columns = found.params, found.std_errors, found.intervals(alpha), found.pvalues
            blocks.append(np.column_stack(columns))
            notes.append(
                [
                    of_ties and f"At the {tau:g} quantile: {of_ties}",
                    shortfall(fit),
                    thin_tail(model, fit),
                    short_panel(fit, inference.n_dummies, classical=False),
                    aside.doubt_message(fit, found.is_classical) if aside else None,
                ]
            )
    index = pd.MultiIndex.from_product([taus, model.names], names=["tau", "term"])
    firsts = [next(filter(None, kind), None) for kind in zip(*notes, strict=True)]
    return pd.DataFrame(np.vstack(blocks), index, _COLUMNS), [note for note in firsts if note]


def equal_slopes_test(inference: Inference, taus: ArrayLike) -> tuple[FTest, list[str]]:
    """The test of `Results.equal_slopes_test`, and its warnings."""
    fitted, model, taus = inference.fitted, inference.model, _in_order(taus)
    fitted.refuse_if_censored("The test of equal slopes")
    tested = np.flatnonzero(~np.isnan(inference.df[1:]))
    if len(taus) < 2 or not len(tested):
        raise ValueError("The test needs at least two quantiles, and a slope that has an error.")
    test = equal_slopes(
        fitted, tested, taus, None if inference.is_classical else inference.correlation
    )
    farthest = max(taus, key=lambda tau: abs(tau - 0.5))
    at_farthest = replace(fitted.fit, score=quantile(float(farthest)))
    notes = (
        thin_tail(model, at_farthest),
        short_panel(at_farthest, inference.n_dummies, classical=False),
        _TIED if np.isnan(test.pvalue) or inference.stuck.any() else None,
    )
    return test, [note for note in notes if note]

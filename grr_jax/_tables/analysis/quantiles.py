"""A result's model at several quantiles: their slopes, and the test that those are equal.

If they are, one fit serves them all, and the rows above each quantile of its residuals are a fair
sample of X. Let z_i be row i's weight in the least-squares estimate of the tested slopes, and
s = 1 / f be the residuals' sparsity at their tau-quantile q. Then

    D(tau) = sum of s (tau - [e_i < q]) z_i

is the one Newton step from that fit to the quantile's slopes. The test is of the differences
between the steps. They are standardised by their own terms, so the noise in s, which misleads
Wald's test, cancels.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from grr_jax._calls.diagnosis import shortfall
from grr_jax._calls.quantiles import checked_taus
from grr_jax._core.correlation import Correlation, GivenTerms, at_least
from grr_jax._core.height import half_window
from grr_jax._core.linearised import Linearised
from grr_jax._core.sandwich import LEAST_OF_CLASSICAL
from grr_jax._support.arrays import times
from grr_jax._tables.analysis.cautions.few_rows import short_panel, thin_tail
from grr_jax._tables.analysis.cautions.piles import pile_warning
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax._tables.analysis.hypotheses import FTest, chi_squared, f_test
from grr_jax._tables.analysis.inference import Inference, infer
from grr_jax._tables.analysis.ties.stuck import stuck_flags
from grr_jax._tables.progress import showing_progress
from grr_jax.scores._classic import quantile

_COLUMNS = ["estimate", "std_error", "lower", "upper", "pvalue"]
_TIED = "The residuals are too tied at one of these quantiles for a test."


class _Step(NamedTuple):
    """One quantile's step D."""

    sparsity: float
    terms: np.ndarray  # Each row's term of D.
    sensitivity: np.ndarray  # How D changes as the common fit's slopes fall.


def _rank_ranges(residuals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each row's stretch of the cumulative weight, which tied rows share."""
    _, places = np.unique(residuals, return_inverse=True)
    ends = np.append(0, np.cumsum(np.bincount(places, weights))) / weights.sum()
    return ends[places], ends[places + 1]


def _steps(fit: Linearised, Z: np.ndarray, taus: np.ndarray) -> list[_Step]:
    """Z holds the z_i."""
    low, high = _rank_ranges(np.asarray(fit.residuals), np.asarray(fit.weights))
    order, centred = np.argsort(fit.residuals), np.asarray(fit.Z.values - fit.Z.mean)
    steps = []
    for tau in taus:
        half = min(float(half_window(tau, len(Z))), tau, 1 - tau)
        ends = np.interp([tau - half, tau + half], (low + high)[order] / 2, fit.residuals[order])
        sparsity = (ends[1] - ends[0]) / (2 * half)
        share_below = np.clip((tau - low) / (high - low), 0, 1)
        overlap = np.maximum(np.minimum(high, tau + half) - np.maximum(low, tau - half), 0)
        share_in_window = overlap / (high - low)
        terms = sparsity * (tau - share_below)[:, None] * Z
        steps.append(_Step(sparsity, terms, centred.T * (share_in_window / (2 * half)) @ Z))
    return steps


def _hotelling(terms: np.ndarray, correlation: Correlation) -> FTest:
    """The test that the mean of some terms is zero. Their classical covariance is the identity."""
    total, q, n = terms.sum(axis=0), terms.shape[1], correlation.n_independent(len(terms))
    if n <= q:
        raise ValueError(f"A test of {q} restrictions needs more groups than that.")
    # As in the sandwich: few rows lie beyond a far quantile and in a rare category.
    cov = at_least(correlation.meat(GivenTerms(terms)), LEAST_OF_CLASSICAL)
    # The terms are not centred, so this is Hotelling's statistic as a share of its most.
    share = total @ np.linalg.solve(cov, total) / n
    return f_test((n - q) * share / max(1 - share, 1e-12), q, n - q)


def _equal_slopes(
    fitted: FittedModel, tested: np.ndarray, taus: np.ndarray, correlation: Correlation | None
) -> FTest:
    """The test of the `tested` columns. With no correlation, the noise is independent of X.

    Under two kinds of group it is the more cautious of each kind's test.
    """
    fit, (n, p) = fitted.near, fitted.model.X.shape
    to_tested = fit.Z.whitener[tested] / np.linalg.norm(
        fit.Z.whitener[tested], axis=1, keepdims=True
    )
    Z = np.asarray(times(fit.weights, fit.Z.rows()) @ to_tested.T)
    steps = _steps(fit, Z, taus)
    q = (len(taus) - 1) * len(tested)
    if not all(step.sparsity > 0 for step in steps):  # On an atom, a quantile cannot move.
        return f_test(np.nan, q, n - p - 1)

    # Under independence, [e < q] at two quantiles have the covariance min(tau, tau') - tau tau'.
    differences = np.diff(np.eye(len(taus)), axis=0) * [step.sparsity for step in steps]
    among = differences @ (np.minimum.outer(taus, taus) - np.outer(taus, taus)) @ differences.T
    classical = np.kron(among, Z.T @ Z)
    if correlation is None:
        total = np.diff([step.terms.sum(axis=0) for step in steps], axis=0).ravel()
        return f_test(chi_squared(total, classical), q, n - p - 1)

    # Where the noise depends on X, the common fit's own error moves each step differently.
    influence = fitted.influence[:, 1:]
    by_quantile = [step.terms - influence @ step.sensitivity for step in steps]
    terms = np.hstack([*np.diff(by_quantile, axis=0)])
    terms = terms @ np.linalg.inv(np.linalg.cholesky(classical)).T
    tests = [_hotelling(terms, kind) for kind in correlation.one_way]
    return max(tests, key=lambda test: test.pvalue)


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
            fit, stuck = fitted.fit, stuck_flags(fitted)
            found = infer(fitted, inference.errors._replace(cov=None, stuck=stuck), n_draws)
            of_pile = pile_warning(fitted)
            columns = found.params, found.std_errors, found.intervals(alpha), found.pvalues
            blocks.append(np.column_stack(columns))
            notes.append(
                [
                    of_pile and f"At the {tau:g} quantile: {of_pile}",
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
    test = _equal_slopes(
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

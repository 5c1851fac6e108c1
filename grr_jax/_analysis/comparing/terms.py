"""Testing a model's terms: by the drop in dispersion, by Wald's test or by the score test.

A pair marks the columns of a larger model, and those of a smaller one within it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from grr_jax._analysis.comparing.nesting import anova_pairs, recoding
from grr_jax._analysis.inference import Inference
from grr_jax._analysis.margins import within_effects
from grr_jax._analysis.progress import showing_progress
from grr_jax._fits.shared.result import Fit
from grr_jax._formulas.formula import pd
from grr_jax._formulas.model import Model
from grr_jax._inference.hypotheses import FTest, chi_squared, drop_test
from grr_jax._inference.reduced import excess_losses
from grr_jax._support.guest import warn
from grr_jax._support.text import listed, quoted

Pair = tuple[np.ndarray, np.ndarray]
Row = tuple[int, float, float, float]  # Degrees of freedom, the reduction in dispersion, F and p.


def _excesses(model: Model, fit: Fit, X: np.ndarray, marks: list[np.ndarray]) -> list[float]:
    """How much the loss grows when only the marked columns are fitted."""
    distinct = {columns.tobytes(): columns for columns in marks if not columns.all()}
    residuals = model.y - np.asarray(fit.predict(model.X))
    with showing_progress("Reduced models"):
        excess, converged = excess_losses(fit, residuals, X, model.y, [*distinct.values()])
    if not converged:
        warn("A reduced model's fit did not converge.")
    found = dict(zip(distinct, excess, strict=True))
    return [found.get(columns.tobytes(), 0.0) for columns in marks]


def drop_to(model: Model, fit: Fit, basis: np.ndarray) -> FTest:
    """The drop test of the model whose slopes lie in the span of `basis`."""
    p, kept = basis.shape
    X = (model.X - fit._errors.column_means) @ np.pad(basis, ((0, 0), (0, p - kept)))
    return drop_test(fit, _excesses(model, fit, X, [np.arange(p) < kept])[0], p - kept)


def _drop_rows(model: Model, fit: Fit, X: np.ndarray, pairs: list[Pair]) -> Iterator[Row]:
    n, excesses = len(X), _excesses(model, fit, X, [marks for pair in pairs for marks in pair])
    for (larger, smaller), excess in zip(pairs, np.diff(excesses)[::2], strict=True):
        test = drop_test(fit, excess, int(larger.sum() - smaller.sum()))
        yield test.df_num, max(excess, 0) * np.sqrt(n * (n + 1)), test.statistic, test.pvalue


def _wald_rows(inference: Inference, T: np.ndarray, pairs: list[Pair]) -> Iterator[Row]:
    """T maps the estimates to the slopes that the pairs mark."""

    def of_zeros(R: np.ndarray) -> float:
        return chi_squared(*inference.contrasts(R))

    for larger, smaller in pairs:
        own, test = T[larger & ~smaller], (np.nan, np.nan)
        if not inference.too_many(int(np.sum(~smaller))):
            rise = np.maximum(of_zeros(T[~smaller]) - of_zeros(T[~larger]), 0)
            test = inference.test(own, rise)[:2]
        yield len(own), np.nan, *test


def _score_rows(
    inference: Inference, X: np.ndarray, T: np.ndarray, pairs: list[Pair]
) -> Iterator[Row]:
    for larger, smaller in pairs:
        own, test = larger & ~smaller, (np.nan, np.nan)
        if not inference.too_many(int(np.sum(~smaller))):
            score = inference.score_statistic(X[:, smaller], X[:, own])
            test = inference.referred(T[own], score)[:2]
        yield int(own.sum()), np.nan, *test


def anova(model: Model, fit: Fit, typ: int, inference: Inference | None) -> Any:
    """By the drop; or with `inference`, by Wald's tests, or score tests if a slope is stuck."""
    X, pairs = anova_pairs(model, typ)
    if inference is None:
        rows = _drop_rows(model, fit, X, pairs)
    else:
        designs = [within_effects(model, own) if model.margins else own for own in (model.X, X)]
        T = np.pad(recoding(*designs), ((0, 0), (1, 0)))
        is_stuck = inference.stuck.any()
        rows = _score_rows(inference, X, T, pairs) if is_stuck else _wald_rows(inference, T, pairs)
    table = pd.DataFrame(list(rows), list(model.terms), ["df", "RD", "F", "pvalue"])
    if inference is not None and fit.tau > 0:
        # Where a term has more columns than there are groups or draws, `regress` has warned.
        tried = [not inference.too_many(int(np.sum(~smaller))) for _, smaller in pairs]
        if len(untested := table.index[table.F.isna() & np.array(tried, bool)]):
            warn(f"Too few groups or rows bear on {listed(map(quoted, untested))} for a test.")
    return table

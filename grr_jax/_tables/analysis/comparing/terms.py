"""Testing a model's terms: by the drop in dispersion, by Wald's test or by the score test.

A pair marks the columns of a larger model, and those of a smaller one within it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from grr_jax._support.guest import warn
from grr_jax._support.text import listed, quoted
from grr_jax._tables.analysis.comparing.nesting import anova_pairs, recoding
from grr_jax._tables.analysis.fitted import FittedModel, reduced_fit
from grr_jax._tables.analysis.hypotheses import FTest, chi_squared, drop_test
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.analysis.margins import within_effects
from grr_jax._tables.progress import showing_progress

Pair = tuple[np.ndarray, np.ndarray]
Row = tuple[int, float, float, float]  # Degrees of freedom, the reduction in dispersion, F and p.


def _excesses(fitted: FittedModel, X: np.ndarray, marks: list[np.ndarray]) -> list[float]:
    """How far the least loss on each set of X's columns lies above the fit's."""
    data, centre = fitted.data if X is fitted.model.X else replace(fitted.data, X=X), X.mean(axis=0)
    full, excess = fitted.from_slopes - fitted.from_slopes.mean(), {}
    with showing_progress("Reduced models"):
        for name, columns in {own.tobytes(): own for own in marks if not own.all()}.items():
            coef = (
                reduced_fit(data, fitted.fit.score, columns).coef if columns.any() else 0 * centre
            )
            excess[name] = fitted.excess_loss(X @ coef - centre @ coef - full)
    return [excess.get(columns.tobytes(), 0.0) for columns in marks]


def drop_to(fitted: FittedModel, basis: np.ndarray) -> FTest:
    """The drop test of the model whose slopes lie in the span of `basis`."""
    p, kept = basis.shape
    X = (fitted.model.X - fitted.fit.errors.column_means) @ np.pad(basis, ((0, 0), (0, p - kept)))
    return drop_test(fitted.fit, _excesses(fitted, X, [np.arange(p) < kept])[0], p - kept)


def _drop_rows(fitted: FittedModel, X: np.ndarray, pairs: list[Pair]) -> Iterator[Row]:
    n, excesses = len(X), _excesses(fitted, X, [marks for pair in pairs for marks in pair])
    for (larger, smaller), excess in zip(pairs, np.diff(excesses)[::2], strict=True):
        test = drop_test(fitted.fit, excess, int(larger.sum() - smaller.sum()))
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


def anova(inference: Inference, typ: int, by_drop: bool) -> pd.DataFrame:
    """By the drop; or else by Wald's tests, or by score tests if a slope is stuck."""
    X, pairs = anova_pairs(model := inference.model, typ)
    if by_drop:
        rows = _drop_rows(inference.fitted, X, pairs)
    else:
        designs = [within_effects(model, own) if model.margins else own for own in (model.X, X)]
        T = np.pad(recoding(*designs), ((0, 0), (1, 0)))
        is_stuck = inference.stuck.any()
        rows = _score_rows(inference, X, T, pairs) if is_stuck else _wald_rows(inference, T, pairs)
    table = pd.DataFrame(list(rows), list(model.terms), ["df", "RD", "F", "pvalue"])
    if not by_drop and inference.fit.tau > 0:
        # Where a term has more columns than there are groups or draws, `regress` has warned.
        tried = [not inference.too_many(int(np.sum(~smaller))) for _, smaller in pairs]
        if len(untested := table.index[table.F.isna() & np.array(tried, bool)]):
            warn(f"Too few groups or rows bear on {listed(map(quoted, untested))} for a test.")
    return table

"""Testing a model's terms: by refitting without them, or by Wald's test.

A pair marks the columns of a larger model, and those of a smaller one within it.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from grr_jax._analysis.progress import showing_progress
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.hypotheses import FTest, drop_test, nested_wald_test
from grr_jax._inference.reduced import excess_losses
from grr_jax._support.guest import warn

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

Pair = tuple[np.ndarray, np.ndarray]
Row = tuple[int, float, float, float]  # Degrees of freedom, the reduction in dispersion, F and p.


def _excesses(model: "Model", fit: Fit, X: np.ndarray, marks: list[np.ndarray]) -> list[float]:
    """How much the loss grows when only the marked columns are fitted."""
    distinct = {columns.tobytes(): columns for columns in marks if not columns.all()}
    residuals = model.y - np.asarray(fit.predict(model.X))
    with showing_progress("Reduced models"):
        excess, converged = excess_losses(fit, residuals, X, model.y, [*distinct.values()])
    if not converged:
        warn("A reduced model's fit did not converge.")
    found = dict(zip(distinct, excess, strict=True))
    return [found.get(columns.tobytes(), 0.0) for columns in marks]


def drop_to(model: "Model", fit: Fit, basis: np.ndarray) -> FTest:
    """The drop test of the model whose slopes lie in the span of `basis`."""
    p, kept = basis.shape
    X = (model.X - fit._errors.column_means) @ np.pad(basis, ((0, 0), (0, p - kept)))
    return drop_test(fit, _excesses(model, fit, X, [np.arange(p) < kept])[0], p - kept)


def drop_rows(model: "Model", fit: Fit, X: np.ndarray, pairs: list[Pair]) -> Iterator[Row]:
    n, excesses = len(X), _excesses(model, fit, X, [marks for pair in pairs for marks in pair])
    for (larger, smaller), excess in zip(pairs, np.diff(excesses)[::2], strict=True):
        test = drop_test(fit, excess, int(larger.sum() - smaller.sum()))
        yield test.df_num, max(excess, 0) * np.sqrt(n * (n + 1)), test.statistic, test.pvalue


def wald_rows(
    slopes: np.ndarray, cov: np.ndarray, pairs: list[Pair], df: int, too_many: Callable[[int], Any]
) -> Iterator[Row]:
    """`too_many` says whether the covariance cannot test that many restrictions at once."""
    for larger, smaller in pairs:
        statistic = pvalue = np.nan
        if not too_many(int(np.sum(~smaller))):
            statistic, pvalue, *_ = nested_wald_test(slopes, cov, larger, smaller, df)
        yield int(larger.sum() - smaller.sum()), np.nan, statistic, pvalue

"""Fitting the reduced models of drop tests."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from grr_jax._fits.linear import fit_program
from grr_jax._fits.shared.data import take_data
from grr_jax._fits.shared.result import Fit
from grr_jax._linear.problem import Observed
from grr_jax._support.guest import own_transfers
from grr_jax._support.padding import SMALL_COLUMNS, SMALL_ROWS, padded_rows
from grr_jax._support.runtime import in_dtype, to_host
from grr_jax.ranking._waiting import awaited
from grr_jax.scores._score import Score
from grr_jax.scores._tabulated import Tabulated, tabulated
from grr_jax.solvers._default import Default

# A long table's fits stop at this share of tau, in half the steps. It moves a drop test's
# chi-squared by at most 2e-8 n.
_MANY_FITS, _SLACK = 8, 1e-8


@own_transfers
def score_table(fit: Fit) -> np.ndarray:
    """The fit's scores in float64, with no program compiled for its own number of rows."""
    n, dtype = int(fit.nobs), np.dtype(np.float64)
    size = padded_rows(n) or n
    return np.asarray(in_dtype(dtype, lambda: tabulated(fit.score, n, size, dtype).cells.means))[:n]


def _fit_each(data: Observed, score: Score, marks: list[np.ndarray]) -> list[tuple[Any, Any]]:
    """Marking columns, where one might drop them, lets the full model's program serve them all."""
    if isinstance(score, Tabulated):  # Wilcoxon's own estimate of tau is slow, and goes unused.
        score = dataclasses.replace(score, is_wilcoxon=np.False_)
    (data, score), rows = jax.device_put((data, score)), len(data.y)
    slack = _SLACK if len(marks) > _MANY_FITS else 0.0
    fits: Iterator[Fit] = (
        fit_program(data._replace(only=only), score, Default(), None, slack) for only in marks
    )
    if rows == SMALL_ROWS and len(marks[0]) == SMALL_COLUMNS:
        fits = iter(list(fits))  # Each runs while the next is sent. Long ones wait, for Ctrl-C.
    return [to_host(awaited((fit.coef, fit.converged))) for fit in fits]


def excess_losses(
    fit: Fit, residuals: np.ndarray, X: np.ndarray, y: np.ndarray, marks: Sequence[np.ndarray]
) -> tuple[list[float], bool]:
    """How far the least loss on each set of columns lies above the fit's; and if all converged."""
    if not marks:
        return [], True
    found = [(np.zeros(X.shape[1]), True)] * len(marks)  # A model of no columns needs no fit.
    if any(map(np.any, marks)):
        data = take_data(X, y)
        found = data.run(
            lambda data_, score: _fit_each(data_, score, [*map(data.by_column, marks)]), fit.score
        )
    table, ordered, centre = score_table(fit), np.sort(residuals), X.mean(axis=0)
    excess = []
    for coef, _ in found:
        slopes = coef[: X.shape[1]]
        # Order statistics are subtracted first, so that a huge response drops out of the sum.
        change = np.sort(y - (X @ slopes - centre @ slopes)) - ordered
        excess.append(float(table @ (change - change[len(y) // 2])) / len(y))
    return excess, all(converged for _, converged in found)

"""Fitting the reduced models of drop tests.

A full fit goes in, with the columns that each reduced model keeps. Out comes each one's excess
loss, L(reduced) - L(full), on the same rows and under the same score.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from grr_jax._fits.linear import fit_program
from grr_jax._fits.shared.data import take_data
from grr_jax._fits.shared.result import Fit
from grr_jax._linear.problem import Observed
from grr_jax._support.guest import own_transfers
from grr_jax._support.padding import SMALL_COLUMNS, SMALL_ROWS, padded_rows, padded_shape
from grr_jax._support.runtime import in_dtype, program, to_host
from grr_jax._support.types import as_argument
from grr_jax.ranking._waiting import awaited
from grr_jax.scores._score import Score
from grr_jax.scores._tabulated import Tabulated, tabulated
from grr_jax.solvers._default import Default

# A long table's fits stop at this share of tau, in half the steps. It moves a drop test's
# chi-squared by at most 2e-8 n.
_MANY_FITS, _SLACK = 8, 1e-8


@functools.partial(program, static=("n",))
def _long_table(score: Score, *, n: int) -> jax.Array:
    return score._table(n, n, np.float64)


@own_transfers
def score_table(fit: Fit) -> np.ndarray:
    """The fit's scores in float64. Only long data has a program for its own number of rows."""
    n, dtype = int(fit.nobs), np.dtype(np.float64)
    shape = padded_shape(n, len(fit.coef))  # The fit's own table is then still remembered.
    size = padded_rows(n) if shape is None else shape[0]
    if size is None:
        return np.asarray(in_dtype(dtype, lambda: _long_table(fit.score, n=n)))
    return np.asarray(in_dtype(dtype, lambda: tabulated(fit.score, n, size, dtype).cells.means))[:n]


class _Reduced(NamedTuple):
    coef: np.ndarray
    converged: bool


def _fit_each(data: Observed, score: Score, *marks: np.ndarray) -> list[_Reduced]:
    """Marking columns, where one might drop them, lets the full model's program serve them all."""
    if isinstance(score, Tabulated):  # Wilcoxon's own estimate of tau is slow, and goes unused.
        score = dataclasses.replace(score, is_wilcoxon=as_argument(np.False_))
    data, score = jax.device_put((data, score))
    slack = _SLACK if len(marks) > _MANY_FITS else 0.0
    fits: Iterable[Fit] = (
        fit_program(data._replace(only=as_argument(only)), score, Default(), None, slack)
        for only in marks
    )
    if len(data.y) <= SMALL_ROWS and len(marks[0]) <= SMALL_COLUMNS:
        fits = list(fits)  # Each runs while the next is sent. Long ones wait, for Ctrl-C.
    return [_Reduced(*to_host(awaited((fit.coef, fit.converged)))) for fit in fits]


def excess_losses(
    fit: Fit, residuals: np.ndarray, X: np.ndarray, y: np.ndarray, marks: Sequence[np.ndarray]
) -> tuple[list[float], bool]:
    """How far the least loss on each set of columns lies above the fit's; and if all converged.

    Each of `marks` is a boolean for every column of X. `residuals` are those of the full fit.
    """
    if not marks:
        return [], True
    n, p = X.shape
    reduced = [_Reduced(np.zeros(p), True)] * len(marks)  # A model of no columns needs no fit.
    if any(map(np.any, marks)):
        data = take_data(X, y)
        reduced = data.run_untrimmed(_fit_each, fit.score, *map(data.by_column, marks))
    table, ordered, centre = score_table(fit), np.sort(residuals), X.mean(axis=0)
    excess = []
    for model in reduced:
        slopes = model.coef[:p]
        # Order statistics are subtracted first, so that a huge response drops out of the sum.
        change = np.sort(y - (X @ slopes - centre @ slopes)) - ordered
        excess.append(float(table @ (change - change[n // 2])) / n)
    return excess, all(model.converged for model in reduced)

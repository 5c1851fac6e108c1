"""Fitting the reduced models of drop tests."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from grr_jax import ranking
from grr_jax._fits.data import take_data
from grr_jax._fits.fit import fit_program
from grr_jax._fits.result import Fit
from grr_jax._linear.problem import Observed
from grr_jax._support.padding import SMALL_COLUMNS, SMALL_ROWS, padded_rows
from grr_jax._support.runtime import in_dtype
from grr_jax.ranking._waiting import awaited
from grr_jax.scores._score import Score
from grr_jax.scores._tabulated import tabulated
from grr_jax.solvers._default import Default


def score_table(fit: Fit) -> np.ndarray:
    """The fit's scores in float64, with no program compiled for its own number of rows."""
    n, dtype = int(fit.nobs), np.dtype(np.float64)
    size = padded_rows(n) or n
    return np.asarray(in_dtype(dtype, lambda: tabulated(fit.score, n, size, dtype).cells.means))[:n]


def _fit_each(data: Observed, score: Score, marks: list[np.ndarray]) -> list[tuple[Any, Any]]:
    """Marking columns, where one might drop them, lets the full model's program serve them all."""
    path = ranking.backend()

    def fit_one(only: np.ndarray) -> tuple[Any, Any]:
        with jax.enable_x64(True), ranking.use(path):  # JAX's settings belong to a thread.
            fit = awaited(
                fit_program(data._replace(only=only), score, Default(), None), len(data.y)
            )
        return np.asarray(fit.coef), np.asarray(fit.converged)

    if len(marks) < 2 or (len(data.y), len(marks[0])) != (SMALL_ROWS, SMALL_COLUMNS):
        return list(map(fit_one, marks))
    with ThreadPoolExecutor(os.cpu_count()) as pool:  # A small fit keeps only one core busy.
        return list(pool.map(fit_one, marks))


def excess_losses(
    fit: Fit, residuals: np.ndarray, X: np.ndarray, y: np.ndarray, marks: Sequence[np.ndarray]
) -> tuple[list[float], bool]:
    """How far the least loss on each set of columns lies above the fit's; and if all converged."""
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

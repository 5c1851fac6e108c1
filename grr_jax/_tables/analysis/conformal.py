"""A band for new observations that follows X: two quantile fits, moved out by held-out rows.

The method is that of Romano, Patterson and Candès (2019), with folds in place of one split.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from grr_jax._calls.quantiles import Quantiles, fitted_quantiles
from grr_jax._support.arrays import to_host
from grr_jax._tables.analysis.cautions.few_rows import enough_beyond
from grr_jax._tables.analysis.fitted import data_for
from grr_jax._tables.analysis.new_residuals import new_quantiles
from grr_jax._tables.formulas.model import Model

_FOLDS = 5
_GOLDEN = 0.6180339887498949  # Its multiples spread evenly, and follow no period in the data.


class Band(NamedTuple):
    lines: Quantiles
    margins: np.ndarray

    def ends(self, X: np.ndarray) -> np.ndarray:
        return np.sort(np.asarray(self.lines.predict(X)) + self.margins, axis=1)


def _folds(model: Model, groups: np.ndarray | None) -> np.ndarray:
    """They hold whole groups, and go by the response, so that row order and names do not count."""
    ranks = np.empty(len(model.y))
    ranks[np.lexsort([*np.abs(model.X - model.X.mean(axis=0)).T[:1], model.y])] = np.arange(
        len(ranks)
    )
    if groups is not None:
        codes = groups[:, np.argmin(groups.max(axis=0))]
        means = np.bincount(codes, ranks) / np.bincount(codes)
        ranks = np.argsort(np.argsort(means))[codes]
    return (ranks * _GOLDEN % 1 * _FOLDS).astype(int)


def conformal_band(model: Model, groups: np.ndarray | None, alpha: float) -> Band | None:
    """None if there are too few rows beyond the quantiles, or to fit without each fold."""
    taus = np.array([alpha / 2, 1 - alpha / 2])
    if model.absorbed or not enough_beyond(model, alpha / 2):
        return None
    folds, past = _folds(model, groups), np.full((len(model.y), 2), np.nan)
    for held in (folds == fold for fold in range(_FOLDS)):
        with contextlib.suppress(ValueError):  # The fold holds every row of a rare category.
            lines = fitted_quantiles(data_for(model, ~held), taus)
            past[held] = model.y[held, None] - np.asarray(lines.predict(model.X[held]))
    if (known := ~np.isnan(past[:, 0])).mean() < 0.5:
        return None
    weights = model.unit_weights[known]
    margins = [new_quantiles(past[known, side], weights, taus)[side] for side in range(2)]
    return Band(to_host(fitted_quantiles(data_for(model), taus)), np.array(margins))

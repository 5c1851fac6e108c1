"""Whether rows that are far out in X drive a fit."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from grr_jax._analysis.cautions.dependence import depends_on_columns
from grr_jax._analysis.diagnostics import centred_leverage
from grr_jax._analysis.set_aside import listed, screened
from grr_jax._fits.shared.result import Fit
from grr_jax._support.padding import SMALL_COLUMNS
from grr_jax._support.text import quoted

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

Refit = Callable[[slice, np.ndarray], Fit]  # On those rows, and of them only the ones marked.

_SCREENED_ROWS, _SUBSETS = 20_000, 64  # Enough to see a cluster, in a small part of a fit's time.
_FAR_OUT = 7  # Median absolute deviations: 4.7 standard ones, for a normal column.
_MOVED = 2  # Standard errors.


def _may_hide_a_cluster(X: np.ndarray, residuals: np.ndarray) -> bool:
    """A line that runs through one leaves the other rows' residuals sloping."""
    sizes = np.abs(X - np.median(X, axis=0))
    usual = np.median(sizes, axis=0)
    far = np.any((sizes.max(axis=0) > _FAR_OUT * usual) & (usual > 0))
    return bool(far) or depends_on_columns(X, residuals)


def _suspects(model: "Model", fit: Fit, measured: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Rows to try without, worst first: those of high leverage, then any that mask each other."""
    X, n = model.X, len(model.y)
    leverage = (centred_leverage(X, fit, measured) + 1 / n) * np.minimum(model.unit_weights, 1)
    high = np.flatnonzero(leverage > min(0.4, 5 * (measured.sum() + 2) / n))
    yield slice(None), high[np.argsort(-leverage[high])]

    rows = slice(None, None, 1 + n // _SCREENED_ROWS)
    X, residuals = X[rows], model.y[rows] - fit.predict(X[rows])
    columns = (measured if X.shape[1] > SMALL_COLUMNS else True) & (np.ptp(X, axis=0) > 0)
    own = measured & columns
    if 0 < own.sum() <= SMALL_COLUMNS and _may_hide_a_cluster(X[:, own], residuals):
        # A wide model's dummies keep the slopes that they have.
        y = residuals + X[:, columns] @ np.asarray(fit.coef)[columns]
        kept, distances, _ = screened(X[:, columns], y, subsets=_SUBSETS)
        yield rows, np.flatnonzero(~kept)[np.argsort(-distances[~kept])]


def leverage_warning(model: "Model", fit: Fit, errors: np.ndarray, refit: Refit) -> str | None:
    """Says so if leaving out rows that are far out in X moves a slope by 2 standard errors.

    A row that has pulled the fit to itself has a small residual, so only a refit can show it.
    Two-valued columns are ignored: a rare category is meant to rest on its own few rows. `errors`
    are the slopes' errors in use.
    """
    X = model.X
    measured = np.any((X != X.min(axis=0)) & (X != X.max(axis=0)), axis=0)
    with np.errstate(all="ignore"):
        widening = np.maximum(errors / fit.std_error, 1)  # NaN for a slope that has no error.
    for rows, outlying in _suspects(model, fit, measured) if measured.any() else ():
        places = np.arange(len(X))[rows]
        kept = ~np.isin(np.arange(len(places)), outlying)
        if kept.all() or kept.sum() < X.shape[1] + 3:
            continue
        try:
            without = refit(rows, kept)
            base = fit if len(places) == len(X) else refit(rows, np.ones_like(kept))
        except ValueError:  # Those rows alone determine a slope; the bootstrap reports such rows.
            continue
        with np.errstate(all="ignore"):
            change = np.abs(without.coef - base.coef) - 1e-8 * np.abs(base.coef)
            moves = np.nan_to_num(change / np.maximum(without.std_error * widening, 1e-300))
        if moves[j := int(np.argmax(moves))] > _MOVED:
            count = f"{'About ' * (base is not fit)}{len(outlying) * (rows.step or 1):,}"
            return (
                f"{count} high-leverage row(s) drive the fit (highest: "
                f"{listed(model, places[outlying[:3]])}). Without them the coefficient of "
                f"{quoted(model.names[j + 1])} is {without.coef[j]:.4g}, not {fit.coef[j]:.4g}. "
                "Rank regression does not resist outliers in X: resistant=True (in the command, "
                "--resistant) sets aside those that are also far from the line."
            )
    return None

"""Whether rows that are far out in X drive a fit."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from grr_jax._analysis.cautions.skew import in_tails
from grr_jax._analysis.diagnostics import centred_leverage
from grr_jax._analysis.set_aside import listed, screened
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.dependence import depends_on_columns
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
        kept, distances, _ = screened(X[:, columns], y, n_subsets=_SUBSETS)
        far = np.flatnonzero(~kept & (distances > 1))
        yield rows, far[np.argsort(-distances[far])]


class LeverageFinding(NamedTuple):
    """A warning of rows that drive the fit; or, if they are only a long tail, a hint."""

    warning: str | None = None
    hint: str | None = None


def leverage_check(model: "Model", fit: Fit, errors: np.ndarray, refit: Refit) -> LeverageFinding:
    """Says so if leaving out rows that are far out in X moves a slope by 2 standard errors.

    A row that has pulled the fit to itself has a small residual, so only a refit can show it.
    Two-valued columns are ignored: a rare category is meant to rest on its own few rows. `errors`
    are the slopes' errors in use.
    """
    X, hint = model.X, None
    measured = np.any((X != X.min(axis=0)) & (X != X.max(axis=0)), axis=0)
    with np.errstate(all="ignore"):
        widening = np.maximum(errors / fit.std_error, 1)  # NaN for a slope that has no error.

    def move(rows: slice, outlying: np.ndarray) -> str | None:
        kept = np.ones(len(X[rows]), bool)
        kept[outlying] = False
        if kept.all() or kept.sum() < X.shape[1] + 3:
            return None
        try:
            without = refit(rows, kept)
            base = fit if len(kept) == len(X) else refit(rows, np.ones_like(kept))
        except ValueError:  # Those rows alone determine a slope; the bootstrap reports such rows.
            return None
        with np.errstate(all="ignore"):
            change = np.abs(without.coef - base.coef) - 1e-8 * np.abs(base.coef)
            moves = np.nan_to_num(change / np.maximum(without.std_error * widening, 1e-300))
        if moves[j := int(np.argmax(moves))] <= _MOVED:
            return None
        name = quoted(model.names[j + 1])
        return f"the coefficient of {name} is {without.coef[j]:.4g}, not {fit.coef[j]:.4g}"

    for rows, outlying in _suspects(model, fit, measured) if measured.any() else ():
        if not (moved := move(rows, outlying)):
            continue
        places, columns = np.arange(len(X))[rows], np.flatnonzero(measured)
        tails, main = in_tails(X[rows][:, columns], outlying)
        if tails.any():
            name = quoted(model.names[columns[main] + 1])
            hint = hint or (
                f"The fit leans on the long tail of {name}: without its farthest rows, {moved}. "
                "A transform of it, such as a log, may suit better."
            )
            if not (moved := move(rows, outlying := outlying[~tails])):
                continue
        count = f"{'About ' * bool(len(places) < len(X))}{len(outlying) * (rows.step or 1):,}"
        return LeverageFinding(
            f"{count} high-leverage row(s) drive the fit (highest: "
            f"{listed(model, places[outlying[:3]])}). Without them {moved}. Rank regression does "
            "not resist outliers in X: resistant=True (in the command, --resistant) sets aside "
            "those that are also far from the line."
        )
    return LeverageFinding(hint=hint)

"""The rows that a resistant fit leaves out."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from grr_jax._analysis.progress import showing_progress
from grr_jax._fits.resistant.fit import counting_doubt
from grr_jax._fits.resistant.screening import Screening, screen
from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.result import Fit
from grr_jax._support.labels import numbered
from grr_jax._support.runtime import to_host
from grr_jax._support.text import quoted
from grr_jax._support.types import as_argument

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_MOST_LISTED, _ROWS_AT_ONCE = 8, 1 << 14
_DOUBT = 1.5  # Standard errors.


def _design_data(X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> Data:
    return dataclasses.replace(take_data(X, y, None, weights), is_design=True)


def screened(X: np.ndarray, y: np.ndarray, n_subsets: int | None = None) -> Screening:
    return to_host(screen(_design_data(X, y), n_subsets))


def listed(model: "Model", rows: np.ndarray, most: int = _MOST_LISTED) -> str:
    labels = ", ".join(map(str, model.index[rows[:most]]))
    return f"{model.index.name or 'row'} {labels}" + ", ..." * (len(rows) > most)


class SetAside(NamedTuple):
    """The model with all its rows, and the fields of its `Screening`.

    If `packed`, the model's X alone has the kept rows first, so that `rest` needs no copy of it.
    """

    whole: "Model"
    kept: np.ndarray
    distances: np.ndarray
    doubtful: np.ndarray
    packed: bool = False

    @property
    def _order(self) -> Any:
        return np.argsort(~self.kept, kind="stable") if self.packed else slice(None)

    def unpacked(self) -> "Model":
        if not self.packed:
            return self.whole
        return dataclasses.replace(self.whole, X=self.whole.X[np.argsort(self._order)])

    @property
    def rows(self) -> np.ndarray:
        """The places of those set aside, the farthest first."""
        rows = np.flatnonzero(~self.kept)
        return rows[np.argsort(-self.distances[rows])]

    def rest(self) -> "Model":
        model, kept = self.whole, self.kept
        if kept.all():
            return model
        parts = {name: getattr(model, name) for name in ("y", "index", "rows", "weights")}
        changes = {name: part[kept] for name, part in parts.items() if part is not None}
        changes["X"] = model.X[: kept.sum()]
        if model.groups is not None:
            kinds = model.groups.reshape(len(kept), -1).T
            changes["groups"] = np.column_stack([numbered(kind[kept]) for kind in kinds])
        if model.time is not None:
            changes["time"] = numbered(model.time[kept])
        return dataclasses.replace(model, **changes)

    def widened(self, fit: Fit) -> Fit:
        """A fit of the rest, as `fit_resistant` gives it for all the rows."""
        weights = np.zeros(len(self.kept))
        weights[self.kept] = 1 if fit.weights is None else fit.weights
        return dataclasses.replace(fit, weights=as_argument(weights), _where=as_argument(self.kept))

    def narrowed(self, fit: Fit) -> Fit:
        """The inverse of `widened`."""
        assert fit.weights is not None
        weights = None if self.whole.weights is None else fit.weights[self.kept]
        return dataclasses.replace(fit, weights=weights, _where=as_argument(self.kept[self.kept]))

    def counting_doubt(self, fit: Fit) -> Fit:
        whole, order = self.whole, self._order
        weights = None if whole.weights is None else whole.weights[order]
        found = Screening(self.kept[order], self.distances[order], self.doubtful[order])
        return to_host(counting_doubt(fit, _design_data(whole.X, whole.y[order], weights), found))

    def doubt_message(self, fit: Fit, classical: bool) -> str | None:
        assert fit._errors.choice is not None
        with np.errstate(all="ignore"):
            moves = np.nan_to_num(np.abs(fit._errors.choice) / fit.std_error)
        if not classical or not len(moves) or moves[j := int(np.argmax(moves))] <= _DOUBT:
            return None
        return (
            f"{self.doubtful.sum():,} of the rows set aside are near the limit, and with them the "
            f"coefficient of {quoted(self.whole.names[j + 1])} moves by {moves[j]:.1f} standard "
            'errors. cov_type="robust" (in the command, --cov-type robust) counts that doubt.'
        )

    def described(self) -> str:
        if not len(rows := self.rows):
            return "no row is both far out in X and far from the line"
        far = np.all(self.distances[rows] > 1)
        kind = "far out in X and far from the line" if far else "far from the line, which they tilt"
        return f"{len(rows):,} {kind} ({listed(self.whole, rows)})"


def set_aside(model: "Model") -> SetAside:
    """It packs the model's X in place."""
    with showing_progress("Screening"):
        kept, distances, doubtful = map(np.asarray, screened(model.X, model.y))
    X = model.X
    if kept.all():
        return SetAside(model, kept, distances, doubtful)
    rows, others = np.flatnonzero(kept), X[~kept]
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        block = rows[start : start + _ROWS_AT_ONCE]
        X[start : start + len(block)] = X[block]
    X[len(rows) :] = others
    return SetAside(model, kept, distances, doubtful, True)

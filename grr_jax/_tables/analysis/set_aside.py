"""The rows that a resistant fit leaves out."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from grr_jax._calls.data import take_data
from grr_jax._calls.resistant import counting_doubt, screen
from grr_jax._core.estimate import Estimate
from grr_jax._models.resistant.screening import Screening
from grr_jax._support.arrays import to_host
from grr_jax._support.blocks import row_blocks
from grr_jax._support.text import quoted
from grr_jax._tables.formulas.model import Model
from grr_jax._tables.progress import showing_progress

_DOUBT = 1.5  # Standard errors.


def screened(X: np.ndarray, y: np.ndarray, n_subsets: int | None = None) -> Screening:
    return to_host(screen(take_data(X, y), n_subsets))


class SetAside(NamedTuple):
    """The model with all its rows, and the fields of its `Screening`.

    If `packed`, the model's X alone has the kept rows first, so that `rest` needs no copy of it.
    """

    whole: Model
    kept: np.ndarray
    distances: np.ndarray
    doubtful: np.ndarray
    packed: bool = False

    @property
    def _order(self) -> Any:
        return np.argsort(~self.kept, kind="stable") if self.packed else slice(None)

    def unpacked(self) -> Model:
        if not self.packed:
            return self.whole
        return replace(self.whole, X=self.whole.X[np.argsort(self._order)])

    def rest(self) -> Model:
        rows = np.flatnonzero(self.kept)
        return self.whole.at_rows(rows, self.whole.X[: len(rows)]) if self.packed else self.whole

    def counting_doubt(self, fit: Estimate) -> Estimate:
        whole, order = self.whole, self._order
        weights = None if whole.weights is None else whole.weights[order]
        found = Screening(self.kept[order], self.distances[order], self.doubtful[order])
        return to_host(
            counting_doubt(fit, take_data(whole.X, whole.y[order], None, weights), found)
        )

    def doubt_message(self, fit: Estimate, classical: bool) -> str | None:
        assert fit.errors.choice is not None
        with np.errstate(all="ignore"):
            moves = np.nan_to_num(np.abs(fit.errors.choice) / fit.std_error)
        if not classical or not len(moves) or moves[j := int(np.argmax(moves))] <= _DOUBT:
            return None
        return (
            f"{self.doubtful.sum():,} of the rows set aside are near the limit, and with them the "
            f"coefficient of {quoted(self.whole.names[j + 1])} moves by {moves[j]:.1f} standard "
            'errors. cov_type="robust" (in the command, --cov-type robust) counts that doubt.'
        )

    def described(self) -> str:
        if not len(rows := np.flatnonzero(~self.kept)):
            return "no row is both far out in X and far from the line"
        rows = rows[np.argsort(-self.distances[rows])]  # The farthest first.
        far = np.all(self.distances[rows] > 1)
        kind = "far out in X and far from the line" if far else "far from the line, which they tilt"
        return f"{len(rows):,} {kind} ({self.whole.row_names(rows)})"


def set_aside(model: Model) -> SetAside:
    """It packs the model's X in place."""
    with showing_progress("Screening"):
        kept, distances, doubtful = map(np.asarray, screened(model.X, model.y))
    X = model.X
    if kept.all():
        return SetAside(model, kept, distances, doubtful)
    rows, others = np.flatnonzero(kept), X[~kept]
    for block in row_blocks(len(rows)):
        X[: len(rows)][block] = X[rows[block]]
    X[len(rows) :] = others
    return SetAside(model, kept, distances, doubtful, True)

"""The rows that a resistant fit leaves out."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from grr_jax._fits.resistant.fit import counting_doubt
from grr_jax._fits.resistant.screening import Screening, screen
from grr_jax._fits.shared.data import take_data
from grr_jax._fits.shared.result import Fit
from grr_jax._support import randomness
from grr_jax._support.labels import numbered
from grr_jax._support.runtime import to_host
from grr_jax._support.text import quoted

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_MOST_LISTED = 8
_DOUBT = 1.5  # Standard errors.


def screened(X: np.ndarray, y: np.ndarray, seed: int = 0, subsets: int | None = None) -> Screening:
    return to_host(screen(randomness.key_of(seed), take_data(X, y), subsets))


def listed(model: "Model", rows: np.ndarray, most: int = _MOST_LISTED) -> str:
    labels = ", ".join(map(str, model.index[rows[:most]]))
    return f"{model.index.name or 'row'} {labels}" + ", ..." * (len(rows) > most)


class SetAside(NamedTuple):
    """The model with all its rows, and the fields of its `Screening`."""

    whole: "Model"
    kept: np.ndarray
    distances: np.ndarray
    doubtful: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """The places of those set aside, the farthest first."""
        rows = np.flatnonzero(~self.kept)
        return rows[np.argsort(-self.distances[rows])]

    def rest(self) -> "Model":
        model, kept = self.whole, self.kept
        if kept.all():
            return model
        parts = {name: getattr(model, name) for name in ("X", "y", "index", "rows", "weights")}
        changes = {name: part[kept] for name, part in parts.items() if part is not None}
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
        return dataclasses.replace(fit, weights=weights, _where=self.kept)

    def counting_doubt(self, fit: Fit) -> Fit:
        whole = self.whole
        data = take_data(whole.X, whole.y, None, whole.weights)
        return to_host(counting_doubt(fit, data, Screening(*self[1:])))

    def doubt_message(self, fit: Fit, classical: bool) -> str | None:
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
        return f"{len(rows):,} far out in X and far from the line ({listed(self.whole, rows)})"

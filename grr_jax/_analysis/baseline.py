"""Wilcoxon's fit, against which other checks measure."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from grr_jax._analysis.fitting import fit_model
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.dependence import RankTest
from grr_jax.scores._classic import Wilcoxon

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_CHECKED_ROWS, _CHECKED_ROWS_PER_COLUMN = 20_000, 50  # More would cost time and show nothing new.
_MOST_CHECKED_CELLS = 50_000_000


@dataclasses.dataclass(frozen=True)
class WilcoxonFit:
    """Wilcoxon's fit to enough of a model's rows for a check, and those rows."""

    fit: Fit
    rows: slice
    X: np.ndarray
    y: np.ndarray
    residuals: np.ndarray

    @functools.cached_property
    def rank_test(self) -> RankTest:
        return RankTest(self.residuals)

    @functools.cached_property
    def noise_depends_on_X(self) -> bool:
        """What the rank test says of all the columns. Two checks ask."""
        return self.rank_test.fires_on(self.X)


Baseline = Callable[[], WilcoxonFit | None]  # It is made only if a check needs it, and only once.


def wilcoxon_fit(model: "Model", fit: Fit) -> WilcoxonFit | None:
    """None if it would take all the rows of a very large table. `fit` serves if it can."""
    n, p = model.X.shape
    step = max(n // max(_CHECKED_ROWS, _CHECKED_ROWS_PER_COLUMN * p), 1)

    def on(rows: slice) -> WilcoxonFit:
        serves = rows == slice(None) and isinstance(fit.score, Wilcoxon)
        own = fit if serves else fit_model(model, Wilcoxon(), rows)
        X, y = np.ascontiguousarray(model.X[rows]), model.y[rows]
        return WilcoxonFit(own, rows, X, y, y - np.asarray(own.predict(X)))

    if step > 1:
        try:
            return on(slice(None, None, step))
        except ValueError:  # They lack a rare category.
            if model.X.size > _MOST_CHECKED_CELLS:
                return None
    return on(slice(None))

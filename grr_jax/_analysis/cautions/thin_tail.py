"""Whether enough rows lie beyond a quantile."""

from typing import TYPE_CHECKING

import numpy as np

from grr_jax._fits.shared.result import Fit
from grr_jax.scores._classic import Quantile

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_FEWEST_BEYOND = 5  # Rows past a quantile, besides one for each slope.


def _beyond(model: "Model", level: float) -> tuple[float, int]:
    """The rows that lie beyond a quantile, and how many should."""
    rows = min(level, 1 - level) * len(model.y) / np.mean(model.unit_weights**2)
    return rows, _FEWEST_BEYOND + model.X.shape[1]


def enough_beyond(model: "Model", level: float) -> bool:
    rows, needed = _beyond(model, level)
    return rows >= needed


def thin_tail(model: "Model", fit: Fit) -> str | None:
    if not isinstance(fit.score, Quantile) or (level := float(fit.score.tau)) == 0.5:
        return None
    if enough_beyond(model, level):
        return None
    beyond, needed = _beyond(model, level)
    return (
        f"Too few rows lie beyond the {level:g} quantile for its intervals to hold: about "
        f"{beyond:.1f}, where they need {needed}. Use more rows or a less extreme quantile."
    )

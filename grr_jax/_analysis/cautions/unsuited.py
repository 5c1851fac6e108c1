"""Whether a fixed score suits the noise."""

from typing import TYPE_CHECKING

import numpy as np

from grr_jax._analysis.baseline import Baseline
from grr_jax._fits.shared.result import Fit
from grr_jax.scores._classic import Wilcoxon

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_UNSUITED = 3.0  # Times Wilcoxon's tau. The sign score is at 1.7 on uniform noise, and holds there.
_GAP = 0.2  # The density at a quantile, as a share of that on its lower flank.


def _lies_in_gap(residuals: np.ndarray, level: float) -> bool:
    """Whether the residuals are far denser on both sides of this quantile than at it."""
    half = max(2 * np.sqrt(level * (1 - level) / len(residuals)), 8 / len(residuals))
    lower, upper = np.arange(level - half, 0, -2 * half), np.arange(level + half, 1, 2 * half)
    if min(len(lower), len(upper)) < 2:
        return False
    below, above = np.quantile(residuals, lower), np.quantile(residuals, upper)
    flanks = max(np.median(-np.diff(below)), np.median(np.diff(above)))
    return bool(0 < flanks < _GAP * (above[0] - below[0]))


def unsuited_score(model: "Model", fit: Fit, baseline: Baseline) -> str | None:
    """Says so if a fixed score rests on ranks where the noise has next to no density."""
    if (
        fit._adaptive
        or isinstance(fit.score, Wilcoxon)
        or not (len(fit.coef) and 0 < fit.tau < np.inf)
    ):
        return None
    if not (found := baseline()) or found.fit.tau == 0:
        return None
    level = float(fit.score._level)
    if level == 0.5:
        ratio = float(fit.tau / found.fit.tau)
        if ratio <= _UNSUITED * (1 + 3 / np.sqrt(len(model.y))):
            return None
        cause = f"its errors are {ratio:.0f} times Wilcoxon's"
    elif _lies_in_gap(found.residuals, level):
        cause = f"the {level:g} quantile lies in a gap between modes"
    else:
        return None
    return (
        f"This score does not suit the noise: {cause}, and its intervals and tests may not hold. "
        "Try the score 'wilcoxon' or 'adaptive'."
    )

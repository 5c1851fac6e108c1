"""Whether a fixed score suits the noise, and whether a resistant fit suits the model."""

import numpy as np

from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax._tables.analysis.set_aside import SetAside
from grr_jax.scores._classic import Wilcoxon

_UNSUITED = 3.0  # Times Wilcoxon's tau. The sign score is at 1.7 on uniform noise, and holds there.
_GAP = 0.2  # The density at a quantile, as a share of that on its lower flank.

# Heavy-tailed noise leaves up to a hundredth of the rows near the limit, and a small table a few.
_SHARE, _FEW = 0.025, 5


def _lies_in_gap(residuals: np.ndarray, q: float) -> bool:
    """Whether the residuals are far denser on both sides of this quantile than at it."""
    half = max(2 * np.sqrt(q * (1 - q) / len(residuals)), 8 / len(residuals))
    lower, upper = np.arange(q - half, 0, -2 * half), np.arange(q + half, 1, 2 * half)
    if min(len(lower), len(upper)) < 2:
        return False
    below, above = np.quantile(residuals, lower), np.quantile(residuals, upper)
    flanks = max(np.median(-np.diff(below)), np.median(np.diff(above)))
    return bool(0 < flanks < _GAP * (above[0] - below[0]))


def unsuited_score(fitted: FittedModel) -> str | None:
    """Says so if a fixed score rests on ranks where the noise has next to no density."""
    model, fit = fitted.model, fitted.fit
    is_fixed = fit.learned is None and not isinstance(fit.score, Wilcoxon)
    if not (
        is_fixed
        and len(fit.coef)
        and fitted.has_errors
        and (found := fitted.under_wilcoxon).fit.tau
    ):
        return None
    q = float(fit.score._quantile)
    if q == 0.5:
        ratio = float(fit.tau / found.fit.tau)
        if ratio <= _UNSUITED * (1 + 3 / np.sqrt(len(model.y))):
            return None
        cause = f"its errors are {ratio:.0f} times Wilcoxon's"
    elif _lies_in_gap(found.residuals, q):
        cause = f"the {q:g} quantile lies in a gap between modes"
    else:
        return None
    return (
        f"This score does not suit the noise: {cause}, and its intervals and tests may not hold. "
        "Try the score 'wilcoxon' or 'adaptive'."
    )


def misfit(fitted: FittedModel, aside: SetAside) -> str | None:
    """Errors stand apart, and leave a line that suits the rest."""
    many = aside.doubtful.sum() > max(_SHARE * len(aside.kept), _FEW)
    if not many or not fitted.noise_depends_on_X:
        return None
    return (
        f"The {1 - aside.kept.mean():.0%} of rows set aside look like a model that does not suit, "
        "and not like errors: they shade into the rest, whose noise still depends on X. Transform "
        "the skewed columns or the response, and prefer the plain fit."
    )

"""How a fit ended, in words, and what to do about it."""

import numpy as np

from grr_jax._core.estimate import Estimate
from grr_jax._core.learning import ROWS_AN_EFFECT
from grr_jax._support.checks import is_traced
from grr_jax._support.types import AnyArray
from grr_jax.scores._blend import MIN_ROWS

PRECISION_SPENT = (
    "The precision of float32 is spent: the fitted values are so large beside the noise that "
    "rounding blurs the residuals, and the standard errors cannot be trusted. Use float64, or "
    "subtract a rough fit from y first."
)
_WITHIN_ROUNDING = (
    "It is exact to the precision of float32, so its standard errors are zero. To measure any "
    "smaller noise, use float64."
)
OUT_OF_RANGE = "The variances are too small for float32. Rescale X or y, or use float64."
HIDDEN_MEDIAN = (
    "So much is censored that the median of the residuals lies beyond all the exact ones. The "
    "intercept and the predictions are therefore NaN. The slopes do not need it."
)
STRAYED = (
    "The fit did not converge near stage one's answer: this score does not increase, and on this "
    "data its loss leads far away. Use an increasing score, such as scores.monotone(score)."
)
_NOTICEABLE = 0.1  # A score held back by this share of the way to Wilcoxon's earns a remark.


class FitWarning(RuntimeWarning):
    """A fit's `message`."""


def is_underflow(cov: AnyArray) -> bool:
    """Whether the sandwich of a fit that succeeded is NaN, as it is for variances out of range."""
    return cov.dtype == np.float32 and cov.shape[-1] > 1 and bool(np.isnan(cov).all())


def _errors_underflow(fit: Estimate) -> bool:
    robust = None if fit.uncertainty is None else fit.uncertainty.robust
    return robust is not None and is_underflow(robust)


def remarks(fit: Estimate) -> list[str]:
    """Of a fit that converged: why it has no intercept, or why a learned score was held back."""
    if np.isnan(fit.intercept).any():
        return [HIDDEN_MEDIAN]
    if fit.learning is None or not np.all(fit.learned):
        return []
    found, held_back = [], "so the learned score was held back toward Wilcoxon's."
    if np.any(fit.learning.continuous < 1 - _NOTICEABLE):
        found.append(f"One value fills much of the response, {held_back}")
    if np.any(fit.learning.dependent > _NOTICEABLE):
        found.append(f"The noise depends on X, {held_back}")
    if np.any(fit.learning.disagrees):
        found.append(
            "The slopes that the learned score points to differ from Wilcoxon's by more than "
            "chance allows: the two estimate different things."
        )
    return found


def _why_not_learned(fit: Estimate) -> str:
    needed = MIN_ROWS + fit.coef.shape[-1]
    if np.min(fit.nobs) < needed:
        return f"there are too few rows to learn one, which takes {needed}"
    if fit.absorbed is not None and np.any(fit.nobs < ROWS_AN_EFFECT * fit.absorbed.identified):
        return f"learning one takes {ROWS_AN_EFFECT} rows for each absorbed effect"
    if fit.learning and not np.all(fit.learning.enough_rows):
        return f"the weights leave too few rows to learn one, which takes {needed} even ones"
    if np.any(fit.strayed):
        return "the learned one led far from its slopes"
    return "the response is too heavily tied to learn one from"


def message_of(fit: Estimate) -> str:
    """`Fit.message`."""
    if not np.isfinite(fit.anchor).all():
        return "The data was unusable. Repeat the call outside jit and vmap to see why."
    if not np.all(fit.converged):
        if fit.uncertainty is not None and np.any(fit.uncertainty.precision_spent):
            return PRECISION_SPENT
        if np.any(fit.strayed):
            return STRAYED
        return (
            "The fit did not converge. Use the default solver, with a larger max_steps if need "
            "be; if the score is not increasing, try scores.monotone(score)."
        )
    if _errors_underflow(fit):
        return f"The fit converged, but has no errors. {OUT_OF_RANGE}"
    if fit.uncertainty and fit.coef.dtype == np.float32 and np.all(fit.tau == 0):
        return f"The fit converged. {_WITHIN_ROUNDING}"
    if fit.learned is not None and not np.all(fit.learned):
        return f"The fit converged, but on Wilcoxon's score: {_why_not_learned(fit)}."
    return " ".join(["The fit converged.", *remarks(fit)])


def shortfall(fit: Estimate) -> str | None:
    """The fit's message, outside `jit`, if it is not the fit that was asked for."""
    if is_traced(fit):
        return None
    as_asked = np.asarray(fit.converged) and (fit.learned is None or np.asarray(fit.learned))
    return None if as_asked and not _errors_underflow(fit) else message_of(fit)

"""Whether the residuals are too tied for intervals."""

import numpy as np

from grr_jax._fits.shared.result import Fit

# Residuals within the fit's `tie` of each other are tied only where they lie this many times as
# densely as across their middle 90%. In long data, continuous noise brings neighbours as close.
_DENSER = 5


def _count_of_ties(residuals: np.ndarray, tie: float) -> int:
    """How many residuals equal the one before them."""
    ordered = np.sort(residuals)
    nearby = np.searchsorted(ordered, ordered + tie, "right") - np.searchsorted(
        ordered, ordered - tie
    )
    middle = np.ptp(np.quantile(ordered, [0.05, 0.95]))
    crowded = nearby * middle >= _DENSER * len(ordered) * 2 * tie
    return int(np.sum((np.diff(ordered) <= tie) & (crowded[1:] | (middle <= 2 * _DENSER * tie))))


def ties(fit: Fit, residuals: np.ndarray) -> str | None:
    if fit.tau == 0:
        return "The fit is perfect, so its standard errors are zero."
    if not np.isfinite(fit.tau):
        return "This score does not suit the residuals: its loss has no clear minimum here."
    assert fit._errors.tie is not None
    tied_by_the_fit = fit.nobs - fit.df_resid - 1
    if _count_of_ties(residuals, float(fit._errors.tie)) - tied_by_the_fit < 0.5 * len(residuals):
        return None
    return "Most residuals are tied. Intervals assume continuous noise: do not trust them here."

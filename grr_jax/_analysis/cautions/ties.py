"""Whether the residuals are too tied for intervals."""

import numpy as np

from grr_jax._fits.shared.result import Fit
from grr_jax._linear.curvature import JOINT_REACH

_ENDS, _ATOM = (0.05, 0.95), 0.02  # Continuous noise puts a tenth of the latter within reach.


def ties(fit: Fit, residuals: np.ndarray) -> str | None:
    if fit.tau == 0:
        return "The fit is perfect, so its standard errors are zero."
    if not np.isfinite(fit.tau):
        return "This score does not suit the residuals: its loss has no clear minimum here."
    residuals = np.sort(residuals)
    tied = np.sum(np.diff(residuals) <= 1e-7 * fit.tau)
    if fit.effects is not None and (reach := JOINT_REACH * np.ptp(np.quantile(residuals, _ENDS))):
        near = np.searchsorted(residuals, residuals + reach) - np.searchsorted(
            residuals, residuals - reach
        )
        tied = max(tied, np.sum(near > max(_ATOM * len(residuals), 2)))
    if tied - (fit.nobs - fit.df_resid - 1) < 0.5 * len(residuals):
        return None
    return "Most residuals are tied. Intervals assume continuous noise: do not trust them here."

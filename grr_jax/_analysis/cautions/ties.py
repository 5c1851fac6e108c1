"""Whether the residuals are too tied for intervals."""

import numpy as np

from grr_jax._fits.shared.result import Fit


def ties(fit: Fit, residuals: np.ndarray) -> str | None:
    if fit.tau == 0:
        return "The fit is perfect, so its standard errors are zero."
    if not np.isfinite(fit.tau):
        return "This score does not suit the residuals: its loss has no clear minimum here."
    residuals = np.sort(residuals)
    tied = np.sum(np.diff(residuals) <= 1e-7 * fit.tau)
    if tied - (fit.nobs - fit.df_resid - 1) < 0.5 * len(residuals):
        return None
    return "Most residuals are tied. Intervals assume continuous noise: do not trust them here."

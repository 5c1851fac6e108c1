"""Whether the residuals are too tied for intervals."""

from typing import TYPE_CHECKING

import numpy as np

from grr_jax._fits.shared.result import Fit

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model


def ties(model: "Model", fit: Fit) -> str | None:
    if fit.tau == 0:
        return "The fit is perfect, so its standard errors are zero."
    if not np.isfinite(fit.tau):
        return "This score does not suit the residuals: its loss has no clear minimum here."
    residuals = np.sort(model.y - fit.predict(model.X))
    tied = np.sum(np.diff(residuals) <= 1e-7 * fit.tau)
    if tied - len(fit.coef) < 0.5 * len(residuals):
        return None
    return "Most residuals are tied. Intervals assume continuous noise: do not trust them here."

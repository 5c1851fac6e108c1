"""Whether the rows that a resistant fit set aside look like a model that does not suit."""

import numpy as np

from grr_jax._analysis.cautions.dependence import depends_on_columns
from grr_jax._analysis.set_aside import SetAside

_MANY = 0.05  # Of all the rows. Of clean ones, about a hundredth of that share is set aside.


def misfit(aside: SetAside, X: np.ndarray, residuals: np.ndarray) -> str | None:
    """Errors stand apart, and leave a line that suits the rest: X and `residuals` are theirs."""
    if aside.doubtful.mean() <= _MANY or not depends_on_columns(X, residuals):
        return None
    return (
        f"The {1 - aside.kept.mean():.0%} of rows set aside look like a model that does not suit, "
        "and not like errors: they shade into the rest, whose noise still depends on X. Transform "
        "the skewed columns or the response, and prefer the plain fit."
    )

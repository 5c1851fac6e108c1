"""Whether the rows that a resistant fit set aside look like a model that does not suit."""

import numpy as np

from grr_jax._analysis.set_aside import SetAside
from grr_jax._inference.dependence import RankTest

# Heavy-tailed noise leaves up to a hundredth of the rows near the limit, and a small table a few.
_SHARE, _FEW = 0.025, 5


def misfit(aside: SetAside, X: np.ndarray, residuals: np.ndarray) -> str | None:
    """Errors stand apart, and leave a line that suits the rest: X and `residuals` are theirs."""
    many = aside.doubtful.sum() > max(_SHARE * len(aside.kept), _FEW)
    if not many or not RankTest(residuals).fires_on(X):
        return None
    return (
        f"The {1 - aside.kept.mean():.0%} of rows set aside look like a model that does not suit, "
        "and not like errors: they shade into the rest, whose noise still depends on X. Transform "
        "the skewed columns or the response, and prefer the plain fit."
    )

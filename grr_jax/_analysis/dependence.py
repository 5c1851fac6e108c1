"""Whether the noise depends on X, so that classical errors are too small."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from grr_jax._analysis.baseline import Baseline
from grr_jax._analysis.fitting import fit_model
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.covariance import covariance_of
from grr_jax._inference.dependence import depends_on_columns
from grr_jax._inference.fit_data import data_of
from grr_jax._linear.correlation import Independent
from grr_jax._support.text import quoted
from grr_jax.scores._score import Score

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

# Where the true error is this many times the one used, 95% intervals cover 90%.
CLEARLY_LARGER = 1.2


class Dependence(NamedTuple):
    """The slope whose robust error is largest beside its classical one, and by what factor.

    Attributes:
        cov: The robust covariance, unless only some of the rows were checked.
    """

    name: str
    ratio: float
    cov: np.ndarray | None

    @property
    def reason(self) -> str:
        return f"the noise depends on X ({self.ratio:.1f} times the classical one for {self.name})"

    @property
    def warning(self) -> str:
        return (
            "The noise depends on X, so these intervals are too narrow: the robust standard error "
            f"of {self.name} is {self.ratio:.1f} times the one shown. Use "
            'cov_type="robust" (in the command, --cov-type robust).'
        )


def dependence(
    model: "Model", fit: Fit, score: Score | str, wilcoxon: Baseline
) -> Dependence | None:
    """What shows that classical errors are too small for this noise, if anything does.

    A test must find that the noise depends on X, and a robust error must be clearly larger.
    """
    can_be_judged = model.absorbed is None and len(fit.coef) and 0 < fit.tau < np.inf
    baseline = wilcoxon() if can_be_judged else None
    if baseline is None:
        return None
    X, y = model.X[baseline.rows], model.y[baseline.rows]
    if not depends_on_columns(X, y - np.asarray(baseline.fit.predict(X))):
        return None
    on_all_rows = len(y) == len(model.y)
    fit = fit if on_all_rows else fit_model(model, score, baseline.rows)
    cov = np.asarray(covariance_of(data_of(fit, X, y), fit, Independent()))
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.sqrt(np.diag(cov))[1:] / np.asarray(fit.std_error))
    worst = int(np.argmax(ratios))
    if ratios[worst] <= CLEARLY_LARGER:
        return None
    return Dependence(quoted(model.names[worst + 1]), ratios[worst], cov if on_all_rows else None)

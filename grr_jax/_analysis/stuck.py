"""Which of a fitted model's estimates are stuck on ties.

A slope is stuck where its sub-gradient jumps by more than half of its own noise, either

    at the estimate, which `stuck_at_estimate` reads from the ties among the residuals; or
    on the way to zero, which `stuck_near_zero` reads from the gap between the score test and t.

The second takes a fit for each slope, and so is looked for only where ties could cause it.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri, stdtr

from grr_jax._analysis.inference import Inference
from grr_jax._analysis.layout import Layout
from grr_jax._analysis.predicting import total_effects
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.reduced import score_table
from grr_jax._inference.stuck import jumps_over_noise

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

# The jump over the noise is also the step between the values that the estimate can take, in its
# standard errors. With a step of s, a test at 5% can reject where |t| > 1.96 - s / 2.
STUCK = 0.5

_NEAR_ZERO = 3  # A slope with a larger |t| is clearly not 0, whatever lies in between.
# Other columns part tied rows, but if this share of the pairs of responses is tied, the many small
# jumps can still add up to a large one.
_HEAVILY_TIED = 1 / 8
_MOST_COLUMNS = 10  # The levels of a wider term are effects, and are not each worth a fit.


def _residuals_with_level(model: "Model", fit: Fit) -> np.ndarray:
    """The intercept stays in them, for censoring may have left it NaN."""
    return model.y - model.X @ np.asarray(fit.coef) - total_effects(fit)


def _level_jump_over_noise(model: "Model", fit: Fit, tie: float) -> float:
    """The same ratio for a quantile q alone, whose sub-gradient counts the rows under it."""
    q, n = float(fit.score._level), len(model.y)
    at_level = np.abs(_residuals_with_level(model, fit) - float(fit.intercept)) <= tie
    return (at_level.sum() - (n - int(fit.df_resid))) / np.sqrt(n * q * (1 - q))


def _jumps(layout: Layout, fit: Fit, columns: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each column's jump over its noise, at these residuals."""
    model = layout.model
    assert fit._errors.tie is not None
    return jumps_over_noise(
        columns,
        residuals,
        model.unit_weights,
        model.exact,
        table=score_table(fit),
        tie=float(fit._errors.tie),
        n_parameters=len(model.y) - int(fit.df_resid) - 1,
    )


def _with_intercept(slopes: np.ndarray) -> np.ndarray | None:
    """The intercept rests on the slopes, so it is stuck if any of them is."""
    return np.append(True, slopes) if slopes.any() else None


def stuck_at_estimate(layout: Layout, fit: Fit) -> np.ndarray | None:
    """A flag for the intercept and for each slope; or None, if none is stuck."""
    model = layout.model
    if fit.tau == 0 or fit._errors.tie is None:  # A perfect fit has no noise to measure by.
        return None
    if not len(fit.coef):
        is_stuck = _level_jump_over_noise(model, fit, float(fit._errors.tie)) > STUCK
        return np.array([True]) if is_stuck else None
    ratios = _jumps(layout, fit, layout.within, _residuals_with_level(model, fit))
    return _with_intercept(ratios > STUCK)


def _suspects(inference: Inference) -> list[int]:
    """The slopes near zero whose sub-gradient might jump there."""
    layout, fit, model = inference.layout, inference.fit, inference.layout.model
    narrow = [j for own in model.terms.values() if len(own) <= _MOST_COLUMNS for j in own]
    is_near = np.abs(inference.t[1:]) < _NEAR_ZERO
    near = [j for j in narrow if is_near[j]]
    if not near:
        return []
    counts, n = np.unique_counts(model.y[model.exact]).counts, len(model.y)
    share_tied = counts @ (counts - 1.0) / (n * (n - 1))
    if share_tied > _HEAVILY_TIED:
        return near
    if np.sqrt(3 * n) * share_tied <= STUCK:  # That is Wilcoxon's jump, with all the slopes at 0.
        return []
    residuals = _residuals_with_level(model, fit)
    return [
        j
        for j in near
        if _jumps(layout, fit, layout.within[:, [j]], residuals + model.X[:, j] * fit.coef[j])
        > STUCK
    ]


def stuck_near_zero(inference: Inference) -> Inference:
    """The same, with those slopes stuck too whose t is belied by the score test.

    As normal deviates, the two say how far the sub-gradient moves between the estimate and 0: in
    truth, and if it moved evenly. They must also agree at 5%, as an interval and a p-value should.
    """
    stuck = inference.stuck[1:].copy()
    for j in _suspects(inference):
        by_t = 2 * stdtr(inference.df[j + 1], -abs(inference.t[j + 1]))
        by_score = inference.score_test(np.eye(len(stuck) + 1)[[j + 1]]).pvalue
        gap = abs(ndtri(by_t / 2) - ndtri(by_score / 2))
        stuck[j] = gap > STUCK or (by_t - 0.05) * (by_score - 0.05) < 0
    if np.array_equal(stuck, inference.stuck[1:]):
        return inference
    errors = inference.errors._replace(stuck=_with_intercept(stuck))
    return Inference(inference.layout, inference.fit, errors, inference.draws)

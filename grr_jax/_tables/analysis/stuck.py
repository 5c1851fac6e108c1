"""Which of a fitted model's estimates are stuck on ties.

Nudging slope j breaks each run of tied residuals in the order of column j, one way or the other. So
its sub-gradient x_j'a jumps across the estimate, by

    the sum over runs of (x_j'a with the run in order of x_j) - (the same in the reverse order).

Its noise, or standard deviation, is the norm of the centred column times the root mean square of
the scores, which tied rows share. Where the jump is over half of that, a whole range of samples
gives this very estimate. Its law is then not near normal, and no standard error describes it.

`stuck_at_estimate` reads the jump from the ties among the residuals. `stuck_near_zero` finds one on
the way to zero, from the gap between the score test and t. That takes a fit for each slope, and so
is looked for only where ties could cause it.
"""

import numpy as np
from scipy.special import ndtri, stdtr

from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax._tables.analysis.inference import Inference

# The jump over the noise is also the step between the values that the estimate can take, in its
# standard errors. With a step of s, a test at 5% can reject where |t| > 1.96 - s / 2.
STUCK = 0.5

_NEAR_ZERO = 3  # A slope with a larger |t| is clearly not 0, whatever lies in between.
# Other columns part tied rows, but if this share of the pairs of responses is tied, the many small
# jumps can still add up to a large one.
_HEAVILY_TIED = 1 / 8
_MOST_COLUMNS = 10  # The levels of a wider term are effects, and are not each worth a fit.


def _runs(residuals: np.ndarray, tie: float, longer_than: int) -> np.ndarray | None:
    """The number of each row's run of equal residuals, in their order; or None if all are short."""
    ordered, n = np.sort(residuals), len(residuals)
    median = (ordered[(n - 1) // 2] + ordered[n // 2]) / 2
    steps = np.round((ordered - median) / tie)
    if not np.any(steps[longer_than:] == steps[:-longer_than]):
        return None
    return np.unique_inverse(np.round((residuals - median) / tie)).inverse_indices


def jumps_over_noise(fitted: FittedModel, X: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The jump over its noise of each of these columns, at these residuals.

    A fit of k parameters ties up to k + 1 rows of any data, so a run of m rows counts
    max(0, 1 - k / (m - 1)) times. Only rows that are not censored count as tied.
    """
    (n, p), near = X.shape, fitted.near
    n_parameters = n - int(fitted.fit.df_resid) - 1
    runs = _runs(residuals, float(near.tie), longer_than=n_parameters + 1)
    if runs is None:
        return np.zeros(p)
    weights, exact = fitted.model.unit_weights, fitted.model.exact
    sizes = np.bincount(runs, exact)
    counted = np.maximum(1 - n_parameters / np.maximum(sizes - 1, 1), 0) * (sizes > 1)
    rows = np.flatnonzero(exact & (counted[runs] > 0))
    if not len(rows):
        return np.zeros(p)

    running_score = np.append(0, np.cumsum(near.scoring.table))

    def integral(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """That of the score between two places in the cumulative weight."""
        at_start, at_end = np.interp([start, end], np.arange(n + 1), running_score)
        return at_end - at_start

    run_weights = np.bincount(runs, weights)
    run_ends = np.cumsum(run_weights)
    run_starts = run_ends - run_weights
    shared_scores = weights * (integral(run_starts, run_ends) / run_weights)[runs]
    size_of_scores = np.sqrt(np.mean(shared_scores**2))
    tied_weights = np.bincount(runs[rows], weights[rows], len(sizes))
    earlier_runs = np.cumsum(tied_weights) - tied_weights

    def ratio(column: np.ndarray) -> float:
        column = column - weights @ column / n
        ordered = rows[np.lexsort((column[rows], runs[rows]))]
        run, weight = runs[ordered], weights[ordered]
        through = np.cumsum(weight) - earlier_runs[run]  # The weight up to a row, within its run.
        start, end = run_starts[run], run_starts[run] + tied_weights[run]
        forward = integral(start + through - weight, start + through)
        backward = integral(end - through, end - through + weight)
        jump = (counted[run] * column[ordered]) @ (forward - backward)
        noise = size_of_scores * np.linalg.norm(column)
        return abs(jump) / noise if noise > 0 else 0.0

    return np.array([*map(ratio, X.T)])


def _with_intercept(slopes: np.ndarray) -> np.ndarray | None:
    """The intercept rests on the slopes, so it is stuck if any of them is."""
    return np.append(True, slopes) if slopes.any() else None


def stuck_at_estimate(fitted: FittedModel) -> np.ndarray | None:
    """A flag for the intercept and for each slope; or None, if none is stuck."""
    fit, n = fitted.fit, len(fitted.model.y)
    if fit.tau == 0:  # A perfect fit has no noise to measure by.
        return None
    if len(fit.coef):
        columns, residuals = np.asarray(fitted.near.Z.values), fitted.model.y - fitted.from_slopes
        return _with_intercept(jumps_over_noise(fitted, columns, residuals) > STUCK)
    # The sub-gradient of a quantile q alone counts the rows under it.
    q, tied = float(fit.score._quantile), np.sum(np.abs(fitted.residuals) <= fitted.near.tie)
    is_stuck = (tied - (n - int(fit.df_resid))) / np.sqrt(n * q * (1 - q)) > STUCK
    return np.array([True]) if is_stuck else None


def _suspects(inference: Inference) -> list[int]:
    """The slopes near zero whose sub-gradient might jump there."""
    fitted, model = inference.fitted, inference.model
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

    def jump_at_zero(j: int) -> float:
        residuals = model.y - fitted.from_slopes + model.X[:, j] * fitted.fit.coef[j]
        return jumps_over_noise(fitted, np.asarray(fitted.near.Z.values[:, [j]]), residuals)[0]

    return [j for j in near if jump_at_zero(j) > STUCK]


def stuck_near_zero(inference: Inference) -> np.ndarray | None:
    """Its flags, with those slopes stuck too whose t is belied by the score test.

    As normal deviates, the two say how far the sub-gradient moves between the estimate and 0: in
    truth, and if it moved evenly. They must also agree at 5%, as an interval and a p-value should.
    """
    stuck = inference.stuck[1:].copy()
    for j in _suspects(inference):
        by_t = 2 * stdtr(inference.df[j + 1], -abs(inference.t[j + 1]))
        by_score = inference.score_test(np.eye(len(stuck) + 1)[[j + 1]]).pvalue
        gap = abs(ndtri(by_t / 2) - ndtri(by_score / 2))
        stuck[j] = gap > STUCK or (by_t - 0.05) * (by_score - 0.05) < 0
    return _with_intercept(stuck) if stuck.any() else inference.errors.stuck

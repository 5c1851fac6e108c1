"""Whether a fit is stuck on ties.

Nudging a slope breaks each run of tied residuals, one way or the other, so the sub-gradient jumps.
For a 0/1 column that parts the rows evenly, the jump over the sub-gradient's standard deviation is

    sqrt(n) / 2 * the mean over rows of (the score's rise across the rows tied with that one),

which for Wilcoxon's score is sqrt(3 n) times the share of pairs that are tied. It is also the step
between the values that the estimate can take, in its standard errors. Where it is over a half, the
estimate's law is not near normal, and intervals come from inverting the score test. Those hold
without ties too, so the rule decides only where their cost is worth paying.
"""

import numpy as np

from grr_jax._core.curvature import TIE
from grr_jax._core.score_test import SOLVER_NOISE
from grr_jax._tables.analysis.fitted import FittedModel

STUCK = 0.5


def _spread(values: np.ndarray, least: float) -> float:
    """The interquartile range, or the first wider one that is over `least`."""
    tails = np.array([0.25, 0.1, 0.02, 0])
    lower, upper = np.quantile(values, [tails, 1 - tails])
    return float((upper - lower)[np.argmax(upper - lower > least)])


def noise_spread(fitted: FittedModel) -> float:
    """The residuals' spread, taken over a range that is wider than one run of ties."""
    near = fitted.near
    least = max(2 * float(near.tie), SOLVER_NOISE * _spread(fitted.model.y, 0))
    return float(near.spread) if near.spread > least else _spread(np.asarray(near.residuals), least)


def tie_distance(fitted: FittedModel) -> float:
    """That within which residuals are equal, even if one run of ties holds both quartiles."""
    return max(float(fitted.near.tie), TIE * noise_spread(fitted))


def _has_runs(values: np.ndarray, longer_than: int) -> bool:
    ordered = np.sort(values)
    return bool(np.any(ordered[longer_than:] == ordered[:-longer_than]))


def jump_over_noise(fitted: FittedModel, rows: np.ndarray) -> float:
    """The ratio above, among the flagged rows.

    Rows are tied if their residuals are equal, beyond the k + 1 that a fit of k parameters ties in
    any data. So are those with one response, whose residuals are near enough for the fit's own
    error to make them equal.
    """
    near = fitted.near
    y, residuals = fitted.model.y[rows], np.asarray(near.residuals)[rows]
    n, n_parameters = len(y), len(rows) - int(fitted.fit.df_resid) - 1
    if not (_has_runs(y, 1) or _has_runs(residuals, n_parameters + 1)):
        return 0.0

    # Each row's window holds the ranks from `first` up to, but not with, `last`.
    order = np.argsort(residuals)
    ordered, reach = residuals[order], noise_spread(fitted) / np.sqrt(n)
    first = np.searchsorted(ordered, ordered - reach)
    last = np.searchsorted(ordered, ordered + reach, "right")
    responses, ranks = np.divmod(np.sort(n * np.unique_inverse(y[order])[1] + np.arange(n)), n)
    keys, same_response = n * responses + ranks, np.empty(n)
    ends = np.searchsorted(keys, n * responses + [first[ranks], last[ranks]])
    same_response[ranks] = ends[1] - ends[0] - 1
    runs = np.unique(ordered, return_counts=True)[1]
    tied = np.maximum(same_response, np.repeat(runs, runs) - 1 - n_parameters)

    table = np.asarray(near.scoring.table)
    variation = np.append(0, np.cumsum(np.abs(np.diff(table)))) / np.sqrt(np.mean(table**2))
    variation = np.interp(np.linspace(0, len(table) - 1, n), np.arange(len(table)), variation)
    rise_a_rank = (variation[last - 1] - variation[first]) / np.maximum(last - 1 - first, 1)
    return float(np.sqrt(n) / 2 * np.mean(rise_a_rank * tied))


def has_atoms(fitted: FittedModel) -> bool:
    """Whether equal residuals alone make Wilcoxon's jump large, so that they have no density."""
    steps = np.round(fitted.near.residuals / tie_distance(fitted))
    runs, n = np.unique(steps, return_counts=True)[1], len(steps)
    return bool(np.sqrt(3 * n) * (runs @ (runs - 1.0)) / n**2 > STUCK)


def _intercept_is_stuck(fitted: FittedModel) -> bool:
    """In a model with no slopes."""
    fit, y = fitted.fit, fitted.model.y
    if fit.errors.past_median is not None:  # The signed-rank test takes no fit, so any tie will do.
        return _has_runs(y, 1)
    # The sub-gradient of a quantile q alone counts the rows under it.
    q, tied = float(fit.score._quantile), np.sum(np.abs(fitted.residuals) <= fitted.near.tie)
    return bool((tied - (len(y) - int(fit.df_resid))) / np.sqrt(len(y) * q * (1 - q)) > STUCK)


def stuck_flags(fitted: FittedModel) -> np.ndarray | None:
    """A flag for the intercept and for each slope; or None, if the fit is not stuck."""
    model, flags = fitted.model, np.ones(len(fitted.fit.coef) + 1, bool)
    if fitted.fit.tau == 0:  # A perfect fit has no noise to measure by.
        return None
    if len(flags) == 1:
        return flags if _intercept_is_stuck(fitted) else None
    if jump_over_noise(fitted, model.exact) > STUCK:
        return flags
    # Rows that are censored at one limit make no jump, but a bend that Wald's test takes to be
    # straight. It does not touch the intercept, which is a median of the exact rows' law.
    if model.is_censored and jump_over_noise(fitted, np.ones(len(model.y), bool)) > STUCK:
        return np.append(False, flags[1:])
    return None

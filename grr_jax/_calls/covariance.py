"""`robust_cov`: covariances for noise that depends on X, for clusters and for serial correlation.

The fit becomes a `Linearised`, and the options a `Correlation`. The sandwich is the core's.
"""

from collections.abc import Callable
from typing import cast

import jax
from jax.typing import ArrayLike

from grr_jax._calls.correlations import (
    check_one_kind,
    correlation_within,
    many_lags_message,
    serial_correlation,
)
from grr_jax._calls.data import check_aligned, data_program
from grr_jax._calls.diagnosis import OUT_OF_RANGE, is_underflow
from grr_jax._calls.fit_result import Fit
from grr_jax._calls.labels import check_in_order
from grr_jax._calls.linearisation import Linearisation, taken_with_data
from grr_jax._calls.minimize import Solution
from grr_jax._calls.padding import SMALL_ROWS
from grr_jax._core.correlation import Correlation
from grr_jax._core.linearised import Linearised
from grr_jax._core.sandwich import Sandwich, sandwich
from grr_jax._support.checks import is_traced
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.types import PyTree, Unchecked


def _sandwich(fit: Linearised, correlation: Correlation, *, with_influence: bool) -> Sandwich:
    found = sandwich(fit, correlation)
    return found if with_influence else Sandwich(found.cov, cast(jax.Array, None))


_sandwich_program = data_program(_sandwich, static=("with_influence",))


def sandwich_of(
    near: Linearisation, correlation: Correlation, with_influence: bool = False
) -> Sandwich:
    """The influence may be None unless it was asked for."""
    # On small data it costs little, and every caller then shares one program.
    with_influence |= near.data.padded_shape is not None and len(near.data.y) <= SMALL_ROWS
    return near.run(_sandwich_program, correlation, with_influence=with_influence)


@own_transfers
def robust_cov(
    fit: Fit | Solution,
    X: ArrayLike | Callable[[PyTree], PyTree],
    y: ArrayLike | None = None,
    *,
    groups: Unchecked = None,
    lags: int | None = None,
    time: Unchecked = None,
) -> jax.Array:
    """The covariance of the intercept and slopes, where the noise may depend on X.

    It is the sandwich H^-1 M H^-1, for the loss's Hessian H and the covariance M of the
    sub-gradient, and takes O(n p (p + log n)) time. It counts the noise of learning a score. Under
    differentiation it is a constant.

    For a result of `minimize`, call `robust_cov(solution, residual_fn)`. The slopes are then its
    parameters, in the order of `Solution.cov`. Each such call compiles anew, unless under `jit`.
    If its residuals come in blocks, `groups` and `time` have the same structure. Without `time`,
    `lags` reads them as one series, end to end.

    Args:
        fit: A result of `fit`, `fit_adaptive` or `minimize`. Its mask and weights apply here too.
        X: The predictors that it was fitted on, or the `residual_fn` that was minimised.
        y: The response that it was fitted on. A `Solution` takes none.
        groups: Labels of any type (under `jit`, numbers), of shape `(n,)`, or `(n, 2)` for two
            kinds. Rows that share one may be correlated. Where the groups are alike, intervals
            take Student's t with one degree of freedom fewer than there are groups. A fit with
            `absorb` has its first factor by default.
        lags: For rows in time order, how many on each side may be correlated (Newey and West).
        time: Each row's time, if the rows are in another order. Those of one time are summed
            first, and `lags` counts times (Driscoll and Kraay).

    Returns:
        A matrix of shape `(p + 1, p + 1)`, with the intercept first. Under `jit`, bad input gives
        NaN. Outside it, a slope that rests on few groups brings a warning.

    Example:
        >>> x, noise = jax.random.normal(jax.random.key(0), (2, 1000))
        >>> y = 2 * x + x * noise
        >>> fit = grr.fit(x, y)
        >>> bool(grr.robust_cov(fit, x, y)[1, 1] > 2 * fit.cov[0, 0])
        True
    """
    check_one_kind(groups, lags, time)
    check_aligned(X=X, y=y, groups=groups, time=time)
    near = taken_with_data(fit, X, y, (groups, lags, time))
    groups, time = near.by_row("groups", groups), near.by_row("time", time)
    if lags is None:
        correlation = correlation_within(groups, near.data)
        messages = near.warnings(correlation)
    else:
        if time is None:
            check_in_order(getattr(X if hasattr(X, "iloc") else y, "index", None))
        correlation = serial = serial_correlation(lags, time, near.data)
        unit = "rows" if time is None else "times"
        messages = [near.warning, many_lags_message(serial.lags, serial.periods.count, unit)]
    cov = sandwich_of(near, correlation).cov
    if not is_traced(cov):
        if is_underflow(cov):
            raise ValueError(OUT_OF_RANGE)
        for message in messages:
            warn(message)
    return near.data.delivered(cov)

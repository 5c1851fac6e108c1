"""Covariances for noise that depends on X, for clusters and for serial correlation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.shared.data import Data, check_aligned
from grr_jax._fits.shared.result import Fit
from grr_jax._fits.shared.robust import Estimate, robust_errors
from grr_jax._inference.groups import clusters_of, group_labels, group_messages
from grr_jax._inference.rejoining import check_rejoined, data_of, estimate_for, rejoin
from grr_jax._linear.problem import Observed
from grr_jax._linear.sandwich import Sandwich
from grr_jax._support.checks import is_traced, whole_number
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.labels import Labels, codes_of
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax._support.runtime import program
from grr_jax._support.times import as_times, check_in_order

_FEWEST_WINDOWS = (
    10  # Of lags + 1 rows. They stand to serial errors as groups do to clustered ones.
)


@functools.partial(program, static=("whole",))
def _errors(data: Observed, fit: Estimate, groups: Any, lags: Any, *, whole: bool) -> Any:
    data, fit = jax.lax.stop_gradient((data, fit))
    joined = rejoin(data, fit)
    problem, own = joined.problem, joined.own
    for labels in groups:
        own = nan_unless(labels.count > 1, own)
    if lags is not None:
        if not groups:  # Rows that are left out close up.
            places = jnp.cumsum(~jnp.isnan(joined.residuals), dtype=jnp.int32) - 1
            groups = (Labels(jnp.maximum(places, 0), len(places)),)
        own = nan_unless((lags >= 0) & (lags < groups[0].count), own)
    found = robust_errors(problem, problem.scoring(fit.score), fit, joined.residuals, groups, lags)
    # An infinite tau has made NaN of its products with zero.
    cov = jnp.where(jnp.isinf(fit.tau), jnp.inf, (found.cov + found.cov.T) / 2)
    found = Sandwich(spoiled_by(cov, own), found.influence if whole else None)
    return found, joined.usable, own


def _trimmed(result: Any, n: int, p: int) -> Any:
    (cov, influence), *checks = result
    return Sandwich(cov[: p + 1, : p + 1].copy(), influence[:n, : p + 1].copy()), *checks


def errors_of(
    data: Data, fit: Fit, codes: Any = None, lags: Any = None, whole: bool = False
) -> Sandwich:
    """The sandwich of a fit on its data, with the rows' influence only if `whole`.

    `codes` are those of groups or, with lags, of times.
    """
    lags = lags if lags is None or is_traced(lags) else np.int32(lags)
    arguments = estimate_for(data, fit), group_labels(data, codes), lags
    whole |= data.padded is not None  # It costs little there, and saves compiling both ways.
    found, usable, own = data.run(_errors, *arguments, trim=_trimmed, whole=whole)
    check_rejoined(data, fit, usable, own)
    return found


def checked_lags(lags: Any, rows: Any, unit: str = "rows") -> Any:
    if is_traced(lags) and lags.shape == () and jnp.issubdtype(lags.dtype, jnp.integer):
        return lags.astype(jnp.int32)
    lags = whole_number("lags", lags.item() if getattr(lags, "shape", None) == () else lags, 0)
    if not is_traced(rows) and lags >= int(rows):
        raise ValueError(f"lags must be less than the {rows} {unit}, but is {lags}.")
    return min(lags, np.iinfo(np.int32).max)


def many_lags_message(lags: Any, rows: Any, unit: str = "rows") -> str | None:
    if is_traced(lags, rows) or lags == 0 or int(rows) >= _FEWEST_WINDOWS * (lags + 1):
        return None
    return f"{rows} {unit} are few for {lags} lags, so the intervals may be too narrow."


def check_one_kind(groups: Any, lags: Any, time: Any) -> None:
    if time is not None and lags is None:
        raise ValueError(
            "time orders the rows for lags, so pass lags too. With lags=0, only rows of one time "
            "may be correlated."
        )
    if groups is not None and lags is not None:
        raise ValueError(
            "Pass groups or lags, not both. Groups already allow any correlation within each one."
        )


@own_transfers
def robust_cov(
    fit: Fit,
    X: ArrayLike,
    y: ArrayLike,
    *,
    groups: Any = None,
    lags: int | None = None,
    time: Any = None,
) -> jax.Array:
    """The covariance of the intercept and slopes, where the noise may depend on X.

    It is the sandwich H^-1 M H^-1, for the loss's Hessian H and the covariance M of the rows'
    pulls, and takes O(n p (p + log n)) time. It counts the noise of learning a score. Under
    differentiation it is a constant.

    Args:
        fit: A result of `fit` or `fit_adaptive`. Its mask and weights apply here too.
        X: The predictors that it was fitted on.
        y: The response that it was fitted on.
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
    data = data_of(fit, X, y, (groups, lags, time))
    if lags is None:
        codes = clusters_of(data, groups)
        cov = errors_of(data, fit, codes).cov
        messages = [] if is_traced(cov) else group_messages(data, codes)
    else:
        codes, periods = None, (fit.nobs, "rows")
        if time is None:
            check_in_order(getattr(X if hasattr(X, "iloc") else y, "index", None))
        else:
            codes = codes_of("time", as_times(time), len(data.y), data.where)[:, None]
            periods = codes.max() + 1, "times"
        cov = errors_of(data, fit, codes, lags := checked_lags(lags, *periods)).cov
        messages = [] if is_traced(cov) else [many_lags_message(lags, *periods)]
    for message in messages:
        warn(message)
    return cov

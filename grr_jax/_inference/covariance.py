"""`robust_cov`: covariances for noise that depends on X, for clusters and for serial correlation.

A fit and its data, or a solution and its function, go in and become a `Linearised`. The options
become a `Correlation`. The covariance is `_linear/sandwich.py`'s, of those two.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._fits.nonlinear.solution import Solution
from grr_jax._fits.shared.data import Data, check_aligned
from grr_jax._fits.shared.result import OUT_OF_RANGE, Fit, is_underflow
from grr_jax._inference.fit_data import DataCheck, as_program_argument, data_of, linearised_on
from grr_jax._inference.groups import correlation_within, group_messages
from grr_jax._inference.lags import check_one_kind, many_lags_message, serial_correlation
from grr_jax._inference.solution_data import SolutionCheck, SolutionData, Solved, solution_data
from grr_jax._linear.correlation import Correlation, Independent, Serial
from grr_jax._linear.hat import LIGHT
from grr_jax._linear.linearised import Linearised
from grr_jax._linear.problem import Observed
from grr_jax._linear.sandwich import Influence, sandwich
from grr_jax._support.checks import is_traced
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.nans import nan_unless
from grr_jax._support.padding import SMALL_ROWS, Covariance
from grr_jax._support.runtime import program
from grr_jax._support.times import check_in_order
from grr_jax._support.types import Flag, PyTree, Unchecked


class _Errors(NamedTuple):
    cov: Covariance
    influence: Influence | None
    check: DataCheck
    groups_are_light: Flag  # False also if that was not found out.


def _groups_are_light(fit: Linearised, correlation: Correlation) -> Flag:
    """Whether the groups' leverage shows that there is nothing to warn of.

    For a fit with no weights or effects this is `DegreesOfFreedom.are_ample`, which on the host
    would take two more passes over X. For any other it is False, and the host must look.
    """
    if fit.effects is not None or fit.scoring.weights is not None:
        return False
    leverage = fit.weights * (1 + fit.Z.squared_lengths()) / fit.n
    return jnp.max(jnp.hstack([own.sums(leverage) for own in correlation.partitions])) <= LIGHT


@functools.partial(program, static=("with_influence", "weighing_groups"))
def _errors(
    data: Observed,
    fit: Fit,
    correlation: Correlation,
    *,
    with_influence: bool,
    weighing_groups: bool,
) -> _Errors:
    linearised, check = linearised_on(*jax.lax.stop_gradient((data, fit)))
    cov, influence = sandwich(linearised, correlation)
    return _Errors(
        cov=nan_unless(check.same_data, cov),
        influence=influence if with_influence else None,
        check=check,
        groups_are_light=weighing_groups and _groups_are_light(linearised, correlation),
    )


def _checked_errors(
    data: Data,
    fit: Fit,
    correlation: Correlation,
    *,
    with_influence: bool = False,
    weighing_groups: bool = False,
) -> _Errors:
    # On small data the influence costs little, and every caller then shares one program.
    with_influence |= data.padded is not None and len(data.y) <= SMALL_ROWS
    found = data.run(
        _errors,
        as_program_argument(fit),
        correlation,
        with_influence=with_influence,
        weighing_groups=weighing_groups,
    )
    found.check.raise_if_failed(data, fit)
    return found


def covariance_of(data: Data, fit: Fit, correlation: Correlation) -> jax.Array:
    """`robust_cov`, with no warning."""
    return _checked_errors(data, fit, correlation).cov


def influence_of(data: Data, fit: Fit) -> jax.Array:
    """For each row, the intercept and slopes less those without it, to first order."""
    influence = _checked_errors(data, fit, Independent(), with_influence=True).influence
    assert influence is not None
    return influence


def _covariance_of_solution(
    given: SolutionData, correlation: Correlation
) -> tuple[jax.Array, SolutionCheck]:
    def errors(solved: Solved, correlation: Correlation) -> tuple[jax.Array, SolutionCheck]:
        near, check = jax.lax.stop_gradient(solved).approximated(given.function)
        return nan_unless(check.same_function, near.robust_cov(correlation)), check

    return program(errors, stored=False)(given.solved, correlation)


def _correlation(groups: Unchecked, lags: int | None, time: Unchecked, data: Data) -> Correlation:
    if lags is None:
        return correlation_within(groups, data)
    return serial_correlation(lags, time, data)


@own_transfers
def robust_cov(
    fit: Fit | Solution,
    X: ArrayLike | Callable[[PyTree], jax.Array],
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
    if isinstance(fit, Solution):
        given = solution_data(fit, X, y)
        correlation = _correlation(groups, lags, time, given.data)
        cov, check = _covariance_of_solution(given, correlation)
        messages = given.findings(check, Independent() if lags is not None else correlation)
    else:
        data = data_of(fit, X, y, (groups, lags, time))
        if lags is not None and time is None:
            check_in_order(getattr(X if hasattr(X, "iloc") else y, "index", None))
        correlation = _correlation(groups, lags, time, data)
        has_groups = lags is None and bool(correlation.partitions)
        is_large = data.padded is None  # On padded data the host's passes cost little.
        found = _checked_errors(data, fit, correlation, weighing_groups=has_groups and is_large)
        cov, messages = found.cov, []
        if has_groups and not is_traced(found) and not found.groups_are_light:
            messages = group_messages(data, correlation)
    if isinstance(correlation, Serial) and not is_traced(cov):
        unit = "rows" if time is None else "times"
        messages.append(many_lags_message(correlation.lags, correlation.periods.count, unit))
    if not is_traced(cov) and is_underflow(cov):
        raise ValueError(OUT_OF_RANGE)
    for message in messages:
        warn(message)
    return cov

"""`fit_censored`: a linear model for a response of which some values are only bounds.

X, y and the flags go in. Out come the slopes that minimise Gehan's loss, and as the intercept the
median of the residuals' law. The solver and the inference are those of `fit`: the flags only change
how rows get their scores.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.censored.flags import checked_censoring, is_sound
from grr_jax._fits.censored.linearised import CensoredLinearised
from grr_jax._fits.linear import fitted
from grr_jax._fits.shared.conclusion import classical_fit, with_robust_errors
from grr_jax._fits.shared.data import Data, check_aligned, take_data
from grr_jax._fits.shared.derivative import differentiable
from grr_jax._fits.shared.diagnosis import vetted
from grr_jax._fits.shared.linearisation import linearise
from grr_jax._fits.shared.result import Fit, announced
from grr_jax._linear.design import whiten
from grr_jax._linear.problem import Observed, Problem, linear_problem
from grr_jax._support.censoring import Censoring
from grr_jax._support.checks import is_traced
from grr_jax._support.guest import own_transfers
from grr_jax._support.nans import nan_unless
from grr_jax._support.runtime import program
from grr_jax._support.types import Scalar, Unchecked
from grr_jax._support.weights import normalised
from grr_jax.scores._classic import wilcoxon
from grr_jax.solvers._default import Default


def _is_identified(data: Observed, problem: Problem, censoring: Censoring) -> jax.Array:
    """Whether the exact rows alone determine every slope. Bounds may leave one free to grow."""
    exact = censoring.exact if data.where is None else censoring.exact & data.where
    ones = normalised(jnp.ones_like(data.y), exact, data.y.dtype)
    among_exact = whiten(problem.design.columns, exact, ones, data.only)
    return jnp.isfinite(jnp.sum(among_exact.whitener)) & is_sound(censoring, data.where)


@program
def censored_program(data: Observed, slack: Scalar) -> Fit:
    """As `fit_program`, for data that has its `censoring`."""
    constants, score = jax.lax.stop_gradient(data), wilcoxon()
    problem = linear_problem(constants)
    assert constants.censoring is not None
    identified = _is_identified(constants, problem, constants.censoring)
    outcome = Default()._loosened(slack)._solve(problem, problem.scoring(score), None)
    outcome = outcome._replace(theta=nan_unless(identified, outcome.theta))
    as_recorded, line = classical_fit(constants, problem, score, outcome, is_wilcoxon=False)

    # That fit takes the recorded residuals for the noise. Its level and scales must allow for
    # bounds.
    near = linearise(problem, as_recorded, line)
    assert isinstance(near, CensoredLinearised)
    is_perfect = as_recorded.tau == 0
    errors = dataclasses.replace(
        as_recorded._errors,
        tau=jnp.where(is_perfect, 0, near.classical_tau() + 0 * as_recorded.tau),
        level_std_error=jnp.where(is_perfect, 0, jnp.linalg.norm(near.level_terms()) / near.n),
        recorded_median=as_recorded.intercept,
    )
    fit = dataclasses.replace(
        as_recorded, intercept=as_recorded.intercept + near.median(), _uncertainty=errors
    )
    return differentiable(with_robust_errors(constants, problem, fit, line), problem, data)


def _check_effects_are_bounded(data: Data, censoring: Censoring) -> None:
    """Raises for an absorbed level whose rows are all censored on one side."""
    if data.absorb is None or is_traced(censoring, data.absorb, data.where):
        return
    rows = np.arange(len(data.y)) if data.where is None else np.flatnonzero(data.where)
    for codes in np.asarray(data.absorb)[rows].T:
        for side, flags in censoring._asdict().items():
            unbounded = np.bincount(codes, ~np.asarray(flags)[rows]) == 0
            if unbounded.any():
                raise ValueError(
                    f"Every row is censored {side} in {unbounded.sum():,} absorbed level(s), first "
                    f"in that of row {rows[unbounded[codes]][0]}. Their effects have no finite "
                    "estimate, and their rows say nothing of the slopes: leave those rows out."
                )


def with_censoring(data: Data, above: ArrayLike | None, below: ArrayLike | None) -> Data:
    """The data with those flags; or as it is, if no row is known to be censored."""
    censoring = checked_censoring(above, below, data.y.shape, data.where)
    if not is_traced(censoring) and np.all(censoring.exact):
        return data
    _check_effects_are_bounded(data, censoring)
    return dataclasses.replace(data, censoring=censoring)


def fitted_censored(data: Data) -> Fit:
    """`fit_censored`, with no warning."""
    if data.censoring is None:
        return fitted(data, wilcoxon())
    return vetted(data, data.run(censored_program, 0.0), wilcoxon())


@own_transfers
def fit_censored(
    X: ArrayLike,
    y: ArrayLike,
    *,
    above: ArrayLike | None = None,
    below: ArrayLike | None = None,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    absorb: Unchecked = None,
) -> Fit:
    """Fits y = intercept + X @ coef + noise, where some y are only bounds on the true response.

    It minimises `gehan_loss`. With the logarithm of a survival time for y, that is the rank fit of
    the accelerated failure time model. With a fixed limit, it is a Tobit that needs no normal
    noise. The noise must not depend on X, nor on where a row would be censored.

    Args:
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response as recorded, of shape `(n,)`.
        above: Flags of shape `(n,)`, for the rows whose true response is above the recorded one.
        below: The same for those whose true response is below it.
        where: A boolean mask of the rows to use. The others may hold NaN.
        weights: Sampling weights, of any scale. 0 masks a row.
        absorb: Labels of shape `(n,)` or `(n, k)`, as for `fit`.

    Returns:
        A `Fit` with robust errors, which `robust_cov` and `bootstrap` take like any other. Its
        intercept is the median of the residuals' law, or NaN if the censoring hides that. With no
        row censored it is the result of `fit`.

    Raises:
        ValueError: For unusable data, as when the rows that are not censored leave a slope open.

    Example:
        >>> x, noise = jax.random.normal(jax.random.key(0), (2, 1000))
        >>> y = jnp.minimum(2 * x + noise, 0.5)
        >>> print(grr.fit(x, y).coef.round(), grr.fit_censored(x, y, above=y >= 0.5).coef.round())
        [1.] [2.]

    Reference:
        Jin, Lin, Wei and Ying (2003), *Rank-based inference for the accelerated failure time
        model*.
    """
    check_aligned(X=X, y=y, above=above, below=below)
    data = take_data(X, y, where, weights, absorb=absorb, others=(above, below))
    return announced(fitted_censored(with_censoring(data, above, below)))

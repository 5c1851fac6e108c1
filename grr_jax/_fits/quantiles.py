"""Fitting many quantiles at once."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.result import FitWarning, new_rows
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._support.checks import in_range, is_traced, real_array
from grr_jax._support.derivatives import without_derivative
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax._support.pickling import Stored
from grr_jax._support.pytree import STATIC, pytree
from grr_jax._support.runtime import matmul, namespace, on_host, program
from grr_jax.ranking._order_statistics import weighted_quantile
from grr_jax.ranking._ranks import sort_weighted
from grr_jax.scores._classic import Quantile, wilcoxon
from grr_jax.solvers._default import Default
from grr_jax.solvers._solver import Outcome

_NO_DERIVATIVE = "fit_quantiles has no derivative. Use fit with scores.quantile, which has."


@pytree
class Quantiles(Stored):
    """Linear fits of several quantiles. It is a pytree, and under `vmap` gains a leading axis.

    Attributes:
        taus: The quantiles, of shape `(k,)`.
        coef: Their slopes, of shape `(k, p)`. NaN if the data was unusable under `jit`.
        intercept: Their intercepts, of shape `(k,)`.
        converged: For each, whether the solver reached its tolerance.
    """

    taus: Any
    coef: Any
    intercept: Any
    converged: Any
    _names: tuple[Any, ...] | None = dataclasses.field(default=None, repr=False, metadata=STATIC)

    @own_transfers
    def predict(self, X: ArrayLike) -> Any:
        """The quantiles at each row of X, of shape `(m, k)`. They increase along each row.

        Where the lines have crossed, their values are sorted, which can only bring them nearer the
        true ones (Chernozhukov, Fernández-Val and Galichon, 2010).
        """
        return self._sorted(new_rows(X, self.coef.shape[-1], self._names))

    @on_host
    def _sorted(self, rows: Any) -> Any:
        lines = matmul(rows, self.coef.swapaxes(-1, -2))
        levels = self.intercept[..., None, :] if rows.ndim > 1 else self.intercept
        return namespace(lines).sort(lines + levels.astype(lines.dtype), axis=-1)


@program
def _fit_quantiles(data: Observed, taus: jax.Array) -> Quantiles:
    data, taus = without_derivative((data, taus.astype(data.y.dtype)), _NO_DERIVATIVE)
    problem = linear_problem(jax.lax.stop_gradient(data))
    design, response = problem.design, problem.response
    sound = nan_unless(jnp.all(jnp.diff(taus) > 0), response.scale)

    def finish(tau: jax.Array, outcome: Outcome) -> Quantiles:
        theta, converged = outcome.theta, outcome.converged
        ordered = sort_weighted(problem.residuals(theta), design.weights)
        level, coef = weighted_quantile(*ordered, response.count, tau), design.to_coef(theta)
        intercept = response.origin + level - design.columns.origin @ coef
        inputs = jnp.sum(theta) + sound + tau
        found = spoiled_by(coef, inputs), spoiled_by(intercept, inputs)
        return Quantiles(tau, *found, converged & jnp.isfinite(inputs))

    return Default()._solve_each(problem, lambda tau: problem.scoring(Quantile(tau)), taus, finish)


def checked_taus(taus: ArrayLike) -> Any:
    levels = real_array("taus", taus)
    if levels.ndim > 1 or not levels.size:
        raise ValueError(f"taus must be a list of quantiles, but has shape {levels.shape}.")
    levels = in_range("taus", levels.reshape(-1), 0, 1)
    if not is_traced(levels) and not np.all(np.diff(levels) > 0):
        raise ValueError(f"taus must increase, but are {levels}.")
    return levels


def fitted_quantiles(data: Data, taus: Any) -> Quantiles:
    """`fit_quantiles`, with no warning."""

    def trimmed(found: Quantiles, _: int, p: int) -> Quantiles:
        return dataclasses.replace(found, coef=found.coef[:, :p].copy())

    found = data.run(_fit_quantiles, taus, trim=trimmed)
    if not is_traced(found):
        data.explain(np.sum(np.asarray(found.intercept)), wilcoxon())
    return dataclasses.replace(found, _names=None if data.names is None else tuple(data.names))


@own_transfers
def fit_quantiles(
    X: ArrayLike,
    y: ArrayLike,
    taus: ArrayLike,
    *,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Quantiles:
    """Fits a line for each of several quantiles of y, as `fit` with `scores.quantile` would.

    They share the whitening, the start and one compiled program. They have no derivatives, and no
    errors: for those, see `Results.quantiles`.

    Args:
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response, of shape `(n,)`.
        taus: The quantiles, increasing within (0, 1).
        where: A boolean mask of the rows to use. The others may hold NaN.
        weights: Sampling weights, of any scale. 0 masks a row.

    Returns:
        `Quantiles`. Under `jit` or `vmap`, unusable data gives NaN and `converged=False`.

    Example:
        >>> x = jnp.linspace(1, 2, 2000)
        >>> y = x * jax.random.uniform(jax.random.key(0), (2000,), maxval=10)
        >>> print(grr.fit_quantiles(x, y, [0.1, 0.9]).coef.round().ravel() > 5)
        [False  True]
    """
    taus = checked_taus(taus)
    found = fitted_quantiles(take_data(X, y, where, weights, others=taus), taus)
    if not is_traced(found) and len(failed := taus[~np.asarray(found.converged)]):
        warn(f"The fit did not converge at the quantiles {failed}.", FitWarning)
    return found

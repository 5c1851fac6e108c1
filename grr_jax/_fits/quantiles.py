"""`fit_quantiles`: a line for each of several quantiles.

X, y and the quantiles tau go in. For each, out comes the line that minimises the check loss, the
mean of (tau - [e < 0]) e. All share one design and one stage one, and then each has its own stage
two.
"""

import dataclasses
from collections.abc import Hashable
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.diagnosis import raise_cause
from grr_jax._fits.shared.result import FitWarning, new_rows
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._support.checks import in_range, is_traced, real_array
from grr_jax._support.derivatives import without_derivative
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax._support.padding import Axes
from grr_jax._support.pickling import State, Stored
from grr_jax._support.pytree import STATIC, pytree
from grr_jax._support.runtime import matmul, namespace, on_host, program
from grr_jax._support.types import AnyArray, Unchecked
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
        effects: None; or with `absorb`, each row's effect of each factor at each quantile, of
            shape `(k, n, factors)`. They are as for `Fit.effects`.
    """

    taus: jax.Array
    coef: Annotated[jax.Array, Axes("quantiles", "columns")]
    intercept: jax.Array
    converged: jax.Array
    # Those of X's columns, if it had any.
    _names: tuple[Hashable, ...] | None = dataclasses.field(
        default=None, repr=False, metadata=STATIC
    )
    effects: Annotated[jax.Array, Axes("quantiles", "rows")] | None = dataclasses.field(
        default=None, repr=False
    )

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        return {"effects": None, **state}

    @own_transfers
    def predict(self, X: ArrayLike) -> jax.Array:
        """The quantiles at each row of X, of shape `(m, k)`. They increase along each row.

        Where the lines have crossed, their values are sorted, which can only bring them nearer the
        true ones (Chernozhukov, Fernández-Val and Galichon, 2010).
        """
        if self.effects is not None:
            raise ValueError(
                "These quantiles have absorbed effects, which X does not give. Their own rows' "
                "values are intercept + X @ coef.T + effects.sum(axis=2).T."
            )
        return self._sorted(new_rows(X, self.coef.shape[-1], self._names))

    @on_host
    def _sorted(self, rows: AnyArray) -> jax.Array:
        lines = matmul(rows, self.coef.swapaxes(-1, -2))
        intercepts = self.intercept[..., None, :] if rows.ndim > 1 else self.intercept
        return namespace(lines).sort(lines + intercepts.astype(lines.dtype), axis=-1)


@program
def _quantiles_program(data: Observed, taus: jax.Array) -> Quantiles:
    data, taus = without_derivative((data, taus.astype(data.y.dtype)), _NO_DERIVATIVE)
    problem = linear_problem(jax.lax.stop_gradient(data))
    nan_if_unusable = nan_unless(jnp.all(jnp.diff(taus) > 0), problem.response.scale)

    def finish(tau: jax.Array, outcome: Outcome) -> Quantiles:
        line = problem.less(outcome.effects).line(problem.design.to_coef(outcome.theta), tau)
        nan_if_failed = jnp.sum(outcome.theta) + nan_if_unusable + tau
        return Quantiles(
            taus=tau,
            coef=spoiled_by(line.coef, nan_if_failed),
            intercept=spoiled_by(line.intercept, nan_if_failed),
            converged=outcome.converged & jnp.isfinite(nan_if_failed),
            effects=None if outcome.effects is None else spoiled_by(outcome.effects, nan_if_failed),
        )

    return Default()._solve_each(problem, lambda tau: problem.scoring(Quantile(tau)), taus, finish)


def checked_taus(taus: ArrayLike) -> AnyArray:
    """The quantiles as a vector, if they increase within (0, 1)."""
    quantiles = real_array("taus", taus)
    if quantiles.ndim > 1 or not quantiles.size:
        raise ValueError(f"taus must be a list of quantiles, but has shape {quantiles.shape}.")
    quantiles = in_range("taus", quantiles.reshape(-1), 0, 1)
    if not is_traced(quantiles) and not np.all(np.diff(quantiles) > 0):
        raise ValueError(f"taus must increase, but are {quantiles}.")
    return quantiles


def fitted_quantiles(data: Data, taus: AnyArray) -> Quantiles:
    """`fit_quantiles`, with no warning."""
    found = data.run(_quantiles_program, taus)
    if not is_traced(found) and not np.isfinite(np.asarray(found.intercept)).all():
        raise_cause(data, wilcoxon())  # Any sound score will do: the fault is in the data.
    return dataclasses.replace(found, _names=None if data.names is None else tuple(data.names))


@own_transfers
def fit_quantiles(
    X: ArrayLike,
    y: ArrayLike,
    taus: ArrayLike,
    *,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    absorb: Unchecked = None,
) -> Quantiles:
    """Fits a line for each of several quantiles of y, as `fit` with `scores.quantile` would.

    They share the whitening, the start and one compiled program. They have no derivatives, and no
    standard errors: for those, see `Results.quantiles`.

    Args:
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response, of shape `(n,)`.
        taus: The quantiles, increasing within (0, 1).
        where: A boolean mask of the rows to use. The others may hold NaN.
        weights: Sampling weights, of any scale. 0 masks a row.
        absorb: Labels of shape `(n,)` or `(n, factors)`, as for `fit`. Each level gets an effect at
            each quantile, which takes about 6 / min(tau, 1 - tau) rows a level to estimate well.

    Returns:
        `Quantiles`. Under `jit` or `vmap`, unusable data gives NaN and `converged=False`.

    Example:
        >>> x = jnp.linspace(1, 2, 2000)
        >>> y = x * jax.random.uniform(jax.random.key(0), (2000,), maxval=10)
        >>> print(grr.fit_quantiles(x, y, [0.1, 0.9]).coef.round().ravel() > 5)
        [False  True]
    """
    quantiles = checked_taus(taus)
    found = fitted_quantiles(
        take_data(X, y, where, weights, absorb=absorb, others=quantiles), quantiles
    )
    if not is_traced(found) and not np.all(np.asarray(found.converged)):
        failed = quantiles[~np.asarray(found.converged)]
        warn(f"The fit did not converge at the quantiles {failed}.", FitWarning)
    return found

"""`fit_quantiles` and its result."""

from collections.abc import Hashable

import jax
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.data import Data, data_program, take_data
from grr_jax._calls.diagnosis import FitWarning, raise_cause
from grr_jax._calls.fit_result import new_rows
from grr_jax._calls.programs import on_host
from grr_jax._models.quantiles import quantile_lines
from grr_jax._support.arrays import matmul, namespace
from grr_jax._support.checks import in_range, is_traced, real_array
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.pickling import Stored
from grr_jax._support.types import AnyArray, Unchecked, hidden, pytree
from grr_jax.scores._classic import wilcoxon

_quantile_lines = data_program(quantile_lines)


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
    coef: jax.Array
    intercept: jax.Array
    converged: jax.Array
    _names: tuple[Hashable, ...] | None = hidden(static=True)  # Those of X's columns, if any.
    effects: jax.Array | None = hidden()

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
    found = data.run(_quantile_lines, taus)
    if not is_traced(found) and not np.isfinite(np.asarray(found.intercept)).all():
        raise_cause(data, wilcoxon())  # Any sound score will do: the fault is in the data.
    return Quantiles(**found._asdict(), _names=data.names)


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
    data = take_data(X, y, where, weights, absorb=absorb, others=quantiles)
    found = fitted_quantiles(data, quantiles)
    if not is_traced(found) and not np.all(np.asarray(found.converged)):
        failed = quantiles[~np.asarray(found.converged)]
        warn(f"The fit did not converge at the quantiles {failed}.", FitWarning)
    return data.delivered(found)

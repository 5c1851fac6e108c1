"""A line for each of several quantiles.

X, y and the quantiles tau go in. For each, out comes the line that minimises the check loss, the
mean of (tau - [e < 0]) e. All share one design and one stage one, and then each has its own stage
two.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.conclusion import conclude
from grr_jax._core.problem import Observed, linear_problem
from grr_jax._support.arrays import nan_unless
from grr_jax._support.derivatives import without_derivative
from grr_jax._support.types import Axes
from grr_jax.scores._classic import Quantile
from grr_jax.solvers._default import Default
from grr_jax.solvers._solver import Outcome

_NO_DERIVATIVE = "fit_quantiles has no derivative. Use fit with scores.quantile, which has."


class QuantileLines(NamedTuple):
    """The fields of `grr.Quantiles`."""

    taus: jax.Array
    coef: Annotated[jax.Array, Axes("quantiles", "columns")]
    intercept: jax.Array
    converged: jax.Array
    effects: Annotated[jax.Array, Axes("quantiles", "rows")] | None


def quantile_lines(data: Observed, taus: jax.Array) -> QuantileLines:
    data, taus = without_derivative((data, taus.astype(data.y.dtype)), _NO_DERIVATIVE)
    problem = linear_problem(jax.lax.stop_gradient(data))
    in_order = jnp.all(jnp.diff(taus) > 0)

    def finish(tau: jax.Array, outcome: Outcome) -> QuantileLines:
        score = Quantile(nan_unless(in_order, tau))
        fit = conclude(problem, score, outcome, with_errors=False)
        return QuantileLines(tau, fit.coef, fit.intercept, fit.converged, fit.effects)

    return Default()._solve_each(problem, lambda tau: problem.scoring(Quantile(tau)), taus, finish)

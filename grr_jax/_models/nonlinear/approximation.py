"""A nonlinear fit's errors and derivatives, from the linear fit that it is close to.

A model and its fitted parameters x go in. With J the predictions' Jacobian there, and a `basis` of
the moves that J determines,

    residuals(x + basis @ b) ~ residuals(x) - (J @ basis) b.

That is a linear model in b, whose fit is b = 0. Its `Estimate` and `Linearised` are like any
other's, and only the way back to the user's parameters goes through the basis.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.conclusion import conclude
from grr_jax._core.derivative import (
    Change,
    Tangents,
    if_converged,
    linearised_for_derivative,
    tangents,
    weights_change,
)
from grr_jax._core.estimate import Estimate
from grr_jax._core.learning import Learning
from grr_jax._core.linearised import Linearised, parameter_map
from grr_jax._core.problem import Observed, linear_problem
from grr_jax._core.sandwich import with_undetermined
from grr_jax._models.nonlinear.gauss_newton import ResidualModel, TangentModel, tangent_model
from grr_jax._models.nonlinear.modes import Mode
from grr_jax._models.nonlinear.rows import ExplicitFunction, Rows
from grr_jax._models.nonlinear.stationary import hessian_product
from grr_jax._support.arrays import times
from grr_jax._support.derivatives import partial_jvp
from grr_jax._support.types import PyTree
from grr_jax.scores._score import Score
from grr_jax.solvers._loop import new_log
from grr_jax.solvers._solver import Outcome

_UNDETERMINED = 1e-4  # A parameter's squared share of the directions that change no prediction.


class Minimum(NamedTuple):
    """Where `minimize` ended, and under which score."""

    x: jax.Array
    score: Score
    converged: jax.Array
    learning: Learning | None  # Its `noise` is in the units of x.


def _undetermined(tangent: TangentModel) -> jax.Array:
    """Which parameters can move, alone or with others, and change no rank."""
    return jnp.sum(tangent.loadings**2, axis=1, where=~tangent.determined[None]) > _UNDETERMINED


class Approximation(NamedTuple):
    """The linear fit that a solution is close to.

    Attributes:
        tangent: J and its principal axes.
        data: The residuals at x as a response, with J @ basis for X.
        fit: The fit of that data whose slopes are 0.
        linearised: That of the solution itself: its `params` are the intercept and x.
    """

    tangent: TangentModel
    data: Observed
    fit: Estimate
    linearised: Linearised

    @property
    def taken_by_intercept(self) -> jax.Array:
        """Which parameters can move, alone or with others, and only shift every prediction."""
        tangent = self.tangent
        shifts = jnp.where(tangent.determined, 0, tangent.means @ tangent.axes)
        with_others = (tangent.loadings @ shifts) ** 2 > _UNDETERMINED
        alone = jnp.all(tangent.axes == 0, axis=1) & (tangent.means != 0)
        return _undetermined(tangent) & (alone | with_others)

    def cov(self) -> jax.Array:
        """The covariance of x: tau^2 (J'J)^-1, or the sandwich under weights."""
        basis, cov = self.tangent.basis, self.fit.cov
        if self.fit.errors.robust is None:
            cov *= self.linearised.rows_an_observation
        return with_undetermined(basis @ cov @ basis.T, _undetermined(self.tangent))

    def leverage(self) -> jax.Array:
        """Each residual's, with that of its mirror. Together they sum to the determined axes."""
        white, weights = self.data.X, self.linearised.weights
        by_row = weights * jnp.sum(jnp.asarray(white) ** 2, axis=1) / self.linearised.n
        return by_row.reshape(self.linearised.rows_an_observation, -1).sum(axis=0)

    def df(self) -> jax.Array:
        """The degrees of freedom of `cov`: rows less what was fitted, or fewer under weights."""
        copies, dtype = self.linearised.rows_an_observation, self.fit.coef.dtype
        fitted = jnp.sum(self.tangent.determined, dtype=dtype) + int(copies == 1)  # The intercept.
        df, most = self.fit.nobs.astype(dtype) / copies - fitted, self.fit.errors.weights_df
        return df if most is None else jnp.minimum(df, most / copies)


def linear_data(model: ResidualModel, rows: Rows, tangent: TangentModel, x: jax.Array) -> Observed:
    """The residuals at x as a response, with J @ basis for X."""
    columns, weights = tangent.columns @ tangent.basis, rows.in_loss(rows.weights)
    only, observation = tangent.determined, rows.observation
    return Observed(columns, model.function(x), model.where, weights, only, None, observation)


def approximation(model: ResidualModel, rows: Rows, end: Minimum) -> Approximation:
    """The linear fit at `end`, for a model that gives the rows of the loss."""
    scoring = rows.scoring(end.score, model.function(end.x))
    tangent = tangent_model(model, scoring, end.x)
    data = linear_data(model, rows, tangent, end.x)
    problem = linear_problem(data)

    learning = end.learning
    if learning is not None:  # J @ basis is white, so this is the same move in the basis.
        moved = times(scoring.weights, tangent.columns @ learning.noise) / problem.design.count
        learning = replace(learning, noise=moved @ tangent.columns @ tangent.basis)
    log, learned = new_log(end.x.dtype, 1), None if learning is None else jnp.bool(True)
    outcome = Outcome(jnp.zeros_like(end.x), end.converged, log, log.steps, jnp.bool(False))
    fit = conclude(problem, rows.score_in_loss(end.score), outcome, learning, learned)

    back = parameter_map(tangent.basis, tangent.means)
    linearised = linearised_for_derivative(problem, fit).in_parameters(
        back if rows.has_intercept else back.at[0].set(0),
        origin=jnp.pad(end.x, (1, 0)),
        undetermined=jnp.pad(_undetermined(tangent), (1, 0)),
    )
    return Approximation(tangent, data, fit, linearised)


def solution_tangents(
    function: ExplicitFunction,
    mode: Mode,
    end: Minimum,
    inputs: tuple[list[PyTree], Rows],
    d_inputs: tuple[list[PyTree], Rows],
) -> Tangents:
    """The change in x, the intercept and the loss. `d_inputs` has None for whatever stays fixed."""
    (closed, rows), (d_closed, d_rows) = inputs, d_inputs
    model = rows.model(function, closed, mode)
    near = approximation(model, rows, end)

    def change_in(quantity: Callable[[ResidualModel], jax.Array]) -> jax.Array:
        """That of a quantity of the model, as the values that it closes over change."""
        return partial_jvp(
            lambda values: quantity(rows.model(function, values, mode)), (closed,), (d_closed,)
        )[1]

    def change_in_columns(scores: jax.Array) -> jax.Array:
        """dJ'a, where J'a is minus the gradient of a'residuals."""
        return -change_in(lambda model: jax.grad(lambda x: scores @ model.residuals(x))(end.x))

    def model_curvature(scores: jax.Array) -> jax.Array:
        directions = near.linearised.to_params[1:, 1:]
        return jax.vmap(hessian_product(model, scores, end.x))(directions.T) @ directions

    change = Change(None, None, weights_change(near.data, rows.in_loss(d_rows.weights)))
    if any(d_value is not None for d_value in d_closed):
        d_residuals = change_in(lambda model: model.residuals(end.x))
        change = change._replace(residuals=d_residuals, columns=change_in_columns)
    return if_converged(near.fit.converged, tangents(near.linearised, change, model_curvature))

"""A nonlinear fit's errors and derivatives, from the linear fit that it is close to.

A model and its fitted parameters x go in. With J the predictions' Jacobian there, and a `basis` of
the moves that J determines,

    residuals(x + basis @ b) ~ residuals(x) - (J @ basis) b.

That is a linear model in b, whose fit is b = 0. Its `Fit` and `Linearised` are like any other's,
and only the way back to the user's parameters goes through the basis.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._fits.nonlinear.model import ExplicitFunction, Rows
from grr_jax._fits.shared.conclusion import classical_fit
from grr_jax._fits.shared.derivative import if_converged, linearised_for_derivative, weights_change
from grr_jax._fits.shared.learning import Learning
from grr_jax._fits.shared.result import Fit
from grr_jax._linear.correlation import Correlation, Independent
from grr_jax._linear.implicit import Change, Tangents, tangents
from grr_jax._linear.linearised import Linearised, parameter_map
from grr_jax._linear.mirrors import with_mirrors
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._linear.sandwich import sandwich
from grr_jax._support.derivatives import partial_jvp
from grr_jax._support.nans import nan_unless
from grr_jax._support.types import PyTree
from grr_jax._support.weights import times
from grr_jax.scores._score import Score
from grr_jax.scores._signed import Signed
from grr_jax.solvers._loop import new_log
from grr_jax.solvers._modes import Mode
from grr_jax.solvers._nonlinear import ResidualModel, TangentModel, tangent_model
from grr_jax.solvers._solver import Outcome
from grr_jax.solvers._stationary import hessian_product

_UNDETERMINED = 1e-4  # A parameter's squared share of the directions that change no prediction.


class Minimum(NamedTuple):
    """Where `minimize` ended, and under which score."""

    x: jax.Array
    score: Score
    converged: jax.Array
    learning: Learning | None  # Its `noise` is in the units of x.


class Inputs(NamedTuple):
    """What `minimize` has derivatives in."""

    closed: list[PyTree]  # The values that the user's function closed over.
    rows: Rows  # For their weights.


class Approximation(NamedTuple):
    """The linear fit that a solution is close to.

    Attributes:
        rows: How the residuals enter the loss.
        tangent: J and its principal axes.
        data: The residuals at x as a response, with J @ basis for X.
        fit: The fit of that data whose slopes are 0.
        linearised: That of the solution itself: its `params` are the intercept and x.
    """

    rows: Rows
    tangent: TangentModel
    data: Observed
    fit: Fit
    linearised: Linearised

    @property
    def undetermined(self) -> jax.Array:
        """Which parameters can move, alone or with others, and change no rank."""
        idle_share = jnp.sum(self.tangent.loadings**2, axis=1, where=~self.tangent.determined[None])
        return idle_share > _UNDETERMINED

    @property
    def taken_by_intercept(self) -> jax.Array:
        """Which parameters can move, alone or with others, and only shift every prediction."""
        tangent = self.tangent
        shifts = jnp.where(tangent.determined, 0, tangent.means @ tangent.axes)
        with_others = (tangent.loadings @ shifts) ** 2 > _UNDETERMINED
        alone = jnp.all(tangent.axes == 0, axis=1) & (tangent.means != 0)
        return self.undetermined & (alone | with_others)

    def of_loss_rows(self, correlation: Correlation) -> Correlation:
        """How the rows of the loss depend on each other, from how the residuals do."""
        if self.rows.has_intercept:
            return correlation
        return with_mirrors(correlation, self.linearised.residuals)

    def _marked(self, cov: jax.Array) -> jax.Array:
        """The covariance of the intercept and x, infinite for each undetermined parameter."""
        undetermined = jnp.append(False, self.undetermined)
        cov = nan_unless(~(undetermined[:, None] | undetermined[None]), cov)
        return jnp.where(jnp.diag(undetermined), jnp.inf, cov)

    def robust_cov(self, correlation: Correlation) -> jax.Array:
        """The sandwich, of the intercept and then x."""
        cov = sandwich(self.linearised, self.of_loss_rows(correlation)).cov
        return self._marked(cov if self.rows.has_intercept else cov.at[0].set(0).at[:, 0].set(0))

    def cov(self) -> jax.Array:
        """The covariance of x: tau^2 (J'J)^-1, or the sandwich under weights."""
        if self.rows.weights is not None:
            return self.robust_cov(Independent())[1:, 1:]
        basis = self.tangent.basis
        cov = basis @ self.fit.cov @ basis.T * self.linearised.scoring.rows_an_observation
        return self._marked(jnp.pad(cov, (1, 0)))[1:, 1:]


def linear_data(
    model: ResidualModel, tangent: TangentModel, x: jax.Array, weights: jax.Array | None
) -> Observed:
    """The residuals at x as a response, with J @ basis for X."""
    columns = tangent.columns @ tangent.basis
    return Observed(columns, model.function(x), model.where, weights, tangent.determined)


def approximation(model: ResidualModel, rows: Rows, end: Minimum) -> Approximation:
    """The linear fit at `end`, for a model that gives the rows of the loss."""
    scoring = rows.scoring(end.score, model.function(end.x))
    tangent = tangent_model(model, scoring, end.x)
    data = linear_data(model, tangent, end.x, rows.in_loss(rows.weights))
    problem = linear_problem(data)
    n = problem.design.count

    learning = end.learning
    if learning is not None:  # J @ basis is white, so this is the same move in the basis.
        moved = times(scoring.weights, tangent.columns @ learning.noise)
        learning = dataclasses.replace(learning, noise=moved @ tangent.columns @ tangent.basis / n)
    outcome = Outcome(
        theta=jnp.zeros_like(end.x),
        converged=end.converged,
        log=new_log(end.x.dtype, 1),
        stage_one_steps=jnp.int32(0),
        strayed=jnp.bool(False),
    )
    score = end.score if rows.has_intercept else Signed(end.score)
    fit, _ = classical_fit(data, problem, score, outcome, score._is_wilcoxon, learning)

    of_basis = linearised_for_derivative(problem, fit)
    back = parameter_map(tangent.basis, tangent.means)
    back = back if rows.has_intercept else back.at[0].set(0)
    noise = of_basis.score_noise
    variances = jnp.sum(times(scoring.weights, tangent.columns**2), axis=0) / n
    linearised = dataclasses.replace(
        of_basis,
        scoring=scoring,
        distances=tangent.columns**2 @ jnp.where(variances > 0, 1 / variances, 0),
        params=back @ of_basis.params + jnp.pad(end.x, (1, 0)),
        to_params=back @ of_basis.to_params,
        score_noise=noise._replace(deviation=back @ noise.deviation),
    )
    return Approximation(rows, tangent, data, fit, linearised)


def solution_tangents(
    function: ExplicitFunction, mode: Mode, end: Minimum, inputs: Inputs, d_inputs: Inputs
) -> Tangents:
    """The change in x, the intercept and the loss. `d_inputs` has None for whatever stays fixed."""
    rows = inputs.rows
    model = rows.model(function, inputs.closed, mode)
    near = approximation(model, rows, end)

    def change_in(quantity: Callable[[ResidualModel], jax.Array]) -> jax.Array:
        """That of a quantity of the model, as the values that it closes over change."""
        return partial_jvp(
            lambda closed: quantity(rows.model(function, closed, mode)),
            (inputs.closed,),
            (d_inputs.closed,),
        )[1]

    def change_in_columns(scores: jax.Array) -> jax.Array:
        """dJ'a, where J'a is minus the gradient of a'residuals."""
        return -change_in(lambda model: jax.grad(lambda x: scores @ model.residuals(x))(end.x))

    def model_curvature(scores: jax.Array) -> jax.Array:
        directions = near.linearised.to_params[1:, 1:]
        return jax.vmap(hessian_product(model, scores, end.x))(directions.T) @ directions

    change = Change(None, None, weights_change(near.data, rows.in_loss(d_inputs.rows.weights)))
    if any(d_value is not None for d_value in d_inputs.closed):
        d_residuals = change_in(lambda model: model.residuals(end.x))
        change = change._replace(residuals=d_residuals, columns=change_in_columns)
    return if_converged(near.fit, tangents(near.linearised, change, model_curvature))

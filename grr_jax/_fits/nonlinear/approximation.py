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

from grr_jax._fits.shared.conclusion import conclude
from grr_jax._fits.shared.derivative import if_converged, linearised_for_derivative, weights_change
from grr_jax._fits.shared.learning import Learning
from grr_jax._fits.shared.result import Fit
from grr_jax._linear.implicit import Change, Tangents, tangents
from grr_jax._linear.linearised import parameter_map
from grr_jax._linear.problem import Observed, Problem, linear_problem
from grr_jax._support.derivatives import partial_jvp
from grr_jax._support.nans import nan_unless
from grr_jax._support.types import PyTree
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._loop import new_log
from grr_jax.solvers._modes import Mode
from grr_jax.solvers._nonlinear import ResidualModel, TangentModel, tangent_model
from grr_jax.solvers._solver import Outcome
from grr_jax.solvers._stationary import hessian_product

_UNDETERMINED = 1e-4  # A parameter's squared share of the directions that change no prediction.

# The residuals, as a function of the values that the user's function closed over, and of x.
ExplicitFunction = Callable[[list[PyTree], jax.Array], jax.Array]


class Minimum(NamedTuple):
    """Where `minimize` ended, and under which score."""

    x: jax.Array
    score: Score
    scoring: Scoring
    converged: jax.Array
    learning: Learning | None
    where: jax.Array | None


class Inputs(NamedTuple):
    """What `minimize` has derivatives in."""

    closed: list[PyTree]  # The values that the user's function closed over.
    weights: jax.Array | None


def linear_data(
    model: ResidualModel, tangent: TangentModel, x: jax.Array, weights: jax.Array | None
) -> Observed:
    """The residuals at x as a response, with J @ basis for X."""
    columns = tangent.columns @ tangent.basis
    return Observed(columns, model.function(x), model.where, weights, tangent.determined)


def _linear_fit(data: Observed, problem: Problem, end: Minimum) -> Fit:
    """The fit of `linear_data` whose slopes are 0."""
    outcome = Outcome(
        theta=jnp.zeros_like(end.x),
        converged=end.converged,
        log=new_log(end.x.dtype, 1),
        stage_one_steps=jnp.int32(0),
        strayed=jnp.bool(False),
    )
    return conclude(data, problem, end.score, outcome, end.score._is_wilcoxon, end.learning)


def parameters_cov(model: ResidualModel, end: Minimum, weights: jax.Array | None) -> jax.Array:
    """The covariance of x. It is infinite for a parameter that can move and change no rank."""
    tangent = tangent_model(model, end.scoring, end.x)
    data = linear_data(model, tangent, end.x, weights)
    cov = tangent.basis @ _linear_fit(data, linear_problem(data), end).cov @ tangent.basis.T
    idle_share = jnp.sum(tangent.loadings**2, axis=1, where=~tangent.determined[None])
    undetermined = idle_share > _UNDETERMINED
    cov = nan_unless(~(undetermined[:, None] | undetermined[None]), cov)
    return jnp.where(jnp.diag(undetermined), jnp.inf, cov)


def solution_tangents(
    function: ExplicitFunction, mode: Mode, end: Minimum, inputs: Inputs, d_inputs: Inputs
) -> Tangents:
    """The change in x, the intercept and the loss. `d_inputs` has None for whatever stays fixed."""

    def model_with(closed: list[PyTree]) -> ResidualModel:
        return ResidualModel(lambda x: function(closed, x), end.where, mode)

    model = model_with(inputs.closed)
    tangent = tangent_model(model, end.scoring, end.x)
    data = linear_data(model, tangent, end.x, inputs.weights)
    problem = linear_problem(data)
    fit = _linear_fit(data, problem, end)
    in_basis = linearised_for_derivative(problem, fit)
    to_params = parameter_map(tangent.basis, tangent.means) @ in_basis.to_params
    linearised = dataclasses.replace(in_basis, to_params=to_params)

    def change_in(quantity: Callable[[ResidualModel], jax.Array]) -> jax.Array:
        """That of a quantity of the model, as the values that it closes over change."""
        return partial_jvp(
            lambda closed: quantity(model_with(closed)), (inputs.closed,), (d_inputs.closed,)
        )[1]

    def change_in_columns(scores: jax.Array) -> jax.Array:
        """dJ'a, where J'a is minus the gradient of a'residuals."""
        return -change_in(lambda model: jax.grad(lambda x: scores @ model.residuals(x))(end.x))

    def model_curvature(scores: jax.Array) -> jax.Array:
        directions = to_params[1:, 1:]
        return jax.vmap(hessian_product(model, scores, end.x))(directions.T) @ directions

    change = Change(None, None, weights_change(data, d_inputs.weights))
    if any(d_value is not None for d_value in d_inputs.closed):
        d_residuals = change_in(lambda model: model.residuals(end.x))
        change = change._replace(residuals=d_residuals, columns=change_in_columns)
    return if_converged(fit, tangents(linearised, change, model_curvature))

"""A nonlinear fit's errors and derivatives, from the linear model that it is close to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._fits.shared.conclusion import conclude
from grr_jax._fits.shared.derivative import tangents_of, weights_change
from grr_jax._fits.shared.learning import Learning
from grr_jax._fits.shared.result import Fit
from grr_jax._linear.implicit import Change
from grr_jax._linear.problem import Observed, Problem, linear_problem
from grr_jax._support.nans import nan_unless
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._loop import new_log
from grr_jax.solvers._modes import Mode
from grr_jax.solvers._nonlinear import ResidualModel, tangent_model
from grr_jax.solvers._solver import Outcome
from grr_jax.solvers._stationary import hessian_product

_UNDETERMINED = 1e-4  # A parameter's squared share of the directions that change no prediction.


class Approximation(NamedTuple):
    """The residuals at a point, against the Jacobian's independent directions there.

    Attributes:
        basis: Maps the linear model's slopes to a move of the parameters.
        means: The predictions' mean derivative in each parameter.
        undetermined: The parameters that can move without changing a rank.
    """

    data: Observed
    problem: Problem
    basis: jax.Array
    means: jax.Array
    undetermined: jax.Array

    def fit(self, score: Score, converged: Any, learning: Learning | None) -> Fit:
        """The linear fit whose slopes are 0."""
        theta, no = jnp.zeros_like(self.means), jnp.bool(False)
        outcome = Outcome(theta, converged, new_log(theta.dtype, 1), jnp.int32(0), no)
        return conclude(self.data, self.problem, score, outcome, score._is_wilcoxon, learning)

    def cov(self, fit: Fit) -> jax.Array:
        unknown = self.undetermined
        cov = nan_unless(~(unknown[:, None] | unknown[None]), self.basis @ fit.cov @ self.basis.T)
        return jnp.where(jnp.diag(unknown), jnp.inf, cov)


def approximate(
    model: ResidualModel, scoring: Scoring, x: jax.Array, weights: Any
) -> Approximation:
    frame = tangent_model(model, scoring, x)
    basis = jnp.where(frame.determined[None], frame.whitener(0), 0)
    data = Observed(
        frame.columns @ basis, model.function(x), model.where, weights, frame.determined
    )
    idle = jnp.sum(frame.loadings**2, axis=1, where=~frame.determined[None])
    return Approximation(data, linear_problem(data), basis, frame.means, idle > _UNDETERMINED)


def solution_rule(
    function: Callable[[Any, jax.Array], jax.Array], mode: Mode
) -> Callable[..., Any]:
    """The tangents of the parameters, intercept and loss, for `function(closed over, x)`."""

    def rule(held: Any, inputs: Any, tangents: Any) -> tuple[Any, ...]:
        (x, score, scoring, converged, learning, where), (closed, weights) = held, inputs
        model = ResidualModel(lambda x: function(closed, x), where, mode)
        near = approximate(model, scoring, x, weights)
        design = near.problem.design
        directions = near.basis @ (design.whitener / design.columns.unit[:, None])
        moving = {i: tangent for i, tangent in enumerate(tangents[0]) if tangent is not None}

        def change_in(of: Callable[[ResidualModel], jax.Array]) -> jax.Array:
            def at(changed: dict[int, Any]) -> jax.Array:
                values = [changed.get(i, value) for i, value in enumerate(closed)]
                return of(ResidualModel(lambda x: function(values, x), where, mode))

            return jax.jvp(at, ({i: closed[i] for i in moving},), (moving,))[1]

        def pull(scores: jax.Array) -> jax.Array:
            return -change_in(lambda m: jax.grad(lambda x: scores @ m.residuals(x))(x)) @ directions

        def bend(scores: jax.Array) -> jax.Array:
            return jax.vmap(hessian_product(model, scores, x))(directions.T) @ directions

        change = Change(None, None, weights_change(weights, where, tangents[1], x.dtype))
        if moving:
            change = change._replace(residuals=change_in(lambda m: m.residuals(x)), pull=pull)
        fit = near.fit(score, converged, learning)
        d_coef, d_level, d_loss = tangents_of(fit, near.problem, change, bend)
        return (dx := near.basis @ d_coef), d_level - near.means @ dx, d_loss

    return rule

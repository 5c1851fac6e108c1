"""What a draw needs of a model that is not linear: its residuals and sub-gradient at a shift.

A linear draw sees the residuals e - Z shift. This one sees e + r(x + B shift) - r(x), for the real
residual function r and the matrix B that takes whitened slopes to parameters.

A reflected draw is turned about the fit in its fitted values, and not in its parameters. So it
keeps the skew that comes from the model's curvature, and does not depend on how the model is
parametrised.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from grr_jax._fits.nonlinear.model import ExplicitFunction, Rows
from grr_jax._linear.bahadur import mid_ranks
from grr_jax._linear.linearised import Linearised
from grr_jax._support.nans import spoiled_by
from grr_jax._support.pytree import STATIC, pytree
from grr_jax._support.types import PyTree
from grr_jax._support.weights import times
from grr_jax.scores._scoring import Scoring


@pytree
class CurvedModel:
    """A nonlinear model about its solution.

    Attributes:
        function: The residuals, as `function(closed, x)`.
        closed: The values that the user's function closed over.
        rows: How the residuals enter the loss.
        x: The fitted parameters.
        unit: tau, in which draws measure residuals.
        to_x: B, for a shift in that unit.
        level_shares: How much the intercept moves with each row's residual.
        order: None, or the order in which the draws hold the rows.
    """

    function: ExplicitFunction = dataclasses.field(metadata=STATIC)
    closed: list[PyTree]
    rows: Rows
    x: jax.Array
    unit: jax.Array
    to_x: jax.Array
    level_shares: jax.Array
    order: jax.Array | None = None

    def _change(self, move: jax.Array) -> jax.Array:
        """r(x + move) - r(x), and 0 in masked rows."""
        model = self.rows.model(self.function, self.closed)
        return model.residuals(self.x + move) - model.residuals(self.x)

    def profiled(self, before: Linearised, after: Linearised) -> Self:
        """The model whose shifts move the fitted values as those of the profiled fit do."""
        combinations = times(before.weights, before.Z.rows()).T @ after.Z.rows() / before.n
        return dataclasses.replace(self, to_x=self.to_x @ combinations)

    def descent_direction(
        self, fit: Linearised, scoring: Scoring, shift: jax.Array, reflection: jax.Array
    ) -> jax.Array:
        """Minus the sub-gradient in the shift. It is NaN where the model has no value."""

        def change(shift: jax.Array) -> jax.Array:
            values = reflection * self._change(self.to_x @ (reflection * shift)) / self.unit
            return values if self.order is None else values[self.order]

        moved, vjp = jax.vjp(change, shift)
        (gradient,) = vjp(scoring(fit.residuals + moved) / fit.n)
        return spoiled_by(-gradient, jnp.sum(moved))

    def with_intercept_mended(self, params: jax.Array) -> jax.Array:
        """A draw's intercept and x, with what the intercept takes from the model's curvature."""
        if not self.rows.has_intercept:
            return params

        def level(move: jax.Array) -> jax.Array:
            return self.level_shares @ self._change(move)

        move = params[1:] - self.x
        past_linear = level(move) - jax.grad(level)(jnp.zeros_like(self.x)) @ move
        return params.at[0].add(jnp.where(jnp.isfinite(past_linear), past_linear, 0))


def curved_model(
    function: ExplicitFunction, closed: list[PyTree], rows: Rows, fit: Linearised
) -> CurvedModel:
    """`fit` is the solution's, in the user's units."""
    unit = jnp.where(fit.step > 0, fit.step, 1)
    shares = fit.level_shares(mid_ranks(fit.residuals, fit.scoring) / fit.n)
    to_x = fit.to_params[1:, 1:] * unit
    return CurvedModel(function, closed, rows, fit.params[1:], unit, to_x, shares)

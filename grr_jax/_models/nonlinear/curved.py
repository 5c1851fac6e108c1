"""What a draw needs of a model that is not linear: its residuals and sub-gradient at a shift.

A linear draw sees the residuals e - Z shift. This one sees e + r(x + B shift) - r(x), for the real
residual function r and the matrix B that takes whitened slopes to parameters.

A reflected draw is turned about the fit in its fitted values, and not in its parameters. So it
keeps the skew that comes from the model's curvature, and does not depend on how the model is
parametrised.
"""

import dataclasses

import jax
import jax.numpy as jnp

from grr_jax._core.bahadur import mid_ranks
from grr_jax._core.bootstrap.draws import DrawnModel
from grr_jax._core.conclusion import allowed_gap
from grr_jax._core.linearised import Linearised
from grr_jax._core.loss import Scoring
from grr_jax._models.nonlinear.approximation import Minimum, approximation
from grr_jax._models.nonlinear.rows import ExplicitFunction, Rows, mode_for
from grr_jax._support.arrays import reciprocal, spoiled_by
from grr_jax._support.types import STATIC, ByRow, PyTree, Scalar, pytree


@pytree
class CurvedModel(DrawnModel):
    """A nonlinear model about its solution.

    Attributes:
        function: The residuals, as `function(closed, x)`.
        closed: The values that the user's function closed over.
        rows: How the residuals enter the loss.
        x: The fitted parameters.
        unit: tau, in which draws measure residuals.
        to_x: B, for a shift in that unit.
        height_shares: How much the intercept moves with each row's residual.
        standard_distances: Each row's from the centre of J, with its columns standardised.
        order: The order in which the draws hold the rows.
    """

    function: ExplicitFunction = dataclasses.field(metadata=STATIC)
    closed: list[PyTree]
    rows: Rows
    x: jax.Array
    unit: jax.Array
    to_x: jax.Array
    height_shares: jax.Array
    standard_distances: jax.Array
    order: ByRow

    def distances(self, fit: Linearised) -> jax.Array:
        return self.standard_distances

    def _change(self, move: jax.Array) -> jax.Array:
        """r(x + move) - r(x), and 0 in masked rows."""
        model = self.rows.model(self.function, self.closed)
        return model.residuals(self.x + move) - model.residuals(self.x)

    def descent_direction(
        self, fit: Linearised, scoring: Scoring, shift: jax.Array, reflection: Scalar
    ) -> jax.Array:
        def change(shift: jax.Array) -> jax.Array:
            values = reflection * self._change(self.to_x @ (reflection * shift)) / self.unit
            return values[self.order]

        moved, vjp = jax.vjp(change, shift)
        (gradient,) = vjp(scoring(fit.residuals + moved) / fit.n)
        return spoiled_by(-gradient, jnp.sum(moved))

    def finished(self, params: jax.Array) -> jax.Array:
        """A draw's intercept and x, with what the intercept takes from the model's curvature."""
        if not self.rows.has_intercept:
            return params

        def height(move: jax.Array) -> jax.Array:
            return self.height_shares @ self._change(move)

        move = params[1:] - self.x
        past_linear = height(move) - jax.grad(height)(jnp.zeros_like(self.x)) @ move
        return params.at[0].add(jnp.where(jnp.isfinite(past_linear), past_linear, 0))


def linearised_solution(
    function: ExplicitFunction,
    closed: list[PyTree],
    rows: Rows,
    end: Minimum,
    intercept: jax.Array,
    loss: jax.Array,
) -> tuple[Linearised, CurvedModel, jax.Array]:
    """The linear fit that a solution is close to, and its real model.

    Last comes whether the function is indeed the one that was minimised: it must give back the
    solution's loss and intercept.
    """
    x = end.x
    model = rows.model(function, closed, mode_for(function, closed, x))
    tangent, _, _, fit = approximation(model, rows, end)

    residuals = model.residuals(x)
    terms = fit.scoring(model.for_ranking(residuals)) * residuals / fit.n
    size = tangent.magnitude + jnp.abs(tangent.means) @ jnp.abs(x) + jnp.abs(intercept)
    same = jnp.abs(fit.params[0] - intercept) <= allowed_gap(fit, size)
    same &= jnp.abs(jnp.sum(terms) - loss) <= allowed_gap(fit, size + jnp.abs(terms).sum())

    unit, variances = jnp.where(fit.step > 0, fit.step, 1), fit.weights @ tangent.columns**2 / fit.n
    curved = CurvedModel(
        function=function,
        closed=closed,
        rows=rows,
        x=fit.params[1:],
        unit=unit,
        to_x=fit.to_params[1:, 1:] * unit,
        height_shares=fit.height_shares(mid_ranks(fit.residuals, fit.scoring) / fit.n),
        standard_distances=tangent.columns**2 @ reciprocal(variances),
        order=jnp.arange(len(residuals), dtype=jnp.int32),
    )
    return fit.if_sound(same), curved, same

"""A problem with absorbed effects, as its solver sees it: slopes and effects in one vector.

Ranks do not survive demeaning, so the effects stay as parameters. A `Problem` goes in, and out
comes the model

    residuals = y - W x,    W = [Z, D diag(scales)],    x = (theta, effects / scales).

Z is the columns, whitened within the factors, and D is the factors' dummies. Each of those is
scaled to a mean square of 1. With one factor W'W / n is then the identity. With balanced ones it
acts as that on effects which sum to 0 within each factor.
"""

import jax
import jax.numpy as jnp

from grr_jax._linear.design import Design
from grr_jax._linear.effects import Effects, reciprocal
from grr_jax._linear.problem import Problem, Response
from grr_jax._support.pytree import pytree


@pytree
class JointProblem:
    """The linear model in x. Neither W nor D is formed.

    Attributes:
        design: The columns Z.
        effects: The factors D, and what they explain of the raw columns.
        response: y.
        weights: The rows' weights, or 1 if they have none; and 0 where they are masked.
        scales: For each level, sqrt(n / the weight of its rows), or 0 if it has none.
    """

    design: Design
    effects: Effects
    response: Response
    weights: jax.Array
    scales: jax.Array

    def split(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The entries of x, or of a gradient in it, for the slopes and for the effects."""
        p = len(self.design.mean)
        return x[:p], x[p:]

    def _effects_beside_raw_columns(self, x: jax.Array) -> jax.Array:
        """Each level's effect, in the model whose columns are not demeaned."""
        theta, scaled = self.split(x)
        return self.scales * scaled - self.effects.loadings @ (self.design.whitener @ theta)

    def apply(self, x: jax.Array) -> jax.Array:
        """W x, up to a constant."""
        theta, _ = self.split(x)
        effects = self._effects_beside_raw_columns(x)
        return self.design.apply(theta) + self.effects.factors.apply(effects)

    def residuals(self, x: jax.Array) -> jax.Array:
        """y - W x, up to a constant."""
        return self.response.values - self.apply(x)

    def correlate(self, values: jax.Array) -> jax.Array:
        """W' values / n, for values that sum to zero."""
        design = self.design
        by_level = self.effects.factors.sums(values)
        by_column = design.sums(values) - by_level @ self.effects.loadings
        return jnp.concatenate([by_column @ design.whitener, self.scales * by_level]) / design.count

    def diagonal(self, weights: jax.Array) -> jax.Array:
        """The diagonal of W' diag(weights) W / n. For the slopes it is only the mean weight."""
        for_slopes = jnp.full_like(self.design.mean, jnp.sum(weights))
        for_effects = self.scales**2 * self.effects.factors.sums(weights)
        return jnp.concatenate([for_slopes, for_effects]) / self.design.count

    def by_row(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The whitened slopes, and each row's effect of each factor, about that factor's mean."""
        theta, _ = self.split(x)
        by_factor = self.effects.factors.by_factor(self._effects_beside_raw_columns(x))
        effects = jnp.stack(by_factor, axis=1)
        effects -= (self.weights @ effects / self.design.count)[None]
        return theta, jnp.where(self.weights[:, None] > 0, effects, 0)


def joint_problem(problem: Problem) -> JointProblem:
    """The same problem, which must have absorbed effects, with those among its unknowns."""
    design, y = problem.design, problem.response.values
    assert design.effects is not None
    weights = (~jnp.isnan(y)).astype(y.dtype) if design.weights is None else design.weights
    scales = jnp.sqrt(design.count * reciprocal(design.effects.factors.sums(weights)))
    return JointProblem(design, design.effects, problem.response, weights, scales)

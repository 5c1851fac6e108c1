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

from grr_jax._core.design import Design
from grr_jax._core.effects import Effects
from grr_jax._core.problem import Problem, Response
from grr_jax._support.arrays import reciprocal
from grr_jax._support.types import pytree


@pytree
class JointProblem:
    """The linear model in x. Neither W nor D is formed.

    Attributes:
        design: The columns Z.
        effects: The factors D, and what they explain of the raw columns.
        response: y.
        scales: For each level, sqrt(n / the weight of its rows), or 0 if it has none.
    """

    design: Design
    effects: Effects
    response: Response
    scales: jax.Array

    def split(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The entries of x, or of a gradient in it, for the slopes and for the effects."""
        p = len(self.design.mean)
        return x[:p], x[p:]

    def apply(self, x: jax.Array) -> jax.Array:
        """W x."""
        theta, scaled = self.split(x)
        return self.design.apply(theta) + self.effects.factors.apply(self.scales * scaled)

    def correlate(self, values: jax.Array) -> jax.Array:
        """W' values / n."""
        by_level = self.scales * self.effects.factors.sums(values) / self.design.count
        return jnp.concatenate([self.design.correlate(values), by_level])

    def residuals(self, x: jax.Array) -> jax.Array:
        """y - W x, up to a constant."""
        return self.response.values - self.apply(x)

    def diagonal(self, weights: jax.Array) -> jax.Array:
        """The diagonal of W' diag(weights) W / n. For the slopes it is only the mean weight."""
        for_slopes = jnp.full_like(self.design.mean, jnp.sum(weights))
        for_effects = self.scales**2 * self.effects.factors.sums(weights)
        return jnp.concatenate([for_slopes, for_effects]) / self.design.count

    def effects_beside_Z(self, x: jax.Array) -> jax.Array:
        """Each row's effect of each factor, of shape (n, k)."""
        return jnp.stack(self.effects.factors.by_factor(self.scales * self.split(x)[1]), axis=1)

    def effects_beside_X(self, x: jax.Array) -> jax.Array:
        """The same in the model whose columns are not demeaned, about each factor's mean."""
        theta, scaled = self.split(x)
        by_level = self.scales * scaled - self.effects.loadings @ (self.design.whitener @ theta)
        effects = jnp.stack(self.effects.factors.by_factor(by_level), axis=1)
        effects -= (self.design.row_weights @ effects / self.design.count)[None]
        return jnp.where(self.design.used[:, None], effects, 0)


def joint_problem(problem: Problem) -> JointProblem:
    """The same problem, which must have absorbed effects, with those among its unknowns."""
    design, effects = problem.design, problem.design.effects
    assert effects is not None
    scales = jnp.sqrt(design.count * reciprocal(effects.factors.sums(design.row_weights)))
    return JointProblem(design, effects, problem.response, scales)

"""A design with absorbed effects, as its solver sees it: slopes and effects in one vector.

Ranks do not survive demeaning, so the effects stay as parameters. Each is scaled by the root of its
level's share of the rows, and the columns are whitened within the factors. With one factor, or
balanced ones, the whole design is then orthonormal.
"""

from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._linear.design import Design
from grr_jax._linear.effects import Effects, reciprocal
from grr_jax._linear.problem import Problem
from grr_jax._support.pytree import pytree


@pytree
class Joint:
    """It has what a solver asks of a `Design`. `shares` are the rows' weights, 0 where masked."""

    slopes: Design
    effects: Effects
    shares: jax.Array
    scales: jax.Array

    @property
    def count(self) -> jax.Array:
        return self.slopes.count

    @property
    def rank(self) -> jax.Array:
        return self.slopes.parameters

    @property
    def weights(self) -> Any:
        return self.slopes.weights

    def split(self, x: jax.Array) -> list[jax.Array]:
        return jnp.split(x, [len(self.slopes.mean)])

    def _levels(self, x: jax.Array) -> jax.Array:
        theta, scaled = self.split(x)
        return self.scales * scaled - self.effects.loadings @ (self.slopes.whitener @ theta)

    def apply(self, x: jax.Array) -> jax.Array:
        return self.slopes.apply(self.split(x)[0]) + self.effects.factors.apply(self._levels(x))

    def correlate(self, weights: jax.Array) -> jax.Array:
        sums, design = self.effects.factors.sums(weights), self.slopes
        within = (weights @ design.columns.values - sums @ self.effects.loadings) @ design.whitener
        return jnp.concatenate([within, self.scales * sums]) / self.count

    def diagonal(self, weights: jax.Array) -> jax.Array:
        """About that of the Gram matrix under these weights."""
        for_slopes = jnp.full_like(self.slopes.mean, jnp.sum(weights))
        for_effects = self.scales**2 * self.effects.factors.sums(weights)
        return jnp.concatenate([for_slopes, for_effects]) / self.count

    def by_row(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The whitened slopes, and each row's effect of each factor, about that factor's mean."""
        effects = jnp.stack(self.effects.factors.by_factor(self._levels(x)), axis=1)
        effects -= (self.shares @ effects / self.count)[None]
        return self.split(x)[0], jnp.where(self.shares[:, None] > 0, effects, 0)


def joint_problem(problem: Problem) -> Problem:
    """The problem itself, if it has no effects."""
    design, y = problem.design, problem.response.values
    if design.effects is None:
        return problem
    shares = (~jnp.isnan(y)).astype(y.dtype) if design.weights is None else design.weights
    scales = jnp.sqrt(design.count * reciprocal(design.effects.factors.sums(shares)))
    joint: Any = Joint(design, design.effects, shares, scales)
    return Problem(joint, problem.response)

"""The rows on which a residual function is fitted.

The function is r(closed, x), for the flattened parameters x and the values that it closed over.
Blocks of residuals in different units are each divided by a scale of their own: see `scales.py`.
Without an intercept the rows are mirrored: see `signed.py`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Exact, Observation
from grr_jax._models.nonlinear.gauss_newton import ResidualModel
from grr_jax._models.nonlinear.modes import (
    Mode,
    first_mode,
    forward,
    reverse_by_rows,
    reverse_twice,
)
from grr_jax._models.nonlinear.scales import m_scale
from grr_jax._models.nonlinear.signed import Mirrored, Signed, mirrored
from grr_jax._support.arrays import normalised
from grr_jax._support.types import STATIC, PyTree, pytree
from grr_jax.scores._score import Score

# The residuals, as a function of the values that the user's function closed over, and of x.
ExplicitFunction = Callable[[list[PyTree], jax.Array], jax.Array]


@pytree
class Rows:
    """How the residuals enter the loss.

    Attributes:
        where: None, or the rows to use. It leaves out those of weight 0.
        weights: None, or the weights as they were given.
        has_intercept: If not, the loss is that of the rows and their mirror images.
        scales: None, or one for each block of residuals.
        sizes: The blocks' lengths.
    """

    where: jax.Array | None
    weights: jax.Array | None
    has_intercept: bool = dataclasses.field(metadata=STATIC)
    scales: jax.Array | None = None
    sizes: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)

    def with_scales_of(self, residuals: jax.Array, parameters: int) -> Self:
        """The same rows, with these residuals' scales. A block that shows none keeps its own."""
        assert self.scales is not None

        def of_block(start: int, end: int) -> jax.Array:
            own = jax.tree.map(lambda v: v[start:end], (residuals, self.where, self.weights))
            return m_scale(own[0], own[1], own[2], parameters)

        bounds = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        found = jnp.stack([of_block(start, end) for start, end in bounds])
        return dataclasses.replace(self, scales=jnp.where(jnp.isnan(found), self.scales, found))

    def block_sums(self, values: jax.Array) -> jax.Array:
        """Each block's sum of a value for each residual, over the rows in use."""
        kept = values if self.where is None else jnp.where(self.where, values, 0)
        return jnp.stack([part.sum() for part in jnp.split(kept, np.cumsum(self.sizes)[:-1])])

    @property
    def observation(self) -> Observation:
        return Exact() if self.has_intercept else Mirrored()

    def score_in_loss(self, score: Score) -> Score:
        return score if self.has_intercept else Signed(score)

    def in_loss(self, values: jax.Array | None) -> jax.Array | None:
        """A value for each row of the loss, from one for each residual. A mirror has its row's."""
        return values if values is None or self.has_intercept else jnp.tile(values, 2)

    def model(
        self, function: ExplicitFunction, closed: list[PyTree], mode: Mode = forward
    ) -> ResidualModel:
        """The rows of the loss, as a function of the parameters. A Jacobian needs `mode_for`."""

        def of_params(x: jax.Array) -> jax.Array:
            residuals = function(closed, x)
            if self.scales is not None:
                residuals /= jnp.repeat(self.scales, np.array(self.sizes))
            return residuals if self.has_intercept else mirrored(residuals)

        return ResidualModel(of_params, self.in_loss(self.where), mode)

    def scoring(self, score: Score, like: jax.Array) -> Scoring:
        """The score at the rows of the loss, of which `like` is a vector."""
        where = self.in_loss(self.where)
        count = len(like) if where is None else jnp.sum(where, dtype=jnp.int32)
        weights = normalised(self.in_loss(self.weights), where, like.dtype)
        return self.observation.scoring(self.score_in_loss(score), count, like, weights)


def mode_for(function: ExplicitFunction, closed: list[PyTree], x: jax.Array) -> Mode:
    """The cheapest way in which JAX can differentiate the function along a direction."""
    of_params = functools.partial(function, closed)
    return first_mode(of_params, x, forward, reverse_twice) or reverse_by_rows

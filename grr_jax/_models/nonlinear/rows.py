"""The rows on which a residual function is fitted.

The function is r(closed, x), for the flattened parameters x and the values that it closed over.
Without an intercept the rows are mirrored: see `signed.py`.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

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
    """

    where: jax.Array | None
    weights: jax.Array | None
    has_intercept: bool = dataclasses.field(metadata=STATIC)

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

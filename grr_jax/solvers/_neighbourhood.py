"""The neighbourhood of stage one's answer, in which stage two must end.

The loss of a score that does not increase can have distant minima, or no lower bound at all. The
paper's theory covers only the stationary point near stage one's answer.

That answer and the residuals' interquartile range (IQR) go in. Out comes a ball in whitened
coordinates, where distance is the root mean square change in the fitted values:

    radius = IQR (0.25 + 3 sqrt(p / n)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring
from grr_jax._support.types import Count

_BIAS = 0.25  # Allows for a score that estimates other slopes than Wilcoxon's.
_NOISE = 3.0  # Allows for one that is a few times noisier.
_SEARCHED_RADII = 10  # A search may pass outside the ball and return, but gives up this far out.


class Neighbourhood(NamedTuple):
    """A ball in whitened coordinates."""

    centre: jax.Array
    radius: jax.Array

    def _distance(self, x: jax.Array) -> jax.Array:
        return jnp.linalg.norm(x - self.centre)

    def allows(self, x: jax.Array) -> jax.Array:
        """Whether a search may go on from x. NaN is allowed, so that it reaches the result."""
        return ~(self._distance(x) > _SEARCHED_RADII * self.radius)

    def excludes(self, x: jax.Array) -> jax.Array:
        """Whether x is outside the ball. A fit that ends there has strayed."""
        return self._distance(x) > self.radius

    def or_centre(self, x: jax.Array) -> jax.Array:
        """x, or the centre if x is so far out that the search gave up."""
        return jnp.where(self.allows(x), x, self.centre)


def neighbourhood(
    centre: jax.Array, scoring: Scoring, spread: jax.Array, p: Count
) -> Neighbourhood:
    """The ball for p parameters and an IQR of `spread`. It is unbounded if the loss is convex."""
    n = jnp.asarray(scoring.count, spread.dtype)
    radius = spread * (_BIAS + _NOISE * jnp.sqrt(p / n))
    return Neighbourhood(centre, jnp.where(scoring.increases, jnp.inf, radius))

"""Keeping stage two near stage one.

The loss of a score that does not increase can have distant minima, or no lower bound at all. The
paper's theory covers only the stationary point near stage one's answer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax.scores._scoring import Scoring

# Near means that fitted values move, in root mean square, by under `_BIAS + _NOISE sqrt(p / n)`
# interquartile ranges of the residuals. The first allows for a score that estimates other slopes,
# and the second for one that is a few times noisier than Wilcoxon's.
_BIAS, _NOISE = 0.25, 3.0
_LOST = 10  # Times that distance, where the search stops and gives back stage one's answer.

STRAYED = (
    "The fit did not converge near stage one's answer: this score does not increase, and on this "
    "data its loss leads far away. Use an increasing score, such as scores.monotone(score)."
)


class Leash(NamedTuple):
    """A ball in whitened coordinates. It is unbounded for a convex loss."""

    centre: jax.Array
    radius: jax.Array

    def _distance(self, x: jax.Array) -> jax.Array:
        return jnp.linalg.norm(x - self.centre)

    def allows(self, x: jax.Array) -> jax.Array:
        return ~(self._distance(x) > _LOST * self.radius)

    def strayed(self, x: jax.Array) -> jax.Array:
        return self._distance(x) > self.radius

    def held(self, x: jax.Array) -> jax.Array:
        return jnp.where(self.allows(x), x, self.centre)


def leash(centre: jax.Array, scoring: Scoring, spread: jax.Array, p: Any) -> Leash:
    radius = spread * (_BIAS + _NOISE * jnp.sqrt(p / jnp.asarray(scoring.count, spread.dtype)))
    return Leash(centre, jnp.where(scoring.increases, jnp.inf, radius))

"""The robust centre of the recent residuals, which training moves to 0, and their scale.

The centre is their median, with two amendments. Outliers count half, so that a cluster of them on
one side moves it less. And within four standard errors of that median's rank, it is the point
nearest to the midhinge, (Q1 + Q3) / 2. That keeps it steady where the median falls in a gap
between two modes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.running.memory import Recent, quantiles, quantiles_of_unsorted

# The share of the rows within one scale of the median. It is over a half, so that it spans two
# equal modes, and it leaves room for a third of the rows to be outliers.
_WITHIN_SCALE = 0.6
_OUTLYING = 3  # Scales, which for normal noise is the usual limit of 2.5 standard deviations.


class Centre(NamedTuple):
    """Where the residuals lie.

    Attributes:
        location: The robust centre.
        scale: The distance from the median that holds 60% of them.
    """

    location: jax.Array
    scale: jax.Array


def outlier_discount(distances: jax.Array, scale: jax.Array) -> jax.Array:
    """A weight that falls smoothly from 1 to 1/2, around a distance of three scales.

    It does not fall to 0, since a large residual may also be a row that is yet to be learned.
    """
    ratio = jnp.where(distances == 0, 0, distances / (_OUTLYING * scale))
    return (1 + 1 / (1 + ratio**4)) / 2


def robust_centre(recent: Recent) -> Centre:
    median = quantiles(recent.residuals, recent.shares, 0.5)
    distances = jnp.abs(recent.residuals - median)
    scale = quantiles_of_unsorted(distances, recent.shares, _WITHIN_SCALE)
    weights = jnp.where(recent.shares > 0, recent.shares * outlier_discount(distances, scale), 0)
    standard_error = jnp.sqrt(jnp.sum(recent.shares**2)) / 2
    margin = jnp.minimum(4 * standard_error, 0.25)
    taus = jnp.array([0.25, 0.5 - margin, 0.5 + margin, 0.75])
    first_quartile, low, high, third_quartile = quantiles(recent.residuals, weights, taus)
    return Centre(jnp.clip(first_quartile / 2 + third_quartile / 2, low, high), scale)

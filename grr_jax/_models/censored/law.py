"""The distribution of residuals of which some are only bounds.

At each of some increasing places, three weights go in: of the residuals that lie exactly there, of
those known only to lie above it, and of those known only to lie at or below. Out comes the
distribution function F at each place, by nonparametric maximum likelihood.

With censoring on one side that is Kaplan and Meier's product,

    1 - F(t) = product over places up to t of (1 - events there / weight still at risk there).

With both it is Turnbull's (1974): share the weight that is censored below among the lower places,
in proportion to F's jumps there, take the product again, and repeat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._support import control

# Each round leaves a share of the error that is about the share of rows on the less censored side.
_ROUNDS = 25
_MOST_HAZARD = 1 - 1e-6  # At the last event the hazard is 1, whose logarithm has no derivative.


class Weights(NamedTuple):
    """The weight recorded at each place, and not summed over places.

    Attributes:
        exact: That of the residuals that lie there.
        below: That of those censored below, which truly lie at the place or under it.
        above: That of those censored above, which truly lie over it.
    """

    exact: jax.Array
    below: jax.Array
    above: jax.Array


def _ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """It is 0, with a derivative of 0, where there is nothing to divide by."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def _kaplan_meier(events: jax.Array, above: jax.Array) -> jax.Array:
    at_risk = jax.lax.cumsum(events + above, reverse=True)
    hazard = jnp.minimum(_ratio(events, at_risk), _MOST_HAZARD)
    return -jnp.expm1(jnp.cumsum(jnp.log1p(-hazard)))


def _turnbull(weights: Weights) -> jax.Array:
    """It starts by taking what is censored below to lie at its bound."""

    def improved(F: jax.Array, _: jax.Array) -> tuple[jax.Array, None]:
        shared_out = jnp.diff(F, prepend=0) * jax.lax.cumsum(_ratio(weights.below, F), reverse=True)
        return _kaplan_meier(weights.exact + shared_out, weights.above), None

    start = _kaplan_meier(weights.exact + weights.below, weights.above)
    return control.cond(
        jnp.any(weights.below > 0),
        lambda: control.scan(improved, start, jnp.zeros(_ROUNDS))[0],
        lambda: start,
    )


def distribution(weights: Weights) -> jax.Array:
    """F at each place. If more is censored below than above, it works on the mirror image."""
    mirror = jnp.sum(weights.below) > jnp.sum(weights.above)
    mirrored = Weights(weights.exact[::-1], weights.above[::-1], weights.below[::-1])
    found = _turnbull(jax.tree.map(lambda a, b: jnp.where(mirror, a, b), mirrored, weights))
    at_or_above = found[::-1]  # For the mirror image.
    return jnp.where(mirror, 1 - jnp.append(at_or_above[1:], 0), found)


def median(ordered: jax.Array, weights: Weights) -> jax.Array:
    """That of the residuals at the places `ordered`; or NaN if it lies beyond all the exact ones.

    Where F is 1/2 over an interval, it is the middle of that.
    """
    F = distribution(weights)
    slack = jnp.finfo(F.dtype).eps ** 0.6  # The product's rounding.
    first, last = jnp.sum(F < 0.5 - slack), jnp.sum(F <= 0.5 + slack)
    places = jnp.arange(len(F), dtype=first.dtype)
    is_exact = weights.exact > 0
    known = jnp.any(is_exact & (places <= first)) & jnp.any(is_exact & (places >= last))
    return jnp.where(known, ordered[first] / 2 + ordered[last] / 2, jnp.nan)

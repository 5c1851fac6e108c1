"""The parts of a quasi-Newton method (Nocedal and Wright, *Numerical Optimization*).

Moves s and the changes y that they made in the gradient go in, and an inverse Hessian M with
M y = s comes out: as a matrix (BFGS), or as its product with a gradient (L-BFGS). `line_search`
then finds how far to go along -M g.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._support import control
from grr_jax._support.arrays import reciprocal
from grr_jax._support.control import choose
from grr_jax._support.types import Flag

_MOST_TRIALS = 10
_MOST_HALVINGS = 40  # The trials of a search that must end downhill, while it is past the minimum.
_FLAT_ENOUGH = 0.5  # A line search ends where the slope is this share of its first.


def bfgs_update(metric: jax.Array, s: jax.Array, y: jax.Array, least_curvature: float) -> jax.Array:
    """The inverse Hessian `metric`, after a move s changed the gradient by y.

    It is left as it was unless s'y / s's exceeds `least_curvature`.
    """
    sy = s @ y
    My = metric @ y
    update = (1 + y @ My / sy) * jnp.outer(s, s) - jnp.outer(s, My) - jnp.outer(My, s)
    return jnp.where(sy > least_curvature * s @ s, metric + update / sy, metric)


def lbfgs_direction(
    gradient: jax.Array, s: jax.Array, y: jax.Array, first_metric: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """-M g, by the two-loop recursion.

    M is `first_metric`, which multiplies a vector, updated by each row of s and y in turn. A pair
    with s'y <= 0, such as one of zeros, has no effect.
    """
    rho = reciprocal(jnp.sum(s * y, axis=1))
    alpha = {}
    q = gradient
    for k in reversed(range(len(s))):
        alpha[k] = rho[k] * (s[k] @ q)
        q -= alpha[k] * y[k]
    q = first_metric(q)
    for k in range(len(s)):
        q += (alpha[k] - rho[k] * (y[k] @ q)) * s[k]
    return -q


class _LinePoint(NamedTuple):
    """A place on the line that is searched."""

    length: jax.Array
    slope: jax.Array  # The loss's derivative in the length.


class _Bracket(NamedTuple):
    """A line search, part of the way."""

    latest: _LinePoint
    scores: jax.Array  # The rows' scores at the latest trial.
    downhill: _LinePoint  # The longest trial at which the loss still fell.
    uphill: _LinePoint  # The shortest at which it rose. It is infinite until there is one.
    trials: jax.Array


def line_search(
    residuals: jax.Array,
    move: jax.Array,
    slope: jax.Array,
    first_length: jax.Array,
    scores_at: Callable[[jax.Array], jax.Array],
    n: jax.Array,
    end_downhill: Flag = False,
) -> tuple[jax.Array, jax.Array]:
    """A length t near the least loss of `residuals - t * move`, and the rows' scores there.

    It uses only the loss's derivative in t, -scores'move / n, which is `slope` at 0. The length
    doubles until that is positive, and the secant method then looks for its root.

    Just past a sharp kink the derivative can be small although the loss has risen. With
    `end_downhill` the bracket is halved until the derivative is negative, so a convex loss falls.
    """

    def must_go_back(state: _Bracket) -> jax.Array:
        return end_downhill & (state.latest.slope > 0) & (state.trials < _MOST_HALVINGS)

    def trial(state: _Bracket) -> _Bracket:
        low, high = state.downhill, state.uphill
        # Each trial cuts at least a tenth from the bracket.
        share = jnp.clip(low.slope / (low.slope - high.slope), 0.1, 0.9)
        share = jnp.where(must_go_back(state), jnp.minimum(share, 0.5), share)
        between = low.length + (high.length - low.length) * share
        further = jnp.maximum(2 * low.length, first_length)
        length = jnp.where(jnp.isinf(high.length), further, between)
        scores = scores_at(residuals - length * move)
        latest = _LinePoint(length, -scores @ move / n)
        low, high = choose(latest.slope < 0, (latest, high), (low, latest))
        return _Bracket(latest, scores, low, high, state.trials + 1)

    def going(state: _Bracket) -> jax.Array:
        steep = jnp.abs(state.latest.slope) > _FLAT_ENOUGH * jnp.abs(slope)
        return (state.trials == 0) | (steep & (state.trials < _MOST_TRIALS)) | must_go_back(state)

    origin = _LinePoint(jnp.zeros_like(slope), slope)
    unknown = _LinePoint(jnp.full_like(slope, jnp.inf), jnp.full_like(slope, jnp.inf))
    first = _Bracket(origin, jnp.zeros_like(move), origin, unknown, jnp.int32(0))
    last = control.while_loop(going, trial, first)
    return last.latest.length, last.scores

"""Shor's r-algorithm, which converges on the kinks where sub-gradient steps stall.

A loss and a start go in, and a stationary point nearby comes out. Each search takes steps of
length h along one direction, until the loss's slope along it turns upward:

    x <- x - h B B'g / |B'g|,    for the sub-gradient g where the search began.

Space is then contracted across the kink that it met, so later searches run along the kink:

    B <- B (I - (1 - 1 / alpha) r r'),    r = B'(g_new - g), scaled to length 1.

It never closes in on a kink by short steps, as a line search does; that is what leaves BFGS stuck
on the many-way ties of rounded data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.problem import Point
from grr_jax._support.control import choose
from grr_jax._support.types import Count
from grr_jax.solvers._loop import Descended, Log, Objective, StoppingRule, iterate

_DILATION = 4.0  # alpha. Shor advises 2 to 4.

# A search is idle if it had next to nothing to gain. This many in a row end the descent: one alone
# may only have begun beside a kink.
_IDLE_SEARCHES = 3
# An idle search must also have raised the loss by less than this many times the decrease that is
# not worth having. A larger rise shows an h that is still too long to resolve the minimum.
_IDLE_RISE = 1000

# A search should take 2 or 3 steps, so every third one lengthens h a little.
_STEPS_PER_GROWTH = 3
_GROWTH = 1.2
# Past this many steps each doubles h, so that a distant start costs only the log of its distance.
_LONG_SEARCH = 8

# A step has overshot if it raises the loss by this many times the fall that the slope promised.
_OVERSHOOT = 16
_SHORTENING = 4  # It is then tried again, this many times shorter.


def steps_allowed(p: Count) -> Count:
    """An ample limit on the steps for p parameters. The method learns one direction a search."""
    return 2000 + 200 * p


class _Dilation(NamedTuple):
    """The r-algorithm's state."""

    point: Point
    g: jax.Array  # The sub-gradient where this search began.
    B: jax.Array  # Maps the dilated coordinates to x.
    h: jax.Array  # The length of a step, in the dilated coordinates.
    steps: jax.Array  # Taken in this search.
    idle_searches: jax.Array  # In a row, just before this one.


def r_algorithm(
    objective: Objective,
    start: Point,
    scale: jax.Array,
    stop: StoppingRule,
    log: Log,
    max_steps: Count,
) -> Descended:
    """Descends from `start` to a nearby stationary point.

    `scale` is a guess at the inverse curvature, which sets the first h. Each step is one
    evaluation of the objective.
    """

    def step(state: _Dilation) -> tuple[_Dilation, jax.Array]:
        B, h = state.B, state.h
        dilated_gradient = state.g @ B
        steepness = jnp.linalg.norm(dilated_gradient)
        move = -h * B @ (dilated_gradient / steepness)
        trial = objective(state.point.x + move, state.point)
        steps = state.steps + 1

        # If the slope has turned, space is dilated and a new search begins.
        r = (trial.gradient - state.g) @ B
        r /= jnp.linalg.norm(r)
        most_to_gain = steps.astype(h.dtype) * h * steepness
        idle = (most_to_gain <= stop.decrease) & (trial.change <= _IDLE_RISE * stop.decrease)
        idle |= jnp.linalg.norm(move) <= stop.resolution(state.point.x)
        new_search = _Dilation(
            point=trial,
            g=trial.gradient,
            B=B - (1 - 1 / _DILATION) * jnp.outer(B @ r, r),
            h=h,
            steps=jnp.zeros_like(steps),
            idle_searches=jnp.where(idle, state.idle_searches + 1, 0),
        )

        # If not, this search goes on.
        growth = jnp.where(steps % _STEPS_PER_GROWTH == 0, _GROWTH, 1.0)
        growth = jnp.where(steps > _LONG_SEARCH, 2.0, growth)
        same_search = state._replace(point=trial, h=h * growth, steps=steps)
        moved = choose(trial.gradient @ move >= 0, new_search, same_search)

        # A nonlinear model can overflow, or cross a ridge, where a linear one only rises a little.
        overshot = ~(trial.change <= jnp.maximum(scale, _OVERSHOOT * h * steepness))
        state = choose(overshot, state._replace(h=h / _SHORTENING), moved)
        return state, state.point.loss

    def converged(state: _Dilation) -> jax.Array:
        return stop.is_stationary(state.point.gradient) | (state.idle_searches >= _IDLE_SEARCHES)

    def going(state: _Dilation) -> jax.Array:
        sound = jnp.isfinite(state.point.loss) & stop.allows(state.point.x)
        return ~converged(state) & (state.h > 0) & sound

    first = _Dilation(
        point=start,
        g=start.gradient,
        B=jnp.eye(len(start.x), dtype=start.x.dtype),
        h=scale * jnp.linalg.norm(start.gradient),
        steps=jnp.int32(0),
        idle_searches=jnp.int32(0),
    )
    last, log = iterate(step, going, first, log, max_steps)
    return Descended(last.point, converged(last), log)

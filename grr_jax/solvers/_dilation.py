"""Shor's r-algorithm, which converges on the kinks where sub-gradient steps stall.

Each search walks downhill until the slope turns, and then shrinks space across the kink that it
met, so later searches run along the kink. It never closes in on a kink by short steps, as a line
search does; that is what leaves BFGS stuck on the many-way ties of rounded data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.problem import Point
from grr_jax.solvers._descent import Objective
from grr_jax.solvers._loop import Log, choose, iterate

_DILATION = 4.0  # Space shrinks by this much across a kink. Shor advises 2 to 4.
_PATIENCE = 3  # Idle searches in a row. One alone may only have begun beside a kink.
# A search is idle only if it also climbed by less than this many times the target decrease. A
# larger climb shows a stride that is still too long to resolve the minimum.
_IDLE_CLIMB = 1000
# A search should take 2 or 3 strides. Every third one lengthens the stride a little, and past
# `_LONG_SEARCH` each doubles it, so that a distant start costs only the log of its distance.
_STRIDES_A_GROWTH, _GROWTH, _LONG_SEARCH = 3, 1.2, 8
# A climb of this many times the fall that the slope promised is a leap, retried this much shorter.
_LEAP, _RETREAT = 16, 4


class Target(NamedTuple):
    """When to stop.

    Attributes:
        gradient: A squared sub-gradient norm that is small enough.
        decrease: A further decrease in the loss that is not worth having.
        resolution: The length below which a step from x is lost to rounding.
        allows: Whether x is within the region to search.
    """

    gradient: Any
    decrease: Any
    resolution: Callable[[jax.Array], jax.Array]
    allows: Callable[[jax.Array], Any] = lambda _: True


class _State(NamedTuple):
    point: Point
    anchor: jax.Array  # The sub-gradient where this search began.
    basis: jax.Array
    stride: jax.Array
    strides: jax.Array  # Taken in this search.
    calm: jax.Array  # How many searches in a row had next to nothing to gain.


def dilate(
    objective: Objective, start: Point, scale: jax.Array, target: Target, log: Log, max_steps: Any
) -> tuple[Point, jax.Array, Log]:
    """Descends from `start` to a nearby stationary point, and says whether it got there.

    `scale` is a guess at the inverse curvature. Each step is one evaluation.
    """

    def step(state: _State) -> tuple[_State, jax.Array]:
        point, anchor, basis, stride, strides, calm = state
        slope = anchor @ basis
        steepness = jnp.linalg.norm(slope)
        move = -stride * basis @ (slope / steepness)
        trial, strides = objective(point.x + move, point), strides + 1

        across = (trial.gradient - anchor) @ basis
        across /= jnp.linalg.norm(across)
        dilated = basis - (1 - 1 / _DILATION) * jnp.outer(basis @ across, across)
        negligible = strides.astype(stride.dtype) * stride * steepness <= target.decrease
        negligible &= trial.change <= _IDLE_CLIMB * target.decrease
        negligible |= jnp.linalg.norm(move) <= target.resolution(point.x)
        turned = _State(
            trial,
            trial.gradient,
            dilated,
            stride,
            jnp.zeros_like(strides),
            jnp.where(negligible, calm + 1, 0),
        )
        growth = jnp.where(strides % _STRIDES_A_GROWTH == 0, _GROWTH, 1.0)
        growth = jnp.where(strides > _LONG_SEARCH, 2.0, growth)
        walking = state._replace(point=trial, stride=stride * growth, strides=strides)
        moved = choose(trial.gradient @ move >= 0, turned, walking)

        # A nonlinear model can overflow, or leap a ridge, where a linear one only climbs a little.
        leapt = ~(trial.change <= jnp.maximum(scale, _LEAP * stride * steepness))
        state = choose(leapt, state._replace(stride=stride / _RETREAT), moved)
        return state, state.point.loss

    def converged(state: _State) -> jax.Array:
        gradient = state.point.gradient
        return (gradient @ gradient <= target.gradient) | (state.calm >= _PATIENCE)

    def going(state: _State) -> jax.Array:
        sound = jnp.isfinite(state.point.loss) & target.allows(state.point.x)
        return ~converged(state) & (state.stride > 0) & sound

    basis, zero = jnp.eye(len(start.x), dtype=start.x.dtype), jnp.int32(0)
    state = _State(
        start, start.gradient, basis, scale * jnp.linalg.norm(start.gradient), zero, zero
    )
    state, log = iterate(step, going, state, log, max_steps)
    return state.point, converged(state), log

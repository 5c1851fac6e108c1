"""BFGS with a weak Wolfe bisection search, which converges on kinks where sub-gradients stall.

The inverse Hessian shrinks across each kink, so the decrease that it predicts falls to zero even
though no sub-gradient does (Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods").
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._problem import Point
from grr_jax.solvers._descent import Objective
from grr_jax.solvers._loop import Log, choose, iterate

_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.7
_PATIENCE = 4


class Target(NamedTuple):
    """When to stop.

    Attributes:
        gradient: A squared sub-gradient norm that is small enough.
        decrease: A further decrease in the loss that is not worth having.
        resolution: The length below which a step from x is lost to rounding.
    """

    gradient: Any
    decrease: Any
    resolution: Callable[[jax.Array], jax.Array]


class _State(NamedTuple):
    point: Point
    root: jax.Array  # root @ root.T is the inverse Hessian; the product form keeps it definite.
    length: jax.Array  # The next trial, as a multiple of the quasi-Newton step.
    bracket: jax.Array
    calm: jax.Array  # How many steps in a row promised and gave next to nothing.


def _updated(root: jax.Array, unit: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
    """The BFGS update for a step s along root @ unit that changed the gradient by y."""
    sy = s @ y
    new = root + jnp.outer(s, unit * jax.lax.rsqrt(sy * (unit @ unit)) - y @ root / sy)
    return jnp.where(jnp.all(jnp.isfinite(new)), new, root)


def bfgs(
    objective: Objective, start: Point, scale: jax.Array, target: Target, log: Log, max_steps: Any
) -> tuple[Point, jax.Array, Log]:
    """Descends from `start` to a nearby stationary point, and says whether it got there.

    `scale` is the first guess at the inverse curvature. Each step is one evaluation.
    """
    dtype = start.x.dtype
    unbracketed = jnp.array([0, jnp.inf], dtype)

    def step(state: _State) -> tuple[_State, jax.Array]:
        point, root, length, (low, high), calm = state
        unit = -point.gradient @ root
        direction, promised = root @ unit, unit @ unit
        size, resolution = jnp.linalg.norm(direction), target.resolution(point.x)
        trial = objective(point.x + length * direction, point)

        # The slack lets the search cross a kink on which the sub-gradient is no way down.
        slack = target.decrease / 100 + resolution * jnp.linalg.norm(point.gradient)
        too_long = ~(trial.change <= slack - _SUFFICIENT_DECREASE * length * promised)
        too_short = ~too_long & (trial.gradient @ direction < -_CURVATURE * promised)
        low, high = jnp.where(too_short, length, low), jnp.where(too_long, length, high)
        stuck = (high - low) * size <= resolution
        accept = ~(too_long | too_short) | stuck
        searching = jnp.where(jnp.isinf(high), 3 * length, (low + high) / 2)

        negligible = (promised <= target.decrease) & (trial.change >= -target.decrease)
        negligible |= length * size <= 4 * resolution
        root = _updated(root, unit, length * direction, trial.gradient - point.gradient)
        # Lengthening steps only gradually keeps a non-convex fit in the basin where it began.
        reach = jnp.maximum(scale, 3 * length * size)
        first = jnp.minimum(1, reach / jnp.linalg.norm(root @ (trial.gradient @ root)))
        moved = choose(stuck & ~(trial.change <= 4 * slack), point, trial)
        accepted = _State(moved, root, first, unbracketed, jnp.where(negligible, calm + 1, 0))
        rejected = state._replace(length=searching, bracket=jnp.stack([low, high]))
        state = choose(accept, accepted, rejected)
        return state, state.point.loss

    def converged(state: _State) -> jax.Array:
        gradient = state.point.gradient
        return (gradient @ gradient <= target.gradient) | (state.calm >= _PATIENCE)

    def going(state: _State) -> jax.Array:
        return ~converged(state) & jnp.all(jnp.isfinite(state.point.gradient + state.point.x))

    root = jnp.sqrt(scale) * jnp.eye(len(start.x), dtype=dtype)
    state = _State(start, root, jnp.ones((), dtype), unbracketed, jnp.int32(0))
    state, log = iterate(step, going, state, log, max_steps)
    return state.point, converged(state), log

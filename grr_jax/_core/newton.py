"""Damped Newton steps under a Hessian H that stays fixed: x <- x - damping * H^-1 g(x).

They suit many problems on one design, such as the bootstrap's draws. Each starts near its answer,
and each step is one ranking, so a `vmap` ranks all the problems in one call.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._support import control

_OVERSHOOT = 0.3  # A move that undoes this share of the last one halves all later moves.


class Descent(NamedTuple):
    """One problem on its way."""

    shift: jax.Array  # Its whitened slopes, less those at which H was estimated.
    move: jax.Array  # The latest step.
    damping: jax.Array  # The share of Newton's step that it takes.
    steps: jax.Array  # How many it has taken.


def damped_newton(
    newton_step: Callable[[jax.Array], jax.Array],
    is_done: Callable[[Descent], jax.Array],
    first_move: jax.Array,
) -> Descent:
    """Takes the first move, and then steps until it `is_done`. `newton_step(shift)` is -H^-1 g."""

    def step(last: Descent) -> Descent:
        move = last.damping * newton_step(last.shift)
        # One that has left its model's domain turns back.
        move = jnp.where(jnp.all(jnp.isfinite(move)), move, -last.shift / 2)
        # Undoing much of the last move means a kink between the two, or too long a step.
        factor = jnp.where(move @ last.move < -_OVERSHOOT * last.move @ last.move, 0.5, 1.0)
        move *= factor
        return Descent(last.shift + move, move, last.damping * factor, last.steps + 1)

    def is_going(last: Descent) -> jax.Array:
        return jnp.all(jnp.isfinite(last.shift)) & ~is_done(last)

    start = Descent(first_move, first_move, jnp.ones((), first_move.dtype), jnp.int32(1))
    return control.while_loop(is_going, step, start)

"""What every descent shares: its loop, its record of losses, its stopping rule and its results.

A step function and a starting state go into `iterate`, and the last state comes out, with a `Log`
of the loss after each step. One log runs through all the descents of a fit.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from grr_jax._core.problem import Point
from grr_jax._support import control
from grr_jax._support.types import Count, Flag, Scalar

State = TypeVar("State")
HISTORY = 256  # The losses that a fit keeps.

# Gives the loss and sub-gradient at x, and the change in the loss from a reference point, if any.
Objective = Callable[[jax.Array, Point | None], Point]


class Log(NamedTuple):
    """The record of a fit's steps."""

    steps: jax.Array  # How many there have been.
    losses: jax.Array  # The loss after each. Once it is full, the last slot holds the latest.


class StoppingRule(NamedTuple):
    """When a descent may stop."""

    squared_gradient: Scalar  # A squared norm of the sub-gradient that is small enough.
    decrease: Scalar  # A further decrease in the loss that is not worth having.
    resolution: Callable[[jax.Array], jax.Array]  # Of x, the length of a step lost to rounding.
    allows: Callable[[jax.Array], Flag] = lambda _: True  # Whether x is in the region to search.

    def is_stationary(self, gradient: jax.Array) -> jax.Array:
        """Whether the sub-gradient is small enough."""
        return gradient @ gradient <= self.squared_gradient


class Minimised(NamedTuple):
    """Where a minimisation ended."""

    x: jax.Array
    converged: jax.Array  # Whether it met its stopping rule.
    log: Log


class Descended(NamedTuple):
    """As `Minimised`, with the loss and sub-gradient too, so that another method can go on."""

    point: Point
    converged: jax.Array
    log: Log


def new_log(dtype: DTypeLike, size: int = HISTORY) -> Log:
    """A log of no steps, with room for `size` losses."""
    return Log(jnp.int32(0), jnp.zeros(size, dtype))


def iterate(
    step: Callable[[State], tuple[State, jax.Array]],
    going: Callable[[State], Flag],
    state: State,
    log: Log,
    max_steps: Count,
) -> tuple[State, Log]:
    """Repeats `step`, which gives a new state and its loss, while `going`, up to `max_steps` times.

    Returns the last state, and the log with those steps added.
    """
    last_step = log.steps + max_steps

    def logged_step(carry: tuple[State, Log]) -> tuple[State, Log]:
        state, log = carry
        state, loss = step(state)
        slot = jnp.minimum(log.steps, len(log.losses) - 1)
        return state, Log(log.steps + 1, log.losses.at[slot].set(loss))

    def within_limit(carry: tuple[State, Log]) -> jax.Array:
        state, log = carry
        return going(state) & (log.steps < last_step)

    return control.while_loop(within_limit, logged_step, (state, log))

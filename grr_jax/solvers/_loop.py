"""The iteration loop that every solver shares."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from grr_jax._support import control

State = TypeVar("State")
HISTORY = 256


class Log(NamedTuple):
    """The number of steps so far, and the loss after each. The last slot holds the latest."""

    steps: jax.Array
    losses: jax.Array


def new_log(dtype: DTypeLike, size: int = HISTORY) -> Log:
    return Log(jnp.int32(0), jnp.zeros(size, dtype))


def iterate(
    step: Callable[[State], tuple[State, jax.Array]],
    going: Callable[[State], Any],
    state: State,
    log: Log,
    max_steps: Any,
) -> tuple[State, Log]:
    """Repeats `step`, which gives a new state and its loss, while `going` and at most max_steps."""
    end = log.steps + max_steps

    def body(carry: tuple[State, Log]) -> tuple[State, Log]:
        state, (steps, losses) = carry
        state, loss = step(state)
        return state, Log(steps + 1, losses.at[jnp.minimum(steps, len(losses) - 1)].set(loss))

    return control.while_loop(lambda c: going(c[0]) & (c[1].steps < end), body, (state, log))


def choose(condition: jax.Array, this: State, that: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)

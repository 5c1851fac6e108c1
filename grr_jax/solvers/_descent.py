"""Sub-gradient descent along a schedule: the paper's Algorithms 1 and 2."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._problem import Point
from grr_jax.solvers._loop import Log, choose, iterate

Objective = Callable[[jax.Array, Point | None], Point]


class Descent(NamedTuple):
    x: jax.Array
    gradient: jax.Array
    previous_gradient: jax.Array
    count: jax.Array
    best: Point


def descend(
    objective: Objective,
    start: Point,
    update: Callable[[jax.Array, jax.Array], jax.Array],
    log: Log,
    max_steps: Any,
    going: Callable[[Descent], Any] = lambda _: True,
) -> tuple[Descent, Log]:
    """Steps x <- x - update(count, sub-gradient), keeping the last iterate and the best."""

    def step(state: Descent) -> tuple[Descent, jax.Array]:
        point = objective(state.x - update(state.count, state.gradient), state.best)
        best = choose(point.change < 0, point, state.best)
        return Descent(point.x, point.gradient, state.gradient, state.count + 1, best), point.loss

    first = Descent(start.x, start.gradient, jnp.full_like(start.x, jnp.inf), jnp.int32(0), start)
    return iterate(step, going, first, log, max_steps)

"""Sub-gradient descent along a schedule: the paper's Algorithms 1 and 2."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.problem import Point
from grr_jax.solvers._loop import Log, choose, iterate

Objective = Callable[[jax.Array, Point | None], Point]
Rule = Callable[[jax.Array, jax.Array, Any], tuple[jax.Array, Any]]


class Descent(NamedTuple):
    x: jax.Array
    gradient: jax.Array
    steps: jax.Array
    rule_state: Any
    best: Point


def descend(
    objective: Objective,
    start: Point,
    rule: Rule,
    rule_state: Any,
    log: Log,
    max_steps: Any,
    going: Callable[[Descent], Any] = lambda _: True,
) -> tuple[Descent, Log]:
    """Adds rule(count, sub-gradient, state)'s move to x, keeping the last iterate and the best."""

    def step(state: Descent) -> tuple[Descent, jax.Array]:
        move, rule_state = rule(state.steps, state.gradient, state.rule_state)
        point = objective(state.x + move, state.best)
        best = choose(point.change < 0, point, state.best)
        return Descent(point.x, point.gradient, state.steps + 1, rule_state, best), point.loss

    first = Descent(start.x, start.gradient, jnp.int32(0), rule_state, start)
    return iterate(step, going, first, log, max_steps)


def bfgs_update(metric: jax.Array, s: jax.Array, y: jax.Array, least: float) -> jax.Array:
    """The inverse Hessian after a move s changed the gradient by y, if that is over `least` s."""
    sy, image = s @ y, metric @ y
    update = (1 + y @ image / sy) * jnp.outer(s, s) - jnp.outer(s, image) - jnp.outer(image, s)
    return jnp.where(sy > least * s @ s, metric + update / sy, metric)

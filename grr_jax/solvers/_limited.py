"""A stage of the default solver where there are too many parameters for a metric: absorbed effects.

It is L-BFGS, in rounds. Each begins from a metric of its own, in which a row counts less the
farther it lies from the line, as in reweighted least squares. Where the loss's kinks stall it, the
rounds go on with the residuals smoothed over a shrinking window, and their metric is then Newton's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.effects import conjugate_gradients, reciprocal
from grr_jax._linear.joint import Joint
from grr_jax._linear.problem import Problem
from grr_jax._support import control
from grr_jax._support.labels import Labels
from grr_jax.ranking._order_statistics import sample_quantile
from grr_jax.ranking._ranks import argsort, sort
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._loop import Log, iterate
from grr_jax.solvers._smoothing import search, smoothed

_MEMORY, _STEPS_A_ROUND, _STEPS_A_SOLVE = 6, 12, 15
_CLIPPED = 5  # Widths of y. Past that a response counts no more in the start.
# The sub-gradient that ends the search: in standard errors for the slopes, and in units of the
# noise for a typical effect, whose errors move the slopes by about that share of a standard error.
_SLOPES, _EFFECTS = 0.005, 0.002
_STALLED = 0.5  # A round that leaves this share of the squared sub-gradient.
_FIRST, _SHRINKAGE, _LAST = 0.05, 5, 3e-4  # Half-widths of the window, in widths of the residuals.
_RIDGE = 0.1  # How much of the first metric is added to Newton's, in which most rows count nothing.


def _centre_and_width(residuals: jax.Array, problem: Problem) -> tuple[jax.Array, jax.Array]:
    """The width is about tau. It is read far enough out to pass over the rows that a fit ties."""
    count = problem.response.count
    ordered = sort(residuals)
    low, centre, high = sample_quantile(ordered, count, jnp.array([0.1, 0.5, 0.9], ordered.dtype))
    return centre, jnp.maximum((high - low) / 3, 1e-9 * problem.response.scale)


def _medians(residuals: jax.Array, labels: Labels) -> jax.Array:
    used = ~jnp.isnan(residuals)
    order = argsort(residuals)
    order = order[argsort(jnp.where(used, labels.codes.astype(residuals.dtype), jnp.nan)[order])]
    sizes = labels.sums(used.astype(jnp.int32))
    first = jnp.cumsum(sizes) - sizes
    middle = residuals[order[first + (sizes - 1) // 2]] + residuals[order[first + sizes // 2]]
    return jnp.where(sizes > 0, middle / 2, 0)


def start(problem: Problem, theta: jax.Array | None) -> jax.Array:
    """Least squares on a clipped response. An effect far from its rows' median then moves to it."""
    joint: Any = problem.design
    design, factors, y = joint.slopes, joint.effects.factors, problem.response.values
    reach = _CLIPPED * _centre_and_width(y, problem)[1]
    clipped = jnp.nan_to_num(jnp.clip(y, -reach, reach))
    clipped -= joint.shares @ clipped / joint.count
    theta = design.correlate(joint.shares * clipped) if theta is None else theta
    effects = factors.fit(clipped[:, None], joint.shares, 1e-4)[:, 0]
    x = jnp.concatenate([theta, effects * reciprocal(joint.scales)])
    offset = len(theta)
    for labels, scales in zip(factors.labels, factors.parts(joint.scales), strict=True):
        centre, width = _centre_and_width(residuals := problem.residuals(x), problem)
        medians = _medians(residuals - centre, labels)
        moves = jnp.where(jnp.abs(medians) > width, medians, 0) * reciprocal(scales)
        x, offset = x.at[offset : offset + labels.size].add(moves), offset + labels.size
    return x


class _Descent(NamedTuple):
    x: jax.Array
    residuals: jax.Array
    gradient: jax.Array
    moves: jax.Array  # The latest is last.
    changes: jax.Array


def _direction(at: _Descent, solve: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Nocedal's two loops."""
    rho, q, shares = reciprocal(jnp.sum(at.moves * at.changes, axis=1)), at.gradient, []
    for k in reversed(range(_MEMORY)):
        shares.append(rho[k] * (at.moves[k] @ q))
        q -= shares[-1] * at.changes[k]
    q = solve(q)
    for k in range(_MEMORY):
        q += (shares.pop() - rho[k] * (at.changes[k] @ q)) * at.moves[k]
    return -q


class _Progress(NamedTuple):
    x: jax.Array
    window: jax.Array  # 0 until the plain loss stalls.
    done: jax.Array
    log: Log


def descend_jointly(
    problem: Problem, scoring: Scoring, x: jax.Array, slack: Any, allows: Any, log: Log, most: Any
) -> tuple[jax.Array, jax.Array, Log]:
    """Descends until the sub-gradient is within `slack` times its target, and says if it did."""
    design: Joint = problem.design  # type: ignore[assignment]
    n, end = design.count, log.steps + most

    def size(gradient: jax.Array) -> jax.Array:
        slopes, effects = design.split(gradient)
        squares = n * slopes @ slopes / _SLOPES**2 + effects @ effects / _EFFECTS**2
        return squares / slack**2

    def one_round(state: _Progress) -> _Progress:
        centre, width = _centre_and_width(residuals := problem.residuals(state.x), problem)
        half, smooth = state.window * width, state.window > 0
        distances = jnp.abs(jnp.nan_to_num(residuals - centre))
        plain = design.shares / jnp.maximum(distances, jnp.where(smooth, half, width))

        def newton() -> tuple[jax.Array, jax.Array]:
            found = smoothed(residuals, scoring, half)
            return found.scores, found.slopes + _RIDGE * plain

        scores, weights = control.cond(smooth, newton, lambda: (scoring(residuals), plain))
        inverse = reciprocal(design.diagonal(weights))

        def scores_at(e: jax.Array) -> jax.Array:
            return control.cond(
                smooth, lambda: smoothed(e, scoring, half).scores, lambda: scoring(e)
            )

        def product(v: jax.Array) -> jax.Array:
            moved = design.apply(v)
            return design.correlate(weights * (moved - weights @ moved / jnp.sum(weights)))

        def solve(right: jax.Array) -> jax.Array:
            def closely() -> jax.Array:
                enough = 1e-3 * (inverse @ right**2)[None]
                return conjugate_gradients(product, inverse, right, enough, _STEPS_A_SOLVE)[0]

            return control.cond(smooth, closely, lambda: inverse * right)

        def step(at: _Descent) -> tuple[_Descent, jax.Array]:
            move = design.apply(direction := _direction(at, solve))
            found = search(
                at.residuals, move, direction @ at.gradient, jnp.ones_like(n), scores_at, n
            )
            gradient, moved = -design.correlate(found.scores), found.length * direction
            residuals = at.residuals - found.length * move
            moves = jnp.vstack([at.moves[1:], moved])
            changes = jnp.vstack([at.changes[1:], gradient - at.gradient])
            loss = jnp.nansum(found.scores * residuals) / n
            return _Descent(at.x + moved, residuals, gradient, moves, changes), loss

        blank = jnp.zeros((_MEMORY, len(x)), x.dtype)
        first = _Descent(state.x, residuals, -design.correlate(scores), blank, blank)
        steps = jnp.minimum(_STEPS_A_ROUND, end - state.log.steps)
        last, log = iterate(step, lambda at: size(at.gradient) > 1, first, state.log, steps)

        found = size(last.gradient) <= 1
        stalled = ~smooth & (size(last.gradient) > _STALLED * size(first.gradient))
        finest = (state.window < _LAST * _SHRINKAGE) | (half < 1e3 * problem.response.resolution(x))
        window = jnp.where(found, state.window / _SHRINKAGE, state.window)
        window = jnp.where(stalled, _FIRST, window)
        return _Progress(last.x + 0 * size(last.gradient), window, found & finest, log)

    def going(state: _Progress) -> jax.Array:
        sound = jnp.all(jnp.isfinite(state.x)) & allows(state.x)
        return ~state.done & sound & (state.log.steps < end)

    state = control.while_loop(
        going, one_round, _Progress(x, jnp.zeros_like(n), jnp.bool(False), log)
    )
    return state.x, state.done, state.log

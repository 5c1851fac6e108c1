"""Whether a nonlinear model is at a minimum, judged by the loss and not by who got there.

A sub-gradient stays large at a kink, and is zero on a saddle. So the judge walks from the point:
down the sub-gradient in the metric of the curvature, and both ways along the direction that curves
down the most. It is a minimum if no such walk gains anything worth having.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._support import control
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._modes import Function, first_mode, forward
from grr_jax.solvers._nonlinear import RIDGE, Model, linearise

MOST_DENSE = 100  # Parameters. Past this the judge looks within a subspace of twice `_KRYLOV`.
_KRYLOV = 12
_STRIDES = 16  # Each 3 times the last, up to 3 times Newton's step or the parameters' own size.
_WORTHWHILE = 0.005  # Times tau p / n. It is the gain from a tenth of a standard error each.


def _by_symmetry(gradient: Function, x: jax.Array, direction: jax.Array) -> jax.Array:
    """A Hessian is its own transpose, so reverse mode gives its products too."""
    return jax.vjp(gradient, x)[1](direction)[0]


def bend_of(model: Model, scores: jax.Array, x: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The product of a vector with the Hessian of scores @ residuals, the model's own curvature."""
    gradient = jax.grad(lambda x: scores @ model.residuals(x))
    if (mode := first_mode(gradient, x, forward, _by_symmetry)) is None:
        return jnp.zeros_like  # A model may have no second derivative.
    return lambda direction: jnp.nan_to_num(mode(gradient, x, direction), posinf=0, neginf=0)


def _uneven(x: jax.Array) -> jax.Array:
    """A direction that favours no parameter, and is orthogonal to none."""
    return control.varying_like(jnp.sin(jnp.arange(1, len(x) + 1, dtype=x.dtype) ** 2), x)


def _subspace(model: Model, scores: jax.Array, x: jax.Array) -> jax.Array:
    """Where Gauss-Newton's steps lie, and the directions of most curvature."""
    pull_back, bend = jax.vjp(model.residuals, x)[1], bend_of(model, scores, x)

    def gauss_newton(v: jax.Array) -> jax.Array:
        return pull_back(model.mode(model.residuals, x, v))[0]

    def krylov(product: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
        def extend(k: Any, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            basis, v = state
            for _ in range(2):
                v -= (basis @ v) @ basis
                v = jnp.nan_to_num(v / jnp.linalg.norm(v), posinf=0, neginf=0)
            return basis.at[k].set(v), product(v)

        return control.fori_loop(_KRYLOV, extend, (jnp.zeros((_KRYLOV, len(x)), x.dtype), start))[0]

    return jnp.vstack([krylov(gauss_newton, pull_back(scores)[0]), krylov(bend, _uneven(x))]).T


def is_minimum(model: Model, scoring: Scoring, x: jax.Array) -> jax.Array:
    n, size = scoring.count.astype(x.dtype), jnp.maximum(jnp.max(jnp.abs(x)), 1)
    scores, parameters = scoring(model.ranked(model.residuals(x))) / n, len(x)
    extent = model.distance(scoring, x, x * (1 + 2**-10)) * 2**10
    if parameters > MOST_DENSE:
        basis = _subspace(model, scores, x)
        model, x = model.along(x, basis), jnp.zeros_like(basis[0])
    frame, huge = linearise(model, scoring, x), model.huge(x)
    here, whitener = model.evaluate(scoring, huge, x), frame.whitener(RIDGE)
    identity = control.varying_like(jnp.eye(len(x), dtype=x.dtype), x)
    hessian = jax.vmap(bend_of(model, scores, x))(identity)
    hessian += frame.columns.T @ frame.columns / (n * frame.step)
    down = size * jnp.linalg.eigh(jnp.nan_to_num(hessian))[1][:, 0]
    # On a flatter saddle, as at 0 in a product of three, only a blind step shows the way.
    blind = size * _uneven(x)
    newton = -frame.step * whitener @ (here.gradient @ whitener)
    lengths = 3.0 ** jnp.arange(2 - _STRIDES, 2, dtype=x.dtype)
    moves = jnp.stack([newton, down, -down, blind, -blind])[:, None] * lengths[None, :, None]
    changes = jax.lax.map(
        lambda move: model.evaluate(scoring, huge, x + move, here).change, moves.reshape(-1, len(x))
    ).reshape(-1, _STRIDES)

    # Without noise tau falls with the loss, so the predictions' own size sets a floor.
    floor = max(1e-6, 100 * float(jnp.finfo(x.dtype).eps)) * jnp.nan_to_num(extent, posinf=0)
    least = jnp.maximum(_WORTHWHILE * frame.step * jnp.minimum(parameters / n, 1), floor)
    before_a_rise = jnp.cumsum(~(changes <= least), axis=1, dtype=jnp.int32) == 0
    return ~jnp.any(before_a_rise & (changes < -least))

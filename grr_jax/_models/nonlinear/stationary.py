"""Whether a nonlinear model is at a minimum, judged by the loss and not by who got there.

A model, its scores and a point go in, and a boolean comes out. A sub-gradient stays large at a
kink, and is zero on a saddle, so it cannot decide. Instead the loss is evaluated along a few lines
from the point: Gauss-Newton's step, and both ways along the direction of least curvature of

    H = c_H J'J / n + sum of a(R_i) / n times the Hessian of r_i.

It is a minimum if along none of them does the loss fall, before it rises, by an amount that counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring
from grr_jax._models.nonlinear.gauss_newton import RIDGE, ResidualModel, tangent_model
from grr_jax._models.nonlinear.modes import Function, first_mode, forward
from grr_jax._support import control, linalg

MOST_DENSE = 100  # Parameters. Past this the lines are sought within two Krylov subspaces,
_KRYLOV = 12  # each of this many dimensions.
_LENGTHS = 16  # Along each line: each 3 times the last, up to 3 times the line's own step.
_WORTHWHILE = 0.005  # Times tau p / n. It is the gain from a tenth of a standard error each.
# Without noise tau falls with the loss. So a gain must also pass this share of the predictions'
# own size, or this many roundings of it if that is more.
_LEAST_SHARE = 1e-6
_ROUNDINGS = 100
_MOST_BEND = 0.1  # The share by which the Jacobian may change over those roundings.
_NUDGE = 2**-10  # That size is |J x|, from a finite difference over this share of x.


def _by_symmetry(gradient: Function, x: jax.Array, direction: jax.Array) -> jax.Array:
    """A `Mode` for a gradient. A Hessian is its own transpose, so reverse mode gives H v too."""
    _, vjp = jax.vjp(gradient, x)
    return vjp(direction)[0]


def hessian_product(model: ResidualModel, scores: jax.Array, x: jax.Array) -> Function:
    """Multiplies a vector by the Hessian of scores @ r(x), with the scores held fixed.

    That is the model's own curvature. It is taken as 0 where the model has no second derivative.
    """
    gradient = jax.grad(lambda x: scores @ model.residuals(x))
    mode = first_mode(gradient, x, forward, _by_symmetry)
    if mode is None:
        return jnp.zeros_like
    return lambda direction: jnp.nan_to_num(mode(gradient, x, direction), posinf=0, neginf=0)


def _irregular_direction(x: jax.Array) -> jax.Array:
    """A fixed direction that favours no parameter, and is orthogonal to none."""
    return control.varying_like(jnp.sin(jnp.arange(1, len(x) + 1, dtype=x.dtype) ** 2), x)


def _krylov_basis(product: Function, start: jax.Array) -> jax.Array:
    """Orthonormal rows that span v, A v, A^2 v, ..., for v = `start` and A v = `product(v)`."""

    def extend(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        basis, v = state
        for _ in range(2):  # Gram and Schmidt's step needs repeating, to clear its own rounding.
            v -= (basis @ v) @ basis
            v = jnp.nan_to_num(v / jnp.linalg.norm(v), posinf=0, neginf=0)
        return basis.at[k].set(v), product(v)

    blank = jnp.zeros((_KRYLOV, len(start)), start.dtype)
    basis, _ = control.fori_loop(_KRYLOV, extend, (blank, start))
    return basis


def _subspace(model: ResidualModel, scores: jax.Array, x: jax.Array) -> jax.Array:
    """A basis that about spans Gauss-Newton's step and the directions of most curvature."""
    _, vjp = jax.vjp(model.residuals, x)

    def gauss_newton_product(v: jax.Array) -> jax.Array:
        return vjp(model.mode(model.residuals, x, v))[0]

    (gradient,) = vjp(scores)
    for_step = _krylov_basis(gauss_newton_product, gradient)
    for_curvature = _krylov_basis(hessian_product(model, scores, x), _irregular_direction(x))
    return jnp.vstack([for_step, for_curvature]).T


class Footing(NamedTuple):
    """What the model's derivative shows at a point."""

    is_flat: jax.Array  # No parameter moves any prediction.
    is_blurred: jax.Array  # It changes over the roundings of x that `is_minimum` forgives.


def footing(model: ResidualModel, x: jax.Array) -> Footing:
    """A parameter is blurred if it is large beside the scale on which it acts, as a time is."""
    direction = jnp.sign(_irregular_direction(x))
    move = _ROUNDINGS * jnp.finfo(x.dtype).eps * x * direction
    points, along = jnp.stack([x, x, x + move]), jnp.stack([_irregular_direction(x), move, move])
    any_way, here, there = jax.lax.map(lambda at: model.mode(model.residuals, *at), (points, along))
    bends = jnp.sum(jnp.abs(there - here)) > _MOST_BEND * jnp.sum(jnp.abs(here))
    return Footing(jnp.all(any_way == 0), bends)


def is_minimum(model: ResidualModel, scoring: Scoring, x: jax.Array) -> jax.Array:
    """Whether no line from x leads to a loss that is lower by an amount that counts."""
    n, p = scoring.count.astype(x.dtype), len(x)
    scores = scoring(model.for_ranking(model.residuals(x))) / n
    parameters_size = jnp.maximum(jnp.max(jnp.abs(x)), 1)
    predictions_size = model.distance(scoring, x, x * (1 + _NUDGE)) / _NUDGE
    if p > MOST_DENSE:
        basis = _subspace(model, scores, x)
        model = model.along(x, basis)
        x = jnp.zeros_like(basis[0])
    tangent = tangent_model(model, scoring, x)
    outlier_size = model.outlier_size(x)
    here = model.evaluate(scoring, outlier_size, x)

    W = tangent.whitener(RIDGE)
    newton = -tangent.step * W @ (here.gradient @ W)
    identity = control.varying_like(jnp.eye(len(x), dtype=x.dtype), x)
    H = jax.vmap(hessian_product(model, scores, x))(identity)
    H += tangent.columns.T @ tangent.columns / (n * tangent.step)
    _, eigenvectors = linalg.eigh(jnp.nan_to_num(H))
    least_curved = parameters_size * eigenvectors[:, 0]
    # On a flatter saddle, as at 0 in a product of three, only an arbitrary step shows the way.
    arbitrary = parameters_size * _irregular_direction(x)
    lines = jnp.stack([newton, least_curved, -least_curved, arbitrary, -arbitrary])

    def change_after(move: jax.Array) -> jax.Array:
        return model.evaluate(scoring, outlier_size, x + move, here).change

    lengths = 3.0 ** jnp.arange(2 - _LENGTHS, 2, dtype=x.dtype)
    moves = lines[:, None] * lengths[None, :, None]
    changes = jax.lax.map(change_after, moves.reshape(-1, len(x))).reshape(len(lines), _LENGTHS)

    least_share = max(_LEAST_SHARE, _ROUNDINGS * float(jnp.finfo(x.dtype).eps))
    counts = jnp.maximum(
        _WORTHWHILE * tangent.step * jnp.minimum(p / n, 1),
        least_share * jnp.nan_to_num(predictions_size, posinf=0),
    )
    before_a_rise = jnp.cumsum(~(changes <= counts), axis=1, dtype=jnp.int32) == 0
    return ~jnp.any(before_a_rise & (changes < -counts))

"""Profiling out fixed effects, so that errors rest on the other slopes alone.

An effect that rests on a few rows is never known well, however many groups there are. But the loss
at the best effects is a sum over groups like any other. Its Hessian in the slopes is that of

    Z - D (D' S D)^-1 D' S Z,

for the effects' dummies D and the diagonal S of the slopes psi'(e_i) of the rows' scores. That is
the theorem of Frisch, Waugh and Lovell. In go Z and the residuals in units of tau, and out comes
that matrix, whether the effects are absorbed or are columns of X.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.bahadur import row_weights, score_slopes
from grr_jax._linear.effects import Factors
from grr_jax._linear.whitened import Whitened
from grr_jax._support import control
from grr_jax._support.blocks import LONG
from grr_jax._support.labels import Labels
from grr_jax._support.weights import times
from grr_jax.scores._scoring import Scoring

_WINDOW = 0.5  # Times tau n^(-1/5), the usual half-width for a density.
_LEAST_SLOPE = 0.02  # Times c_H. An effect whose rows are all far off still has a mean.
_TOLERANCE = 0.01  # Of absorbed effects. The Hessian's error is about its square.
_TURNS = (0.7548776662, 0.5698402910)  # Multiples of this pair spread evenly over a square.
_ROWS_PER_COLUMN = 200  # With more, in long data, the effects change no error by 1%.


class Profiled(NamedTuple):
    """Z with the effects taken out, and the number of slopes that it has left."""

    Z: Whitened
    n_slopes: jax.Array


def _within_group_directions(Z: Whitened, shares: jax.Array, groups: Labels) -> jax.Array:
    """A matrix whose range is spanned by the slopes that move one group's fitted values alone.

    A group's dummy is one, and so is that dummy times a column. They are found with no loop over
    the groups: only such a direction v stays within the span of Q = (1, Z) when each group's rows
    are scaled by a number of its own. With complex numbers r of size 1, and Q orthonormal, that is
    where |Q' r Q v| = |v|. So they are the eigenvectors of eigenvalue 1 of (Q' r Q)* (Q' r Q).
    """
    Q = times(jnp.sqrt(shares), jnp.pad(Z.rows(), ((0, 0), (1, 0)), constant_values=1))
    turns = jnp.outer(jnp.array(_TURNS, Z.dtype), groups.codes.astype(Z.dtype)) % 1
    angles = 2 * jnp.pi * jnp.concatenate([turns, turns + 0.25])  # Real and imaginary parts.
    products = jax.lax.map(lambda angle: times(jnp.cos(angle), Q).T @ Q, angles)
    values, vectors = jnp.linalg.eigh(jnp.sum(products @ products, axis=0) / len(_TURNS))
    directions = jnp.where(values[None] > 1 - jnp.finfo(Z.dtype).eps ** 0.5, vectors[1:], 0)
    return directions @ directions.T


def _slope_weights(Z: Whitened, residuals: jax.Array, scoring: Scoring) -> jax.Array:
    """The diagonal of S."""
    half_width = _WINDOW * scoring.count.astype(Z.dtype) ** -0.2
    least = _LEAST_SLOPE * row_weights(Z, scoring)
    return jnp.maximum(score_slopes(residuals, scoring, half_width), least)


def _recentred(Z: Whitened, scoring: Scoring, columns: jax.Array) -> Whitened:
    """Z with these columns, less their means."""
    means = row_weights(Z, scoring) @ columns / scoring.count.astype(Z.dtype)
    return Z.holding(jnp.where(Z.used[:, None], columns - means[None], 0))


def without_absorbed_effects(
    Z: Whitened, residuals: jax.Array, scoring: Scoring, factors: Factors
) -> Whitened:
    """Profiles out the effects of absorbed factors."""
    effects = factors.fit(Z.rows(), _slope_weights(Z, residuals, scoring), _TOLERANCE)
    return _recentred(Z, scoring, factors.less(Z.rows(), effects))


def without_group_dummies(
    Z: Whitened,
    residuals: jax.Array,
    scoring: Scoring,
    n_slopes: jax.Array,
    partitions: Sequence[Labels],
) -> Profiled:
    """Profiles out the columns of Z, or mixes of them, that belong to single groups."""
    n, p = Z.values.shape
    if not partitions or not p or (n > LONG and n >= _ROWS_PER_COLUMN * p):
        return Profiled(Z, n_slopes)
    Z = Z.holding(Z.rows())
    shares = row_weights(Z, scoring) / scoring.count.astype(Z.dtype)
    spans = [_within_group_directions(Z, shares, groups) for groups in partitions]
    values, vectors = jnp.linalg.eigh(sum(spans[1:], spans[0]))
    is_effect = values > jnp.finfo(values.dtype).eps ** 0.5

    def profiled() -> Profiled:
        weights = _slope_weights(Z, residuals, scoring)
        centred = Z.rows() - (weights @ Z.rows() / jnp.sum(weights))[None]
        effects = jnp.where(is_effect[None], vectors, 0)
        others = jnp.where(is_effect[None], 0, vectors)
        gram = times(weights, centred).T @ centred
        among_effects = effects.T @ gram @ effects + jnp.diag((~is_effect).astype(Z.dtype))
        explained = effects @ jnp.linalg.solve(among_effects, effects.T @ gram @ others)
        left = centred @ ((others - explained) @ others.T)
        return Profiled(_recentred(Z, scoring, left), n_slopes - jnp.sum(is_effect, dtype=Z.dtype))

    return control.cond(jnp.any(is_effect), profiled, lambda: Profiled(Z, n_slopes))

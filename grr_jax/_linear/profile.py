"""Taking the groups' own effects out of the rows, so that errors rest on the other slopes alone.

An effect that rests on a few rows is never known well, however many groups there are. But the loss
at the best effects is a sum over groups like any other, and its Hessian in the slopes is that of
the columns less their means within effects, each row weighted by the slope of its score. That holds
whether the effects are absorbed or are columns of X.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from grr_jax._linear.effects import Factors
from grr_jax._linear.rows import Rows
from grr_jax._support import control
from grr_jax._support.blocks import LONG
from grr_jax._support.labels import Labels
from grr_jax._support.weights import times

_WINDOW = 0.5  # Times tau n^(-1/5), the usual half-width for a density.
_LEAST_SLOPE = 0.02  # Times c_H. An effect whose rows are all far off still has a mean.
_TOLERANCE = 0.01  # The Hessian's error is about its square.
_TURNS = (0.7548776662, 0.5698402910)  # Multiples of this pair spread evenly over a square.
_ROWS_A_COLUMN = 200  # With more, in long data, the effects change no error by 1%.


def _own_directions(rows: Rows, groups: Labels) -> jax.Array:
    """The projection on the slopes that move the fitted values of one group alone, or of each.

    Only those stay within the columns' span when each group's rows are scaled by a number of its
    own. With complex numbers r of size 1, that is where |Z' r Z v| = |v|.
    """
    dtype = rows.dtype
    Z = times(
        jnp.sqrt(rows.weights / rows.n), jnp.pad(rows.Z(), ((0, 0), (1, 0)), constant_values=1)
    )
    turns = jnp.outer(jnp.array(_TURNS, dtype), groups.codes.astype(dtype)) % 1
    angles = 2 * jnp.pi * jnp.concatenate([turns, turns + 0.25])
    products = jax.lax.map(lambda angle: times(jnp.cos(angle), Z).T @ Z, angles)
    values, vectors = jnp.linalg.eigh(jnp.sum(products @ products, axis=0) / len(_TURNS))
    own = jnp.where(values[None] > 1 - jnp.finfo(dtype).eps ** 0.5, vectors[1:], 0)
    return own @ own.T


def _weights(rows: Rows) -> jax.Array:
    return jnp.maximum(rows.slopes(_WINDOW * rows.n**-0.2), _LEAST_SLOPE * rows.weights)


def _with_columns(rows: Rows, Z: jax.Array, rank: jax.Array) -> Rows:
    Z = jnp.where(rows.used[:, None], Z - (rows.weights @ Z / rows.n)[None], 0)
    return rows.formed(Z)._replace(rank=rank)


def _beyond_own(rows: Rows, groups: Sequence[Labels]) -> Rows:
    values, vectors = jnp.linalg.eigh(sum(_own_directions(rows, labels) for labels in groups))
    own = values > jnp.finfo(values.dtype).eps ** 0.5

    def beyond() -> Rows:
        weights = _weights(rows)
        Z = rows.Z() - (weights @ rows.Z() / jnp.sum(weights))[None]
        basis, others = (jnp.where(marks[None], vectors, 0) for marks in (own, ~own))
        gram = times(weights, Z).T @ Z
        among = basis.T @ gram @ basis + jnp.diag((~own).astype(Z.dtype))
        left = (others - basis @ jnp.linalg.solve(among, basis.T @ gram @ others)) @ others.T
        return _with_columns(rows, Z @ left, rows.rank - jnp.sum(own, dtype=Z.dtype))

    return control.cond(jnp.any(own), beyond, lambda: rows)


def profiled(rows: Rows, factors: Factors | None, groups: Sequence[Labels]) -> Rows:
    """The residuals must be in units of tau."""
    if factors is not None:
        effects = factors.fit(rows.Z(), _weights(rows), _TOLERANCE)
        return _with_columns(rows, rows.Z() - factors.apply(effects), rows.rank)
    n, p = rows.values.shape
    matters = groups and p and (n <= LONG or n < _ROWS_A_COLUMN * p)
    return _beyond_own(rows.formed(), groups[:2]) if matters else rows

"""The proximal map of a convex rank loss, on which the solvers for a penalty rest.

Values v and increasing scores go in. The map gives the r that minimises

    L(r) + mean of (r - v)^2 / 2.

r keeps the order of v, so L is linear there, and r is the isotonic regression of v_i - a(R_i). Out
comes psi = v - r, which is a sub-gradient of L at r: each row's score, shared out within ties.
"""

import dataclasses

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring
from grr_jax._support.types import Scalar
from grr_jax.ranking._portable import Cells
from grr_jax.ranking._ranks import argsort, invert
from grr_jax.scores._isotonic import isotonic


def bounded(values: jax.Array, middle: jax.Array, unit: Scalar) -> jax.Array:
    """The values about `middle`, with gross outliers drawn in, so that sums keep their digits."""
    reach = unit * jnp.finfo(values.dtype).eps ** (-1 / 3)
    return jnp.clip(values - middle, -reach, reach)


def as_difference(scoring: Scoring) -> tuple[Scoring, Scoring]:
    """Two increasing scores whose difference is this one. The second is 0 if this one increases."""
    table, rises, knots = scoring.cells
    in_use = jnp.arange(len(table), dtype=jnp.int32) < scoring.count
    falls = jnp.where(in_use, jnp.cumsum(jnp.maximum(-jnp.diff(table, prepend=table[0]), 0)), 0)
    falls = jnp.where(in_use, falls - jnp.sum(falls) / scoring.count.astype(table.dtype), 0)
    return (
        dataclasses.replace(scoring, cells=Cells(table + falls, jnp.maximum(rises, 0), knots)),
        dataclasses.replace(scoring, cells=Cells(falls, jnp.maximum(-rises, 0), knots)),
    )


def unweighted(scores: jax.Array, scoring: Scoring) -> jax.Array:
    """The rows' scores without the factor of their weights."""
    weights = scoring.weights
    return scores if weights is None else scores / jnp.where(weights > 0, weights, 1)


def proximal_scores(v: jax.Array, scoring: Scoring) -> jax.Array:
    """psi, without the factor of the rows' weights. In masked rows v is NaN, and psi is 0."""
    order = argsort(v)
    ordered, scores = v[order], unweighted(scoring(v), scoring)[order]
    used = ~jnp.isnan(ordered)
    weights = None if scoring.weights is None else jnp.where(used, scoring.weights[order], 1)
    moved = bounded(ordered - scores, ordered[scoring.count // 2], 1)
    psi = jnp.where(used, scores + (moved - isotonic(moved, used, weights)), 0)
    return psi[invert(order)]

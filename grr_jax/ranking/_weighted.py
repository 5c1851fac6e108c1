"""Scores under weights, in JAX alone. All on 1-D arrays.

The weights sum to the number of rows, and a row gets the integral of the score over its own
stretch of the cumulative weight. Equal weights then give each row one cell, and so a(R_i).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._support.axes import ByRank
from grr_jax.ranking import _portable

_BLOCK = 256


class Cells(NamedTuple):
    """A score between the ranks. Cell k spans [k, k + 1] of the cumulative weight.

    Attributes:
        means: The score's mean over each cell, which is a(k + 1).
        rises: How much it rises within the cell.
        knots: The part of the cell at which it jumps by that much; -1 where it rises evenly.
    """

    means: ByRank
    rises: ByRank
    knots: ByRank

    def at(self, cell: jax.Array, part: jax.Array) -> jax.Array:
        knot = self.knots[cell]
        risen = jnp.where(knot < 0, part - 0.5, jnp.where(part < knot, knot - 1, knot))
        return self.means[cell] + self.rises[cell] * risen

    def within(self, cell: jax.Array, part: jax.Array) -> jax.Array:
        """The integral over the first `part` of each cell."""
        knot = self.knots[cell]
        at_jump = jnp.where(part < knot, part * (1 - knot), knot * (1 - part))
        sag = jnp.where(knot < 0, part * (1 - part) / 2, at_jump)
        return self.means[cell] * part - self.rises[cell] * sag


def _sums_before(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sums of the first 0, ..., n terms, as a coarse and a fine part.

    Neighbours nearly always share the coarse part, so their difference keeps its digits in float32.
    """
    n = len(terms)
    blocks = jnp.pad(terms, (1, -(n + 1) % _BLOCK)).reshape(-1, _BLOCK)
    fine = jnp.cumsum(blocks, axis=1)
    coarse = jnp.pad(jnp.cumsum(fine[:-1, -1]), (1, 0))
    return jnp.repeat(coarse, _BLOCK)[: n + 1], fine.ravel()[: n + 1]


def along(lengths: jax.Array, cells: Cells, count: Any) -> tuple[jax.Array, jax.Array]:
    """The score's integrals over consecutive stretches of these lengths, and its values between."""
    coarse, fine = _sums_before(lengths)
    whole = jnp.floor(coarse)
    fine += coarse - whole
    cell = jnp.clip(whole.astype(jnp.int32) + fine.astype(jnp.int32), 0, count - 1)
    part = fine - (cell - whole.astype(jnp.int32)).astype(fine.dtype)
    coarse, fine = _sums_before(cells.means)
    integrals = jnp.diff(coarse[cell]) + jnp.diff(fine[cell]) + jnp.diff(cells.within(cell, part))
    return integrals, cells.at(cell, part)


def _shared_by_weight(integrals: jax.Array, weights: jax.Array, run: jax.Array) -> jax.Array:
    terms = jnp.stack([integrals, weights], axis=1)
    integral, total = jax.ops.segment_sum(terms, run, len(run), indices_are_sorted=True)[run].T
    return integral * (weights / jnp.where(total > 0, total, 1))


def scores_in_order(
    values: jax.Array, order: jax.Array, weights: jax.Array, cells: Cells
) -> jax.Array:
    """`scores` for values whose order is known. Unlike that, it has derivatives."""
    weights, run = weights[order], _portable.runs_of_ties(values, order)
    integrals = along(weights, cells, len(weights))[0]
    return _portable.unsort(_shared_by_weight(integrals, weights, run), order)


def scores(values: jax.Array, weights: jax.Array, cells: Cells) -> jax.Array:
    """Ties share their integral by weight. A tie of rows that have none needs no sharing."""
    changes, order = _portable.changes_and_order(values)
    weights = weights[order]
    integrals = _portable.only_if(
        jnp.any(~changes & (weights[1:] + weights[:-1] != 0)),
        lambda own: _shared_by_weight(own, weights, _portable.run_numbers(changes)),
        jnp.where(weights == 0, 0, along(weights, cells, len(weights))[0]),
    )
    return _portable.unsort(integrals, order)

"""The GRR loss, its Clarke sub-gradient, and the intercept that it leaves free.

For residuals r_i of rank R_i and a score a, the loss and its sub-gradient are

    L = mean of a(R_i) r_i,        dL / dr_i = a(R_i) / n.

The second follows from the first by the product rule, given `_clarke_jvp`: a(R_i) stays fixed as
the residuals move. Tied rows share their mean score. Under weights, a row gets the integral of the
score over its stretch of the cumulative weight. `scores/_score.py` explains a score's cells,
and `ranking` does the sorting.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from grr_jax._support.arrays import float_dtype, nan_unless, normalised, rows_kept
from grr_jax._support.derivatives import partial_jvp
from grr_jax._support.types import AnyArray, ByRow, Count, PyTree, pytree, with_rows
from grr_jax._support.unstable import is_symbolic_zero, zero_tangent
from grr_jax.ranking._portable import Cells, along
from grr_jax.ranking._ranks import (
    differentiable_scores,
    masked,
    rank_scores,
    sort_weighted,
    weighted_quantile,
    weighted_scores,
)
from grr_jax.ranking._windows import Windows
from grr_jax.scores._score import NO_JUMP, Score


@jax.custom_jvp
def scores_of(residuals: jax.Array, cells: Cells, weights: jax.Array | None) -> jax.Array:
    """a(R_i) for each residual, from the score's `cells`. Every loss and solver ranks here."""
    if weights is None:
        return rank_scores(residuals, cells.means)
    return weighted_scores(residuals, weights, cells)


def _clarke_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    """The derivative of a(R_i): 0 in the residuals, and exact in the score and the weights.

    Ranks are constant between ties. At a tie the loss has a kink, and many sub-gradients. Tied rows
    share their mean score, and holding that fixed picks the one that ignores the order of the rows.
    """
    (residuals, cells, weights), (_, d_cells, d_weights) = primals, tangents
    if all(map(is_symbolic_zero, jax.tree.leaves((d_cells, d_weights)))):
        scores = scores_of(residuals, cells, weights)
        return scores, zero_tangent(scores)
    scores_under = functools.partial(differentiable_scores, residuals)
    return partial_jvp(scores_under, (cells, weights), (d_cells, d_weights))


scores_of.defjvp(_clarke_jvp, symbolic_zeros=True)


@pytree
class Scoring:
    """A score at the ranks of one sample. Residuals are NaN in masked rows, whose score is 0.

    Attributes:
        cells: The score at and between the ranks. It is zero past `count`.
        count: The number of unmasked rows.
        weights: None, or weights that sum to `count`. A row's score includes its weight.
    """

    cells: Cells
    count: jax.Array
    weights: ByRow | None = None

    @property
    def table(self) -> jax.Array:
        """a(1), ..., a(count), and then zeros."""
        return self.cells.means

    @property
    def increases(self) -> jax.Array:
        """Whether the score never falls by more than its rounding, so that the loss is convex."""
        table = self.table
        falls = table[:-1] - table[1:] > jnp.finfo(table.dtype).eps ** 0.5
        return ~jnp.any(falls & (jnp.arange(1, len(table), dtype=jnp.int32) < self.count))

    def __call__(self, residuals: jax.Array) -> jax.Array:
        """a(R_i) for each row, in the rows' order."""
        return scores_of(residuals, self.cells, self.weights)

    def weighted(self, weights: jax.Array) -> Self:
        """The same score under other weights, of any scale."""
        count = jnp.asarray(self.count, weights.dtype)
        return dataclasses.replace(self, weights=weights * (count / jnp.sum(weights)))

    def twice(self) -> Self:
        """The scoring of two copies of the rows, stacked: ranks 2i - 1 and 2i both get a(i)."""
        table = jnp.repeat(self.table, 2)
        cells = Cells(table, jnp.zeros_like(table), jnp.full_like(table, NO_JUMP))
        doubled = with_rows(self, lambda values: jnp.tile(values, 2))
        return replace(doubled, cells=cells, count=2 * self.count)

    def smoothed(self, windows: Windows) -> tuple[jax.Array, jax.Array]:
        """Each row's mean score over its window, and that mean's slope; in the windows' order."""
        weights = windows.weights(self.weights)
        density = windows.density(weights)
        integrals, phi = along(density * windows.lengths, self.cells, self.count)
        divisor = jnp.where(density > 0, density, 1)  # Dividing by 0 would spoil a derivative.
        mean, slope = windows.mean_and_slope(phi, jnp.where(density > 0, integrals / divisor, 0))
        return weights * mean, weights * slope


def scoring_of(
    score: Score, count: Count, like: jax.Array, weights: jax.Array | None = None
) -> Scoring:
    """The scoring of `count` rows, in vectors of the length and dtype of `like`."""
    cells = score._cells(count, len(like), like.dtype)
    return Scoring(cells, jnp.asarray(count, jnp.int32), weights)


class LossInputs(NamedTuple):
    """One sample of residuals, with what goes by row beside them."""

    residuals: AnyArray
    multipliers: AnyArray | None = None
    where: AnyArray | None = None
    weights: AnyArray | None = None


def loss_of(
    score: Score, sample: LossInputs, scoring: Callable[..., Scoring] = scoring_of
) -> jax.Array:
    """L, the mean of multiplier_i a(R_i) r_i."""
    dtype = float_dtype(sample.residuals, sample.multipliers)
    where = rows_kept(sample.where, sample.weights)
    residuals = jnp.asarray(sample.residuals, dtype)
    weights = normalised(sample.weights, where, dtype)
    ranked, count = masked(residuals, where)
    terms = scoring(score, count, ranked, weights)(ranked)
    # Each factor is masked before the product, so that a masked NaN reaches no gradient.
    for factor in (sample.multipliers, residuals):
        if factor is not None:
            factor = factor.astype(dtype)
            terms *= factor if where is None else jnp.where(where, factor, 0)
    loss = jnp.sum(terms) / jnp.asarray(count, dtype)
    # The ranks of a vector with a NaN mean nothing, so its gradient is NaN too.
    usable = ~jnp.isnan(loss if weights is None else loss + weights[0])
    return loss * nan_unless(usable, 1.0)


def intercept_of(score: Score, sample: LossInputs) -> jax.Array:
    """The residuals' median, or the quantile of a quantile's score."""
    dtype = float_dtype(sample.residuals)
    where = rows_kept(sample.where, sample.weights)
    ranked, count = masked(jnp.asarray(sample.residuals, dtype), where)
    ordered, weights = sort_weighted(ranked, normalised(sample.weights, where, dtype))
    value = weighted_quantile(ordered, weights, count, score._quantile)
    return jnp.where(jnp.isnan(ordered[count - 1]), jnp.nan, value)

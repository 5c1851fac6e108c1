"""The GRR loss, its Clarke sub-gradient, and the intercept that it leaves free.

For residuals r_i of rank R_i and a score a, the loss and its sub-gradient are

    L = mean of a(R_i) r_i,        dL / dr_i = a(R_i) / n.

The second follows from the first by the product rule, given `_clarke_jvp`: a(R_i) stays fixed as
the residuals move.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._support.checks import mask_array, real_array
from grr_jax._support.derivatives import partial_jvp
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.nans import nan_unless
from grr_jax._support.padding import pad, padded_rows
from grr_jax._support.runtime import float_dtype, on_first_cpu, program, to_host
from grr_jax._support.types import PyTree
from grr_jax._support.unstable import is_symbolic_zero, zero_tangent
from grr_jax._support.weights import check_weights, in_range_of, normalised, rows_kept, weight_array
from grr_jax.ranking._order_statistics import masked, weighted_quantile
from grr_jax.ranking._ranks import (
    differentiable_scores,
    rank_scores,
    sort_weighted,
    weighted_scores,
)
from grr_jax.ranking._weighted import Cells
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score
from grr_jax.scores._tabulated import tabulated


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


def _row_loss(
    score: Score, residuals: jax.Array, multipliers: Any, where: Any, weights: Any
) -> jax.Array:
    dtype, where = float_dtype(residuals, multipliers), rows_kept(where, weights)
    residuals, weights = residuals.astype(dtype), normalised(weights, where, dtype)
    ranked, count = masked(residuals, where)
    terms = scores_of(ranked, score._cells(count, len(ranked), dtype), weights)
    # Each factor is masked before the product, so that a masked NaN reaches no gradient.
    for factor in (multipliers, residuals):
        if factor is not None:
            factor = factor.astype(dtype)
            terms *= factor if where is None else jnp.where(where, factor, 0)
    loss = jnp.sum(terms) / jnp.asarray(count, dtype)
    # The ranks of a row with a NaN mean nothing, so its gradient is NaN too.
    usable = ~jnp.isnan(loss if weights is None else loss + weights[0])
    return loss * nan_unless(usable, 1.0)


def _row_intercept(score: Score, residuals: jax.Array, where: Any, weights: Any) -> jax.Array:
    dtype, where = float_dtype(residuals), rows_kept(where, weights)
    ranked, count = masked(residuals.astype(dtype), where)
    ordered, weights = sort_weighted(ranked, normalised(weights, where, dtype))
    value = weighted_quantile(ordered, weights, count, score._level)
    return jnp.where(jnp.isnan(ordered[count - 1]), jnp.nan, value)


def _over_rows(row_function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Compiles a function of one row for arrays with batch axes, which broadcast."""

    def batched(score: Score, *arrays: Any) -> jax.Array:
        shape = jnp.broadcast_shapes(*(x.shape for x in arrays if x is not None))
        function = row_function
        for _ in shape[:-1]:
            function = jax.vmap(function, (None, *[0] * len(arrays)))
        return function(score, *jax.tree.map(lambda x: jnp.broadcast_to(x, shape), arrays))

    compiled = program(batched)

    def run(score: Score, *arrays: Any) -> jax.Array:
        *others, where, weights = arrays
        n = others[0].shape[-1]
        one_row = all(x is None or x.shape == (n,) for x in arrays)
        if not one_row or not on_first_cpu(score, arrays) or (size := padded_rows(n)) is None:
            return compiled(score, *arrays)
        # One row is padded, as a fit's data is, so that a new length or score compiles nothing.
        *others, where, weights = to_host(arrays)
        dtype, where = float_dtype(*others), np.ones(n, bool) if where is None else where
        table = tabulated(score, int(np.sum(rows_kept(where, weights))), size, dtype)
        return compiled(
            table, *(x if x is None else pad(x, size) for x in (*others, where, weights))
        )

    return run


_loss, _intercept = _over_rows(_row_loss), _over_rows(_row_intercept)


def _checked_rows(residuals: ArrayLike, **others: Any) -> list[Any]:
    rows = real_array("residuals", residuals)
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "iu":
        rows = rows.astype(np.float64)  # With x64 off, JAX would wrap large integers around.
    if rows.ndim == 0 or rows.shape[-1] == 0:
        raise ValueError(f"residuals need a non-empty last axis to rank, but have {rows.shape}.")
    if rows.shape[-1] == 1 and rows.size > 1:
        message = f"residuals of shape {rows.shape} are each ranked alone. Drop the last axis."
        warn(message, UserWarning)
    arrays, readers = [rows], {"where": mask_array, "weights": weight_array}
    for name, value in others.items():
        if value is not None:
            value = readers[name](value) if name in readers else real_array(name, value)
            pairs = zip(value.shape[::-1], rows.shape[::-1], strict=False)
            if any(a != b and 1 not in (a, b) for a, b in pairs):
                raise ValueError(f"{name} has shape {value.shape}, but residuals {rows.shape}.")
        arrays.append(value)
    *arrays, where, weights = arrays
    if weights is not None:
        if weights.shape[-1:] != rows.shape[-1:]:
            raise ValueError(f"weights has shape {weights.shape}, but residuals {rows.shape}.")
        check_weights(weights, where)
    return [*arrays, where, in_range_of(weights, float_dtype(rows))]


@own_transfers
def grr_loss(
    residuals: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    multipliers: ArrayLike | None = None,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> jax.Array:
    """The mean of multipliers * a(rank) * residual over the last axis.

    Its derivative is the Clarke sub-gradient in which ties share their mean score. The loss
    ignores a constant shift, so it cannot train a model's output bias: add `grr.intercept` of the
    residuals to the predictions afterwards.

    Args:
        residuals: Target minus prediction, of shape `(..., n)`.
        score: A score, or the name of one.
        multipliers: A factor for each term, as in the bootstrap. The ranks stay unweighted.
        where: A boolean mask of the entries to rank and average. The others may hold NaN.
        weights: Sampling weights, of any scale. Each entry then gets the integral of the score
            over its stretch of the cumulative weight. 0 masks an entry. Gradients reach them.

    Returns:
        The loss, of shape `(...)`, in float32 or float64. It is NaN if a kept residual is.

    Example:
        >>> print(grr.grr_loss(jnp.array([4.0, 0.0, 1.0, 3.0]), "sign"))
        1.5

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 2.
    """
    rows = _checked_rows(residuals, multipliers=multipliers, where=where, weights=weights)
    return _loss(as_score(score), *rows)


@own_transfers
def intercept(
    residuals: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> jax.Array:
    """The constant to add to the predictions of a model trained with `grr_loss`.

    Args:
        residuals: Target minus prediction, of shape `(..., n)`.
        score: The score that the model was trained with.
        where: A boolean mask of the entries to use.
        weights: Sampling weights, of any scale.

    Returns:
        The median residual, or the tau-quantile for `scores.quantile(tau)`, of shape `(...)`.

    Example:
        >>> print(grr.intercept(jnp.array([4.0, 0.0, 1.0, 3.0])))
        2.0
    """
    return _intercept(as_score(score), *_checked_rows(residuals, where=where, weights=weights))

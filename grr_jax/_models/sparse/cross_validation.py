"""Choosing the l1 penalty that predicts best, by cross-validation.

A problem, a score and the largest penalty worth trying go in. The rows are dealt at random into
five folds. Down a path of penalties, the five fits that each leave one fold out run side by side
under `vmap`, each from where it ended at the last penalty. Out comes the penalty whose held-out
residuals have the least loss. That is a rank loss too, so an outlier does not decide it.
Only a convex loss is least at the best predictions, so Wilcoxon's score stands in for any that does
not increase.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring, scoring_of
from grr_jax._models.sparse.primal_dual import PrimalDual, design_norm, roughly_penalised
from grr_jax._models.sparse.working_set import WideProblem
from grr_jax._support import control, randomness
from grr_jax._support.arrays import nan_unless, normalised, spoiled_by
from grr_jax._support.control import choose
from grr_jax.ranking._order_statistics import spread, weighted_quantile
from grr_jax.ranking._ranks import argsort, invert, sort, sort_weighted
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._score import Score

FOLDS = 5
_RATIO = 0.75  # From one penalty to the next.
_MOST_PENALTIES = 17  # They span a factor of 100.
_PATIENCE = 4  # The path ends this many penalties past the best.
_GROSS = 100  # Times y's spread. A larger residual would hide the others' share in the loss.


class _Path(NamedTuple):
    """The path of penalties, part of the way."""

    number: jax.Array  # Of the next penalty.
    fits: PrimalDual  # Each fold's, at the last one.
    spread: jax.Array  # Of their held-out residuals.
    best: jax.Array  # The number of the penalty of least loss so far.
    least_loss: jax.Array


def _folds(key: jax.Array, y: jax.Array) -> jax.Array:
    """Which rows each fold holds out, of shape (FOLDS, n). y is NaN in masked rows."""
    places = invert(argsort(spoiled_by(randomness.uniform(key, y.shape).astype(y.dtype), y)))
    numbers = jnp.arange(FOLDS, dtype=places.dtype)
    return (places[None] % FOLDS == numbers[:, None]) & ~jnp.isnan(y)[None]


def cross_validated_penalty(
    key: jax.Array, problem: WideProblem, score: Score, target: Scoring, largest: jax.Array
) -> jax.Array:
    """`target` is the scoring of all the rows. The path starts at the penalty `largest`."""
    y = problem.response.values
    held_out = _folds(key, y)

    def convex_scoring(count: jax.Array, weights: jax.Array | None) -> Scoring:
        own, surrogate = (scoring_of(s, count, y, weights) for s in (score, wilcoxon()))
        return choose(target.increases, own, surrogate)

    def without(fold: jax.Array) -> tuple[WideProblem, Scoring]:
        """The problem of the other folds' rows, and their scoring."""
        kept = ~fold & ~jnp.isnan(y)
        count = jnp.sum(kept, dtype=jnp.int32)
        response = replace(problem.response, values=nan_unless(kept, y), count=count)
        weights = normalised(target.weights, kept, y.dtype)
        design = replace(problem.design, used=kept, count=count.astype(y.dtype), weights=weights)
        return WideProblem(design, response), convex_scoring(count, weights)

    def penalty_at(number: jax.Array) -> jax.Array:
        return largest * _RATIO ** number.astype(y.dtype)

    norms = jax.vmap(lambda fold: design_norm(without(fold)[0].design))(held_out)
    judge = convex_scoring(target.count, target.weights)

    def advance(path: _Path) -> _Path:
        # A penalty is in proportion to the sub-gradient's noise, which is larger with fewer rows.
        penalty = penalty_at(path.number) * (FOLDS / (FOLDS - 1)) ** 0.5

        def of_fold(
            fold: jax.Array, norm: jax.Array, fit: PrimalDual
        ) -> tuple[PrimalDual, jax.Array]:
            """The fit to the other folds, and its residuals in this one."""
            others, scoring = without(fold)
            fit = roughly_penalised(others, scoring, penalty, fit, norm, path.spread)
            ordered, weights = sort_weighted(others.residuals(fit.theta), scoring.weights)
            height = weighted_quantile(ordered, weights, scoring.count, score._quantile)
            return fit, jnp.where(fold, problem.residuals(fit.theta) - height, 0)

        fits, residuals = jax.vmap(of_fold)(held_out, norms, path.fits)
        reach = _GROSS * problem.response.scale
        pooled = spoiled_by(jnp.clip(jnp.sum(residuals, axis=0), -reach, reach), y)
        loss = jnp.nansum(judge(pooled) * pooled)
        best, least_loss = choose(
            loss < path.least_loss, (path.number, loss), (path.best, path.least_loss)
        )
        return _Path(path.number + 1, fits, spread(sort(pooled), target.count), best, least_loss)

    def going(path: _Path) -> jax.Array:
        return (path.number < _MOST_PENALTIES) & (path.number <= path.best + _PATIENCE)

    thetas = jnp.zeros((FOLDS, len(problem.design.deviation)), y.dtype)
    first = _Path(
        number=jnp.int32(0),
        fits=PrimalDual(thetas, jnp.zeros(held_out.shape, y.dtype)),
        spread=problem.response.scale,
        best=jnp.int32(0),
        least_loss=jnp.full_like(largest, jnp.inf),
    )
    return penalty_at(control.while_loop(going, advance, first).best)

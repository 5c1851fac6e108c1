"""Choosing the l1 penalty that predicts best, by cross-validation.

A problem, a score and the largest penalty worth trying go in. The rows are dealt at random into
five folds. Down a path of penalties, the five fits that each leave one fold out run side by side
under `vmap`, each from where it ended at the last penalty. Out comes the penalty whose held-out
residuals have the least loss. That is a rank loss too, so an outlier does not decide it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._support import control, randomness
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax._support.weights import normalised
from grr_jax.ranking._order_statistics import weighted_quantile
from grr_jax.ranking._ranks import argsort, invert, sort_weighted
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of
from grr_jax.solvers._loop import choose, new_log
from grr_jax.solvers._penalised import WideProblem, solve_penalised

FOLDS = 5
_RATIO = 0.75  # From one penalty to the next.
_MOST_PENALTIES = 16  # They span a factor of 100.
_PATIENCE = 3  # The path ends this many penalties past the best, since dense fits cost the most.
_TOLERANCE = 1e-6  # Of a fold's loss, as a share of tau. The folds' own noise is far larger.
_GROSS = 100  # Times y's spread. A larger residual would hide the others' share in the loss.


class _Path(NamedTuple):
    """The path of penalties, part of the way."""

    number: jax.Array  # Of the next penalty.
    thetas: jax.Array  # Each fold's coefficients at the last one.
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
    # Only a convex loss is least at the best predictions.
    judge = choose(
        target.increases, target, scoring_of(wilcoxon(), target.count, y, target.weights)
    )

    def fit_without(
        fold: jax.Array, theta: jax.Array, penalty: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The fit to the other folds, and its residuals in this one."""
        kept = ~fold & ~jnp.isnan(y)
        count = jnp.sum(kept, dtype=jnp.int32)
        response = dataclasses.replace(problem.response, values=nan_unless(kept, y), count=count)
        others = dataclasses.replace(problem, response=response)
        weights = normalised(target.weights, kept, y.dtype)
        scoring = scoring_of(score, count, y, weights)
        # A penalty is in proportion to the sub-gradient's noise, which is larger with fewer rows.
        penalties = jnp.full_like(theta, penalty * (FOLDS / (FOLDS - 1)) ** 0.5)
        theta = solve_penalised(
            others, scoring, penalties, theta, new_log(y.dtype, 1), _TOLERANCE
        ).x
        ordered, ordered_weights = sort_weighted(others.residuals(theta), weights)
        level = weighted_quantile(ordered, ordered_weights, count, score._level)
        return theta, jnp.where(fold, problem.residuals(theta) - level, 0)

    def penalty_at(number: jax.Array) -> jax.Array:
        return largest * _RATIO ** number.astype(y.dtype)

    def advance(path: _Path) -> _Path:
        fits = jax.vmap(fit_without, (0, 0, None))
        thetas, residuals = fits(held_out, path.thetas, penalty_at(path.number))
        reach = _GROSS * problem.response.scale
        pooled = spoiled_by(jnp.clip(jnp.sum(residuals, axis=0), -reach, reach), y)
        loss = jnp.nansum(judge(pooled) * pooled)
        best, least_loss = choose(
            loss < path.least_loss, (path.number, loss), (path.best, path.least_loss)
        )
        return _Path(path.number + 1, thetas, best, least_loss)

    def going(path: _Path) -> jax.Array:
        return (path.number < _MOST_PENALTIES) & (path.number <= path.best + _PATIENCE)

    thetas = jnp.zeros((FOLDS, len(problem.deviation)), y.dtype)
    first = _Path(jnp.int32(0), thetas, jnp.int32(0), jnp.full_like(largest, jnp.inf))
    return penalty_at(control.while_loop(going, advance, first).best)

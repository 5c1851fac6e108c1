"""Choosing the l1 penalty that predicts best, by cross-validation.

A problem, a score and the largest penalty worth trying go in. The rows are dealt at random into
five folds, and those of one group, or else with the same X, stay together.

Down a path of penalties, the five fits that each leave one fold out run side by side
under `vmap`, each from where it ended at the last penalty. Out comes the penalty whose held-out
residuals have the least loss. That is a rank loss too, so an outlier does not decide it.
Only a convex loss is least at the best predictions, so Wilcoxon's score stands in for any that does
not increase.

The fits are rough ones, by the method of Chambolle and Pock (2011). For the standardised columns Z,
each step is

    psi   <- the proximal scores of psi + (y - Z (2 theta - the last theta)) / t,
    theta <- theta + s Z' psi / n, soft-thresholded by s times the penalty.

It converges if s |Z|^2 / n is at most t. A step costs the same however many slopes are not 0, so
several fits run well side by side. `working_set.py` is exact, but slow where those are many.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring, scoring_of
from grr_jax._models.proximal import proximal_scores
from grr_jax._models.sparse.working_set import ScaledColumns, WideProblem
from grr_jax._support import control, randomness
from grr_jax._support.arrays import nan_unless, normalised, spoiled_by, times
from grr_jax._support.control import choose
from grr_jax.ranking._ranks import argsort, invert, sort, sort_weighted, spread, weighted_quantile
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._score import Score

_POWER_STEPS, _POWER_MARGIN = 20, 1.1  # The power method approaches |Z| from below.
_BALANCE = 0.5  # sqrt(s t), as a share of the noise's spread.
# It stops when no slope's sub-gradient is off by this share of the penalty, nor psi by as much.
_ROUGHLY = 0.01
_MOST_STEPS = 1000

FOLDS = 5
_RATIO = 0.75  # From one penalty to the next.
_MOST_PENALTIES = 17  # They span a factor of 100.
_PATIENCE = 4  # The path ends this many penalties past the best.
_GROSS = 100  # Times y's spread. A larger residual would hide the others' share in the loss.


class PrimalDual(NamedTuple):
    """A fit, part of the way. Another penalty's fit may start from it."""

    theta: jax.Array
    psi: jax.Array


class _PrimalDualProgress(NamedTuple):
    at: PrimalDual
    last_theta: jax.Array
    error: jax.Array  # The larger of the two that the last step showed, as a share of the penalty.
    steps: jax.Array


def design_norm(Z: ScaledColumns) -> jax.Array:
    """|Z| / sqrt(n), for the rows in use under their weights."""

    def product(_: jax.Array, v: jax.Array) -> jax.Array:
        return Z.correlate(Z.row_weights * Z.apply(v / jnp.linalg.norm(v)))

    start = jnp.sin(jnp.arange(1, len(Z.deviation) + 1, dtype=Z.dtype) ** 2)
    return _POWER_MARGIN * jnp.linalg.norm(control.fori_loop(_POWER_STEPS, product, start)) ** 0.5


def roughly_penalised(
    problem: WideProblem,
    scoring: Scoring,
    penalty: jax.Array,
    start: PrimalDual,
    norm: jax.Array,
    spread: jax.Array,
) -> PrimalDual:
    """Steps from `start`. `norm` is the `design_norm`, and `spread` about that of the noise."""
    t, s = _BALANCE * spread * norm, _BALANCE * spread / norm

    def step(state: _PrimalDualProgress) -> _PrimalDualProgress:
        theta, psi = state.at
        new_psi = proximal_scores(
            psi + problem.residuals(2 * theta - state.last_theta) / t, scoring
        )
        moved = theta + s * problem.design.correlate(times(scoring.weights, new_psi))
        new_theta = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - s * penalty, 0)
        in_psi = jnp.sqrt(
            jnp.sum(times(scoring.weights, (new_psi - psi) ** 2)) / problem.design.count
        )
        error = jnp.maximum(jnp.max(jnp.abs(new_theta - theta)) / s, in_psi) / penalty
        return _PrimalDualProgress(PrimalDual(new_theta, new_psi), theta, error, state.steps + 1)

    def going(state: _PrimalDualProgress) -> jax.Array:
        return (state.error > _ROUGHLY) & (state.steps < _MOST_STEPS)

    first = _PrimalDualProgress(start, start.theta, jnp.full_like(t, jnp.inf), jnp.int32(0))
    return control.while_loop(going, step, first).at


class _Path(NamedTuple):
    """The path of penalties, part of the way."""

    number: jax.Array  # Of the next penalty.
    fits: PrimalDual  # Each fold's, at the last one.
    spread: jax.Array  # Of their held-out residuals.
    best: jax.Array  # The number of the penalty of least loss so far.
    least_loss: jax.Array


def equal_rows(Z: ScaledColumns) -> jax.Array:
    """A code that rows share if they have the same X. Each column splits the rows further."""
    X, n = Z.columns.values, len(Z.used)

    def split(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        codes, j = state
        order = argsort(X[:, j])
        order = order[argsort(codes[order])]
        is_new = (jnp.diff(codes[order]) != 0) | (jnp.diff(X[:, j][order]) != 0)
        return jnp.cumsum(jnp.append(False, is_new), dtype=Z.dtype)[invert(order)], j + 1

    def going(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        codes, j = state
        return (j < X.shape[1]) & (jnp.max(codes, where=Z.used, initial=0) < Z.count - 1)

    codes, _ = control.while_loop(going, split, ((~Z.used).astype(Z.dtype), jnp.int32(0)))
    # So few distinct rows are the cells of a design, and cannot fill the folds.
    is_enough = jnp.max(codes, where=Z.used, initial=0) >= FOLDS - 1
    return jnp.where(is_enough, codes.astype(jnp.int32), jnp.arange(n, dtype=jnp.int32))


def _folds(key: jax.Array, used: jax.Array, leaders: jax.Array) -> jax.Array:
    """Which rows each fold holds out, of shape (FOLDS, n). Each row goes with its leader."""
    leads = used & (leaders == jnp.arange(len(used), dtype=leaders.dtype))
    places = invert(argsort(nan_unless(leads, randomness.uniform(key, used.shape))))[leaders]
    numbers = jnp.arange(FOLDS, dtype=places.dtype)
    return (places[None] % FOLDS == numbers[:, None]) & used[None]


def cross_validated_penalty(
    key: jax.Array,
    problem: WideProblem,
    score: Score,
    target: Scoring,
    largest: jax.Array,
    leaders: jax.Array,
) -> jax.Array:
    """`target` is the scoring of all the rows. The path starts at the penalty `largest`."""
    y = problem.response.values
    held_out = _folds(key, problem.design.used, leaders)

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

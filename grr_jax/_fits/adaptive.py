"""Fitting with a score learned from the data, by cross-fitting."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._fits.data import take_data
from grr_jax._fits.fit import conclude, fit
from grr_jax._fits.result import Fit
from grr_jax._linear.problem import Problem, linear_problem
from grr_jax._support.checks import is_traced, random_key, whole_number
from grr_jax._support.runtime import program
from grr_jax.ranking._ranks import argsort, sort
from grr_jax.scores import _blend as learning
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._default import as_solver
from grr_jax.solvers._solver import Solver


def _draw_folds(key: jax.Array, problem: Problem, order: jax.Array, n_folds: int) -> jax.Array:
    """A random fold for each row, listed in `order`, that is the same for equivalent data.

    The rows draw lots by their distance from the centre of X, which no shuffle or change of units
    alters. It is rounded to float32 so that equal distances tie, and `order` settles those.
    """
    design, used = problem.design, jnp.arange(len(order)) < problem.response.count
    squares = (design.columns.values - design.mean[None]) ** 2 / jnp.diag(design.covariance)[None]
    distance = jnp.where(used, jnp.sum(squares, axis=1)[order], jnp.inf).astype(jnp.float32)
    lots = argsort(jnp.where(used, jax.random.uniform(key, used.shape, jnp.float32), 2))
    return jnp.zeros_like(lots).at[argsort(distance)].set(lots % n_folds, unique_indices=True)


def _ranks_by_fold(fold: jax.Array, count: Any, n_folds: int, size: int) -> jax.Array:
    """For each fold, the ranks below `count` that are in it: in order, and padded with n."""
    n = len(fold)
    ranks = jnp.arange(n, dtype=jnp.int32)
    used = ranks < count
    member = (fold[None] == jnp.arange(n_folds, dtype=jnp.int32)[:, None]) & used[None]
    slot = jnp.cumsum(member, axis=1, dtype=jnp.int32)[fold, ranks] - 1
    empty = jnp.full((n_folds, size), n, jnp.int32)
    return empty.at[fold, jnp.where(used, slot, size)].set(ranks, mode="drop")


def _cross_fit(
    key: jax.Array, problem: Problem, pilot: jax.Array, n_folds: int, monotone: bool
) -> tuple[Scoring, tuple[Score, jax.Array]]:
    """Each fold's scores, learned on the other folds; the one learned on all, and if it was."""
    residuals, count = problem.residuals(pilot), problem.response.count
    n, order, needed = len(residuals), argsort(residuals), learning.MIN_ROWS + len(pilot)
    learned = jnp.asarray(count >= needed)
    grid = learning.lay_out(residuals[order], count, sort(problem.response.values))

    # With nothing to learn the first fold takes every row, so it needs room for them.
    size = max(-(-n // n_folds), needed + 1)
    fold = jnp.where(learned, _draw_folds(key, problem, order, n_folds), 0)
    ranks = _ranks_by_fold(fold, count, n_folds, size)
    counts = jnp.sum(ranks < n, axis=1, dtype=jnp.int32)
    places = grid.places[jnp.minimum(ranks, n - 1)]
    own = jax.vmap(learning.histogram)(places, ranks < n)
    training = jnp.sum(own, axis=0, keepdims=True) - jnp.pad(own, ((0, 1), (0, 0)))
    blends = jax.vmap(learning.learn, (0, None))(training, grid.bandwidths)
    places = jnp.vstack([places, learning.pooled_places(grid, count, size)])
    smooth = learned & ~grid.discrete
    tabulate = functools.partial(learning.tabulate, learned=smooth, monotone=monotone)
    tables = jax.vmap(tabulate)(blends, places, jnp.append(counts, jnp.int32(size)))

    rows = order.at[ranks].get(mode="fill", fill_value=n)
    # Masked rows point at a slot that is empty, and so scores 0, whenever there are any.
    slots = jnp.full(n, jnp.argmin(counts) * size + size - 1, jnp.int32)
    slots = slots.at[rows.ravel()].set(jnp.arange(rows.size, dtype=jnp.int32), mode="drop")
    echo = jnp.where(smooth, blends.kernel_share[:-1], 0)
    return Scoring(tables[:-1], counts, rows, slots, echo), (Values(tables[-1], "Learned"), smooth)


@functools.partial(program, static=("n_folds", "monotone"))
def _fit_adaptive(
    X: Any,
    y: jax.Array,
    where: Any,
    key: jax.Array,
    solver: Solver,
    *,
    n_folds: int,
    monotone: bool,
) -> Fit:
    problem = linear_problem(X, y, where)
    learn = functools.partial(_cross_fit, key, problem, n_folds=n_folds, monotone=monotone)
    outcome, (folds, (score, learned)) = solver._solve_from_pilot(problem, learn)
    return dataclasses.replace(conclude(problem, score, outcome, where, folds), learned=learned)


def fit_adaptive(
    key: jax.Array,
    X: ArrayLike,
    y: ArrayLike,
    *,
    n_folds: int = 3,
    monotone: bool = False,
    where: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Fit:
    """Fits a linear model with the optimal score for its noise, learned from the data.

    A Wilcoxon fit gives residuals. They are split into folds, and the refit ranks each fold under
    the score learned on the others. With fewer than p + 100 rows, or a heavily tied response, the
    score stays Wilcoxon's: `Fit.learned` is False, and outside `jit` a warning says so.

    Args:
        key: A JAX random key, for the folds.
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response, of shape `(n,)`.
        n_folds: The number of folds.
        monotone: Whether to use the best increasing score, whose loss is convex.
        where: A boolean mask of the rows to use. The others may hold NaN.
        solver: One of `grr.solvers`. Its first stage is the pilot fit.

    Returns:
        A `Fit`, whose `score` is the one learned on all folds together.

    Example:
        >>> x = jnp.linspace(0, 1, 2000)
        >>> y = 3 * x + jax.random.cauchy(jax.random.key(0), (2000,))
        >>> bool(grr.fit_adaptive(jax.random.key(1), x, y).tau < grr.fit(x, y).tau)
        True

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 5.1, ORR(est).
    """
    key, n_folds = random_key(key), whole_number("n_folds", n_folds, 2)
    if n_folds > learning.MIN_ROWS // 5:
        raise ValueError(f"n_folds must be at most {learning.MIN_ROWS // 5}, but is {n_folds}.")
    data, solver = take_data(X, y, where, others=key), as_solver(solver)
    result = None
    if len(data.y) >= learning.MIN_ROWS + data.X.shape[1]:
        result = data.run(_fit_adaptive, key, solver, n_folds=n_folds, monotone=bool(monotone))
        result = data.vetted(result, wilcoxon())
    # With nothing learned, Wilcoxon's own fit has the better standard errors.
    if result is None or not (is_traced(result) or result.learned):
        result = fit(X, y, solver=solver, where=where)
    result = dataclasses.replace(result, _adaptive=True)
    if not is_traced(result) and not result.learned:
        warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result

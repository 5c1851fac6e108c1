"""Fitting with a score learned from the data."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.linear import fitted
from grr_jax._fits.shared.conclusion import conclude
from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.derivative import differentiable
from grr_jax._fits.shared.learning import learn_score
from grr_jax._fits.shared.result import Fit, announced
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._support.checks import is_traced, whole_number
from grr_jax._support.guest import own_transfers
from grr_jax._support.randomness import random_key
from grr_jax._support.runtime import program
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.solvers._default import as_solver
from grr_jax.solvers._solver import Solver, surrogate


@functools.partial(program, static=("monotone",))
def _fit_adaptive(data: Observed, solver: Solver, *, monotone: bool) -> Fit:
    problem = linear_problem(held := jax.lax.stop_gradient(data))
    learn = functools.partial(learn_score, monotone=monotone)
    outcome, (scoring, learned, findings) = solver._solve_from_pilot(problem, learn)
    learned &= ~(outcome.strayed & outcome.converged)  # Then the solver fell back.
    table = jnp.where(learned, scoring.table, surrogate(problem).table)
    score = Values(table, "Learned", jnp.asarray(problem.response.count, jnp.int32))
    fit = conclude(held, problem, score, outcome, ~learned, findings.unless_unused(learned))
    return differentiable(dataclasses.replace(fit, learned=learned, _adaptive=True), problem, data)


def is_adaptive(score: Score | str) -> bool:
    return isinstance(score, str) and score == "adaptive"


def fitted_or_adapted(data: Data, score: Score | str, monotone: bool = False) -> Fit:
    """`fit` or `fit_adaptive`, with no warning."""
    if is_adaptive(score):
        return _adapted(data, as_solver(None), monotone)
    return fitted(data, as_score(score, also="adaptive"))


def _adapted(data: Data, solver: Solver, monotone: bool) -> Fit:
    result = data.fit(_fit_adaptive, solver, monotone=monotone)
    if not is_traced(result) and not np.asarray(result.learned):
        result = dataclasses.replace(result, score=wilcoxon())
    return data.vetted(result, wilcoxon())


@own_transfers
def fit_adaptive(
    key: jax.Array,
    X: ArrayLike,
    y: ArrayLike,
    *,
    n_folds: int = 3,
    monotone: bool = False,
    where: ArrayLike | None = None,
    solver: Solver | None = None,
    weights: ArrayLike | None = None,
    absorb: Any = None,
) -> Fit:
    """Fits a linear model with the optimal score for its noise, learned from the data.

    A Wilcoxon fit gives residuals, and the score is learned from them with each row held out in
    turn. Where they depend on X it is held back toward Wilcoxon's, and `Fit.message` says so. With
    fewer than p + 100 rows, or a heavily tied response, the score stays Wilcoxon's: `Fit.learned`
    is False, and outside `jit` a warning says so.

    Its derivatives are those of `fit`, with the learned score held fixed.

    Args:
        key: A JAX random key. It has no effect, since the fit draws nothing.
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response, of shape `(n,)`.
        n_folds: It has no effect: each row is a fold of its own.
        monotone: Whether to use the best increasing score, whose loss is convex.
        where: A boolean mask of the rows to use. The others may hold NaN.
        solver: One of `grr.solvers`. Its first stage is the pilot fit.
        weights: Sampling weights, of any scale. 0 masks a row. The fit's errors are then robust.
        absorb: Labels of shape `(n,)` or `(n, k)`, of any type; under `jit`, numbers. Each level
            gets an effect, with no dummy formed. Levels of one row are left out, and the errors are
            clustered on the first factor. The fit then has no derivatives.

    Returns:
        A `Fit`, whose `score` is the learned one.

    Example:
        >>> x = jnp.linspace(0, 1, 2000)
        >>> y = 3 * x + jax.random.cauchy(jax.random.key(0), (2000,))
        >>> bool(grr.fit_adaptive(jax.random.key(1), x, y).tau < grr.fit(x, y).tau)
        True

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 5.1, ORR(est).
    """
    random_key(key), whole_number("n_folds", n_folds, 2)
    data = take_data(X, y, where, weights, absorb=absorb, others=key)
    return announced(_adapted(data, as_solver(solver), bool(monotone)))

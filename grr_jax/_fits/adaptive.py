"""`fit_adaptive`: a linear model with a score learned from the data.

It is `fit` with one step more. Between the two stages, `learn_score` estimates the optimal score
phi = -J' of the paper's Proposition 3 from stage one's residuals, and stage two descends that.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.linear import fitted
from grr_jax._fits.ridge.fit import checked_ridge, ridge_data, ridge_fit
from grr_jax._fits.shared.conclusion import conclude
from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.derivative import differentiable
from grr_jax._fits.shared.diagnosis import vetted
from grr_jax._fits.shared.learning import learn_score
from grr_jax._fits.shared.ordering import in_own_order
from grr_jax._fits.shared.result import Fit, announced
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._support.checks import is_traced, whole_number
from grr_jax._support.guest import own_transfers
from grr_jax._support.randomness import random_key
from grr_jax._support.runtime import program
from grr_jax._support.types import Unchecked
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.solvers._default import as_solver
from grr_jax.solvers._solver import Solver, surrogate


@functools.partial(program, static=("monotone",))
def _fit_adaptive(data: Observed, solver: Solver, *, monotone: bool) -> Fit:
    constants = jax.lax.stop_gradient(data)
    problem = linear_problem(constants)
    learn = functools.partial(learn_score, monotone=monotone)
    outcome, found = solver._solve_from_pilot(problem, learn)
    fell_back = (
        outcome.strayed & outcome.converged
    )  # To Wilcoxon's score, as the learned one strayed.
    learned = found.learned & ~fell_back
    table = jnp.where(learned, found.scoring.table, surrogate(problem).table)
    score = Values(table, "Learned", jnp.asarray(problem.response.count, jnp.int32))
    learning = found.findings.unless_unused(learned)
    fit = conclude(constants, problem, score, outcome, is_wilcoxon=~learned, learning=learning)
    return differentiable(fit, problem, data)


def is_adaptive(score: Score | str) -> bool:
    """Whether this asks for a learned score."""
    return isinstance(score, str) and score == "adaptive"


def fitted_or_adapted(data: Data, score: Score | str, monotone: bool = False) -> Fit:
    """`fit` or `fit_adaptive`, with no warning."""
    if is_adaptive(score):
        return _adapted(data, as_solver(None), monotone)
    return fitted(data, as_score(score, also="adaptive"))


def _adapted(data: Data, solver: Solver, monotone: bool) -> Fit:
    """`fit_adaptive`, with no warning. Where nothing was learned, the score is `wilcoxon()`."""
    result = in_own_order(data, lambda rows: rows.run(_fit_adaptive, solver, monotone=monotone))
    if not is_traced(result) and not np.asarray(result.learned):
        result = dataclasses.replace(result, score=wilcoxon())
    return vetted(data, result, wilcoxon())


@own_transfers
def fit_adaptive(
    key: jax.Array | None,
    X: ArrayLike,
    y: ArrayLike,
    *,
    n_folds: int = 3,
    monotone: bool = False,
    where: ArrayLike | None = None,
    solver: Solver | None = None,
    weights: ArrayLike | None = None,
    absorb: Unchecked = None,
    ridge: ArrayLike = 0.0,
) -> Fit:
    """Fits a linear model with the optimal score for its noise, learned from the data.

    A Wilcoxon fit gives residuals, and the score is learned from them with each row held out in
    turn. Where they depend on X it is held back toward Wilcoxon's, and `Fit.message` says so. With
    fewer than p + 100 rows, or a heavily tied response, the score stays Wilcoxon's: `Fit.learned`
    is False, and outside `jit` a warning says so.

    Its derivatives are those of `fit`, with the learned score held fixed.

    Args:
        key: A JAX random key, or None. It has no effect, since the fit draws nothing.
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
        ridge: As for `fit`. The noise is then tested for dependence on the fitted values alone.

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
    if key is not None:
        random_key(key)
    whole_number("n_folds", n_folds, 2)
    penalty = checked_ridge(ridge)
    if penalty is not None:
        data = ridge_data(X, y, where, weights, absorb, others=(key, penalty))
        return announced(ridge_fit(data, penalty, None, as_solver(solver), None, bool(monotone)))
    data = take_data(X, y, where, weights, absorb=absorb, others=key)
    return announced(_adapted(data, as_solver(solver), bool(monotone)))

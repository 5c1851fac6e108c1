"""`fit`: a linear model with a given score.

X, y and a score go in. Out come the slopes that minimise the mean of a(R_i) (y_i - x_i'coef), and
their errors. `fit_program` is the whole computation, and the rest takes the arguments in.
"""

import jax
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.ridge.fit import checked_ridge, ridge_data, ridge_fit
from grr_jax._fits.shared.conclusion import conclude
from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.derivative import differentiable, fixed
from grr_jax._fits.shared.diagnosis import vetted
from grr_jax._fits.shared.result import Fit, announced
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._support.checks import is_traced, real_array
from grr_jax._support.guest import own_transfers
from grr_jax._support.runtime import program
from grr_jax._support.types import AnyArray, Scalar, Unchecked
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score
from grr_jax.solvers._default import as_solver
from grr_jax.solvers._solver import Solver


@program
def fit_program(
    data: Observed, score: Score, solver: Solver, init: jax.Array | None, slack: Scalar
) -> Fit:
    """Whitens, solves, finds the errors, and attaches the derivative.

    The solver may stop within `slack` times tau of the least loss, if that is looser than its own
    tolerance.
    """
    constants, score = jax.lax.stop_gradient(data), fixed(score)
    if init is not None:
        init = jax.lax.stop_gradient(init).astype(data.y.dtype)
    problem = linear_problem(constants)
    outcome = solver._loosened(slack)._solve(problem, problem.scoring(score), init)
    result = conclude(constants, problem, score, outcome, score._is_wilcoxon)
    return differentiable(result, problem, data)


def fitted(
    data: Data, score: Score, solver: Solver | None = None, init: AnyArray | None = None
) -> Fit:
    """`fit`, with no warning."""
    init = None if init is None else data.by_column(init)
    return vetted(data, data.run(fit_program, score, as_solver(solver), init, 0.0), score)


def _checked_init(init: ArrayLike | None, p: int) -> AnyArray | None:
    if init is None:
        return None
    start = real_array("init", init)
    if start.shape != (p,):
        raise ValueError(f"init must hold the {p} slope(s), but has shape {start.shape}.")
    if not is_traced(start) and not np.isfinite(start).all():
        raise ValueError("There is NaN or infinity in init.")
    return start


@own_transfers
def fit(
    X: ArrayLike,
    y: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    solver: Solver | None = None,
    init: ArrayLike | None = None,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    absorb: Unchecked = None,
    ridge: ArrayLike = 0.0,
) -> Fit:
    """Fits y = intercept + X @ coef + noise by minimising `grr_loss`.

    Stage one descends the convex Wilcoxon loss and stage two the score's own. For a score that is
    not increasing, the answer is the stationary point near stage one's.

    `coef`, `intercept` and `loss` have smoothed first derivatives in X, y and the weights. The
    standard errors count as constants.

    Args:
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response, of shape `(n,)`.
        score: A score, or the name of one.
        solver: One of `grr.solvers`. The default needs no tuning.
        init: The slopes to start from.
        where: A boolean mask of the rows to use. The others may hold NaN.
        weights: Sampling weights, of any scale. 0 masks a row. The fit's errors are then robust.
        absorb: Labels of shape `(n,)` or `(n, k)`, of any type; under `jit`, numbers. Each level
            gets an effect, with no dummy formed. Levels of one row are left out, and the errors are
            clustered on the first factor. The fit then has no derivatives.
        ridge: It adds ridge / 2 * |coef|^2 to the loss, in X's own units. Columns may then be
            constant, collinear or more than the rows, and the standard errors are NaN. It may be
            traced, and the fit has a derivative in it.

    Returns:
        A `Fit`. Under `jit` or `vmap`, unusable data gives NaN and `converged=False`. Outside
        them, a fit that has not converged warns.

    Raises:
        ValueError: For unusable data, naming the cause and the column.

    Example:
        >>> result = grr.fit([1, 2, 3, 4, 5, 6], [3, 5, 7, 9, 11, 1000], "sign")
        >>> print(result.coef.round(6), result.intercept.round(6))
        [2.] 1.0

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 3.
    """
    score, solver = as_score(score), as_solver(solver)
    penalty = checked_ridge(ridge)
    if penalty is not None:
        data = ridge_data(X, y, where, weights, absorb, others=(score, init, penalty))
        start = _checked_init(init, data.X.shape[1])
        return announced(ridge_fit(data, penalty, score, solver, start))
    data = take_data(X, y, where, weights, absorb=absorb, others=(score, init))
    return announced(fitted(data, score, solver, _checked_init(init, data.X.shape[1])))

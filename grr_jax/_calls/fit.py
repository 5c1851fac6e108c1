"""`fit` and `fit_adaptive`: taking in their arguments, and choosing the program to run."""

from dataclasses import replace

import jax
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.data import Data, data_program, take_data
from grr_jax._calls.diagnosis import vetted
from grr_jax._calls.fit_result import Fit, announced, as_fit
from grr_jax._core.estimate import Estimate
from grr_jax._core.fit import adaptive_fit, linear_fit
from grr_jax._models.ridge.fit import ridge_fit
from grr_jax._support.arrays import to_host
from grr_jax._support.checks import in_range, is_traced, real_array, whole_number
from grr_jax._support.guest import own_transfers
from grr_jax._support.randomness import random_key
from grr_jax._support.types import AnyArray, Scalar, Unchecked, as_argument
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score
from grr_jax.solvers._default import Default, as_solver
from grr_jax.solvers._solver import Solver

fit_program = data_program(linear_fit)
_adaptive_program = data_program(adaptive_fit, static=("monotone",))
_ridge_program = data_program(ridge_fit, static=("monotone",))


def is_adaptive(score: Score | str) -> bool:
    """Whether this asks for a learned score."""
    return isinstance(score, str) and score == "adaptive"


def score_or_none(score: Score | str) -> Score | None:
    """The score that a caller names, or None for one that is to be learned."""
    return None if is_adaptive(score) else as_score(score, also="adaptive")


def checked_ridge(ridge: ArrayLike) -> Scalar | None:
    """The ridge, or None if it is known to be 0. Under `jit`, a bad one becomes NaN."""
    value = real_array("ridge", ridge)
    if value.ndim != 0:
        raise ValueError("ridge must be one number. Use jax.vmap for a path of them.")
    checked = in_range("ridge", value, 0, float("inf"), with_low=True)
    return checked if is_traced(checked) or checked > 0 else None


def _check_ridge_options(data: Data, solver: Solver) -> None:
    if data.absorb is not None:
        raise ValueError("ridge cannot be used with absorb. Pass the factor's dummies as columns.")
    if data.X.shape[1] == 0:
        raise ValueError("X has no columns for the ridge to shrink.")
    if not isinstance(solver, Default):
        raise ValueError("ridge needs the default solver: the paper's algorithms have no penalty.")


def _learned_in_own_order(data: Data, solver: Solver, monotone: bool) -> Estimate:
    """The adaptive fit, with the rows sorted for it and the levels numbered as they then come.

    With absorbed effects the solver stops near the minimum, at a point that depends on how its sums
    were rounded. A fixed score's errors hardly notice, but a learned score may be sharp enough.
    What goes by row in the result is in the caller's order. Under `jit` nothing is sorted.
    """
    if data.absorb is None or not data.at_once:
        return data.run(_adaptive_program, solver, monotone=monotone)
    X, y, codes = to_host((data.X, data.y, data.absorb))
    where = np.ones(len(y), bool) if data.where is None else np.asarray(data.where)
    weights = None if data.weights is None else np.asarray(data.weights)
    with np.errstate(all="ignore"):
        mix = np.einsum("ij,j->i", X, np.sqrt(np.arange(2, X.shape[1] + 2)))
    order = np.lexsort([*codes.T, *([] if weights is None else [weights]), mix, y, ~where])

    def renumbered(column: np.ndarray) -> np.ndarray:
        first_rows = np.unique(column, return_index=True)[1]
        return np.argsort(np.argsort(first_rows)).astype(np.int32)[column]

    fit = replace(
        data,
        X=X[order],
        y=y[order],
        where=None if data.where is None else where[order],
        weights=None if weights is None else weights[order],
        absorb=np.column_stack([renumbered(column) for column in codes[order].T]),
    ).run(_adaptive_program, solver, monotone=monotone)
    assert fit.absorbed is not None and fit.effects is not None
    absorbed = replace(fit.absorbed, codes=as_argument(np.asarray(codes)))
    return replace(fit, effects=fit.effects[np.argsort(order)], absorbed=absorbed)


def estimated(
    data: Data,
    score: Score | str,
    solver: Solver | None = None,
    init: AnyArray | None = None,
    *,
    ridge: Scalar | None = None,
    monotone: bool = False,
) -> Estimate:
    """The linear fit of any data, with no warning. The score may be "adaptive"."""
    given, solver = score_or_none(score), as_solver(solver)
    init = None if init is None else data.by_column(init)
    if ridge is not None:
        _check_ridge_options(data, solver)
        found = data.run(_ridge_program, ridge, given, solver, init, monotone=monotone)
        return vetted(data, found, given, full_rank=False, varying=False)
    if given is None:
        return vetted(data, _learned_in_own_order(data, solver, monotone), None)
    return vetted(data, data.run(fit_program, given, solver, init), given)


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
    score, penalty = as_score(score), checked_ridge(ridge)
    others = score, init, penalty
    data = take_data(X, y, where, weights, absorb=absorb, others=others, wide=penalty is not None)
    found = estimated(data, score, solver, _checked_init(init, data.X.shape[1]), ridge=penalty)
    return announced(as_fit(found, data, ridge=penalty), data)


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
    others = key, penalty
    data = take_data(X, y, where, weights, absorb=absorb, others=others, wide=penalty is not None)
    found = estimated(data, "adaptive", solver, ridge=penalty, monotone=bool(monotone))
    return announced(as_fit(found, data, ridge=penalty), data)

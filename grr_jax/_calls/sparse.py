"""`fit_sparse`: taking in its arguments."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._calls.data import Data, check_aligned, data_program, take_data
from grr_jax._calls.diagnosis import vetted
from grr_jax._calls.fit_result import Fit, announced, as_fit
from grr_jax._calls.labels import codes_of, labels_of
from grr_jax._models.sparse.cross_validation import FOLDS
from grr_jax._models.sparse.fit import sparse_fit
from grr_jax._support.checks import in_range, is_traced
from grr_jax._support.guest import own_transfers
from grr_jax._support.randomness import random_key
from grr_jax._support.types import Unchecked
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score

_sparse_fit = data_program(sparse_fit, static=("debias", "by_folds"))


def fitted_sparse(
    key: jax.Array,
    X: Unchecked,
    y: Unchecked,
    score: Score | str,
    penalty: ArrayLike | str | None,
    debias: bool,
    where: ArrayLike | None,
    weights: ArrayLike | None,
    groups: Unchecked = None,
) -> tuple[Fit, Data]:
    """`fit_sparse` with no warning, and the data that it took in."""
    key = random_key(key)
    score = as_score(score)
    by_folds = isinstance(penalty, str) and penalty == "cv"
    if isinstance(penalty, str):
        if penalty not in ("auto", "cv"):
            raise ValueError(f"penalty must be None, 'auto', 'cv' or a number, but is {penalty!r}.")
        penalty = None
    if penalty is not None:
        if jnp.ndim(penalty) != 0:
            raise ValueError("penalty must be one number. Use jax.vmap for a path of them.")
        penalty = in_range("penalty", penalty, 0, float("inf"), with_low=True)
    if penalty is not None and groups is not None:
        raise ValueError("groups serves to choose the penalty, so a given one would ignore it.")
    check_aligned(X=X, y=y, groups=groups)
    data = take_data(X, y, where, weights, others=(key, score, penalty, groups), wide=True)
    data = replace(data, takes_idle_columns=False)
    if data.X.shape[1] == 0:
        raise ValueError("X has no columns to select from.")
    if by_folds and not is_traced(data.where) and data.n_used < FOLDS:
        raise ValueError(f"penalty='cv' needs a row for each of {FOLDS} folds, not {data.n_used}.")
    labels = (
        None if groups is None else labels_of(codes_of("groups", groups, len(data.y), data.where))
    )
    if by_folds and labels and not is_traced(labels) and labels.count < FOLDS:
        raise ValueError(
            f"penalty='cv' needs a group for each of {FOLDS} folds, not {labels.count}."
        )
    debias = bool(debias) and not by_folds
    fit, penalty = data.run(
        _sparse_fit, key, score, penalty, labels, debias=debias, by_folds=by_folds
    )
    return as_fit(vetted(data, fit, score, full_rank=False), data, penalty=penalty), data


@own_transfers
def fit_sparse(
    key: jax.Array,
    X: ArrayLike,
    y: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    penalty: ArrayLike | str | None = None,
    debias: bool = True,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    groups: Unchecked = None,
) -> Fit:
    """Selects columns by minimising grr_loss + penalty * sum(sd(X_j) * |coef_j|), and refits them.

    Args:
        key: A JAX random key, for simulating the default penalty and dealing the folds.
        X: The predictors, of shape `(n, p)` with no constant column. p may far exceed n.
        y: The response, of shape `(n,)`.
        score: A score, or the name of one.
        penalty: The weight of the l1 term. The default, also named `"auto"`, serves selection: it
            lets in few false columns whatever the noise, but misses true ones if they are many.
            `"cv"` serves prediction: five folds choose it, and it lets in many small slopes.
        debias: Whether to remove the shrinkage, by lifting the penalty from large coefficients
            (SCAD) and then refitting the chosen columns. False gives the l1 optimum itself, and so
            does `"cv"` always, since that is the fit which its folds judge.
        where: A boolean mask of the rows to use. The others may hold NaN.
        weights: Sampling weights, of any scale. The columns' deviations are weighted too.
        groups: Labels of rows that may be correlated, of shape `(n,)`. The penalty allows for that,
            and each group stays in one fold. Without them, so do rows with the same X.

    Returns:
        A `Fit` whose unchosen coefficients are exactly 0. It refuses to give standard errors.

    Example:
        >>> X = jax.random.normal(jax.random.key(0), (100, 200))
        >>> y = 5 * X[:, 7] + jax.random.cauchy(jax.random.key(1), (100,))
        >>> print(jnp.flatnonzero(grr.fit_sparse(jax.random.key(2), X, y).coef))
        [7]

    Reference:
        Wang, Peng, Bradic, Li and Wu (2020), *A tuning-free robust and efficient approach to
        high-dimensional regression*.
    """
    return announced(*fitted_sparse(key, X, y, score, penalty, debias, where, weights, groups))

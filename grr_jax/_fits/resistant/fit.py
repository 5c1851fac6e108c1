"""Fitting a linear model that outliers in X cannot break."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.adaptive import fitted_or_adapted, is_adaptive
from grr_jax._fits.linear import fit_program
from grr_jax._fits.resistant.screening import Screening, screen
from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.result import Fit, announced
from grr_jax._support.checks import is_traced
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.randomness import random_key
from grr_jax._support.runtime import on_host, to_host
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score
from grr_jax.solvers._default import Default
from grr_jax.solvers._subsets import MOST_PROTECTED

_ROUGHLY = 1e-7  # The tolerance of a fit that only shows how far the slopes could move.


def unprotected_message(p: int) -> str | None:
    if p <= MOST_PROTECTED:
        return None
    return (
        f"The resistant fit is assured for up to {MOST_PROTECTED} columns, and there are {p}. It "
        "still finds rows that are very far out in X, but may miss a cluster nearer in."
    )


@on_host
def _as_ones(flags: Any, like: Any) -> Any:
    return flags.astype(like.dtype)


def counting_doubt(fit: Fit, data: Data, found: Screening) -> Fit:
    """Adds to robust errors how far the slopes would move with the rows that are in doubt."""
    traced = is_traced(fit, found)
    kept, doubtful = (
        (found.kept, found.doubtful) if traced else to_host((found.kept, found.doubtful))
    )
    xp, errors = jnp if traced else np, fit._errors
    choice = xp.zeros(fit.coef.shape, fit.coef.dtype)
    if traced or doubtful.any():
        lenient = dataclasses.replace(data, where=kept | doubtful)
        other = lenient.fit(fit_program, fit.score, Default(), None, _ROUGHLY, score=fit.score)
        choice = xp.nan_to_num(xp.asarray(other.coef) - xp.asarray(fit.coef))
        choice = jax.lax.stop_gradient(jnp.where(doubtful.any(), choice, 0)) if traced else choice
    robust = errors.robust
    if robust is not None:
        moves = xp.append(-xp.asarray(errors.column_means) @ choice, choice)
        robust = xp.asarray(robust) + xp.outer(moves, moves)
    if not traced and isinstance(fit.coef, jax.Array):
        choice, robust = jax.device_put((choice, robust))
    return dataclasses.replace(
        fit, _uncertainty=dataclasses.replace(errors, choice=choice, robust=robust)
    )


def resistant_fit(data: Data, score: Score | str, monotone: bool = False) -> Fit:
    """`fit_resistant`, with no warning."""
    kept = (found := screen(data)).kept
    if data.weights is not None and is_traced(data.weights, data.where):
        # Nothing has checked them, so a bad one must reach the fit, which answers with NaN.
        kept |= data.where & ~(jnp.isfinite(data.weights) & (data.weights > 0))
    data = dataclasses.replace(data, where=kept)
    fit = counting_doubt(fitted_or_adapted(data, score, monotone), data, found)
    if fit.weights is not None:
        return fit
    return dataclasses.replace(fit, weights=_as_ones(fit._where, fit.coef))


@own_transfers
def fit_resistant(
    key: jax.Array,
    X: ArrayLike,
    y: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
) -> Fit:
    """Fits a linear model without the rows that are both far out in X and far from the line.

    That line starts from subsets of the rows, and up to half of them cannot move it. Rows that are
    far out but on the line, or of a rare category, are kept. So are central rows off the line,
    unless together they would tilt it. The protection holds for up to 20 columns, and past that it
    warns.

    Args:
        key: A JAX random key. It has no effect: the subsets are always the same.
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        y: The response, of shape `(n,)`.
        score: A score, the name of one, or `"adaptive"` to learn it from the rows kept.
        weights: Sampling weights, of any scale. Their sizes do not affect which rows are kept.
        where: A boolean mask of the rows to use. The others may hold NaN.

    Returns:
        The `Fit` of the rows kept. Its `weights` are 0 in the others. Its robust errors and draws
        count the doubt about rows near the limit; its classical errors and derivatives do not.

    Example:
        >>> x = jnp.linspace(0, 1, 50)
        >>> y = 3 * x + 0.1 * jax.random.normal(jax.random.key(0), (50,))
        >>> result = grr.fit_resistant(jax.random.key(1), x.at[:5].add(100), y)
        >>> print(result.coef.round(), jnp.flatnonzero(result.weights == 0))
        [3.] [0 1 2 3 4]
    """
    key, score = random_key(key), score if is_adaptive(score) else as_score(score, also="adaptive")
    data = take_data(X, y, where, weights, others=(key, score))
    warn(unprotected_message(data.X.shape[1]))
    return announced(resistant_fit(data, score))

"""`fit_resistant`: a linear model that outliers in X cannot break.

`screen` marks the rows that are both far out in X and far from the line, and the rest get an
ordinary fit. Rows that were set aside only narrowly then widen its robust errors.
"""

import dataclasses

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
from grr_jax._support.runtime import namespace, on_host
from grr_jax._support.types import AnyArray, as_argument
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score
from grr_jax.solvers._default import Default
from grr_jax.solvers._subsets import MOST_PROTECTED

_ROUGHLY = 1e-7  # The tolerance of a fit that only shows how far the slopes could move.


def unprotected_message(p: int) -> str | None:
    """The warning for more columns than the search is sure to protect."""
    if p <= MOST_PROTECTED:
        return None
    return (
        f"The resistant fit is assured for up to {MOST_PROTECTED} columns, and there are {p}. It "
        "still finds rows that are very far out in X, but may miss a cluster nearer in."
    )


@on_host
def _as_floats(flags: jax.Array, like: jax.Array) -> jax.Array:
    return flags.astype(like.dtype)


def _move_with_doubtful_rows(fit: Fit, data: Data, found: Screening) -> AnyArray:
    """How far the slopes move if the rows that were set aside only narrowly are kept."""

    def refitted(rows: AnyArray) -> jax.Array:
        return (
            dataclasses.replace(data, where=rows)
            .run(fit_program, fit.score, Default(), None, _ROUGHLY)
            .coef
        )

    if is_traced(fit, found):
        move = jnp.nan_to_num(refitted(found.kept | found.doubtful) - fit.coef)
        return jax.lax.stop_gradient(jnp.where(found.doubtful.any(), move, 0))
    kept, doubtful = np.asarray(found.kept), np.asarray(found.doubtful)
    if not doubtful.any():
        return np.zeros(fit.coef.shape, fit.coef.dtype)
    return np.nan_to_num(np.asarray(refitted(kept | doubtful)) - np.asarray(fit.coef))


def counting_doubt(fit: Fit, data: Data, found: Screening) -> Fit:
    """The fit of the rows kept, with that move added to its robust errors as a deviation."""
    choice, robust = _move_with_doubtful_rows(fit, data, found), fit._errors.robust
    xp = namespace(choice)
    if robust is not None:
        moves = xp.append(-xp.asarray(fit._errors.column_means) @ choice, choice)
        robust = xp.asarray(robust) + xp.outer(moves, moves)
    errors = dataclasses.replace(fit._errors, choice=as_argument(choice), robust=robust)
    if xp is np and isinstance(fit.coef, jax.Array):
        errors = jax.device_put(errors)
    return dataclasses.replace(fit, _uncertainty=errors)


def resistant_fit(data: Data, score: Score | str, monotone: bool = False) -> Fit:
    """`fit_resistant`, with no warning."""
    found = screen(data)
    kept = found.kept
    if data.weights is not None and data.where is not None and is_traced(data.weights, data.where):
        # Nothing has checked them, so a bad one must reach the fit, which answers with NaN.
        kept |= ~(jnp.isfinite(data.weights) & (data.weights > 0)) & data.where
    data = dataclasses.replace(data, where=kept)
    fit = counting_doubt(fitted_or_adapted(data, score, monotone), data, found)
    if fit.weights is not None:
        return fit
    return dataclasses.replace(fit, weights=_as_floats(fit._where, fit.coef))


@own_transfers
def fit_resistant(
    key: jax.Array | None,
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
        key: A JAX random key, or None. It has no effect: the subsets are always the same.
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
    if key is not None:
        random_key(key)
    if not is_adaptive(score):
        score = as_score(score, also="adaptive")
    data = take_data(X, y, where, weights, others=(key, score))
    warn(unprotected_message(data.X.shape[1]))
    return announced(resistant_fit(data, score))

"""`fit_resistant`: a linear model that outliers in X cannot break.

`screen` marks the rows that are both far out in X and far from the line, and the rest get an
ordinary fit. Rows that were set aside only narrowly then widen its robust errors.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.data import Data, data_program, take_data
from grr_jax._calls.fit import estimated, fit_program, score_or_none
from grr_jax._calls.fit_result import Fit, announced, as_fit
from grr_jax._core.estimate import Estimate
from grr_jax._models.resistant.s_estimate import MOST_PROTECTED, subsets_needed
from grr_jax._models.resistant.screening import Screening, screening
from grr_jax._support.arrays import namespace
from grr_jax._support.checks import is_traced
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.randomness import random_key
from grr_jax.scores._score import Score
from grr_jax.solvers._default import Default

_screening = data_program(screening)


def unprotected_message(p: int) -> str | None:
    """The warning for more columns than the search is sure to protect."""
    if p <= MOST_PROTECTED:
        return None
    return (
        f"The resistant fit is assured for up to {MOST_PROTECTED} columns, and there are {p}. It "
        "still finds rows that are very far out in X, but may miss a cluster nearer in."
    )


def screen(data: Data, n_subsets: int | None = None) -> Screening:
    """Which rows a resistant fit keeps. The sizes of any weights play no part."""
    count = np.int32(subsets_needed(data.X.shape[1]) if n_subsets is None else n_subsets)
    return replace(data, weights=None).run(_screening, count)


def counting_doubt(fit: Estimate, data: Data, found: Screening) -> Estimate:
    """The fit of the rows kept. Its errors count the move if the doubtful rows were kept too."""
    if not is_traced(fit, found) and not found.doubtful.any():
        return fit.counting_choice(namespace(fit.coef).zeros_like(fit.coef))
    with_doubtful = replace(data, where=found.kept | found.doubtful)
    move = with_doubtful.run(fit_program, fit.score, Default(), None).coef - fit.coef
    xp = namespace(move)
    move = xp.where(found.doubtful.any(), xp.nan_to_num(move), 0)
    return fit.counting_choice(jax.lax.stop_gradient(move) if is_traced(move) else move)


def resistant_fit(data: Data, score: Score | str, monotone: bool = False) -> Fit:
    """`fit_resistant`, with no warning."""
    found = screen(data)
    kept = found.kept
    if data.weights is not None and data.where is not None and is_traced(data.weights, data.where):
        # Nothing has checked them, so a bad one must reach the fit, which answers with NaN.
        kept |= ~(jnp.isfinite(data.weights) & (data.weights > 0)) & data.where
    data = replace(data, where=kept)
    fit = counting_doubt(estimated(data, score, monotone=monotone), data, found)
    return as_fit(fit, data, shows_mask=True)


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
    score = score_or_none(score) or score
    data = take_data(X, y, where, weights, others=(key, score))
    warn(unprotected_message(data.X.shape[1]))
    return announced(resistant_fit(data, score), data)

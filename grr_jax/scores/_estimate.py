"""Learning the optimal score from a sample of the noise.

Residuals go in, and a table of phi(u) = -f'/f (F^-1(u)) comes out, for their density f and
distribution function F. `_blend` estimates it.
"""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._support.arrays import data_dtype, in_dtype, spoiled_by
from grr_jax._support.checks import is_traced, mask_array, real_array
from grr_jax._support.control import compiled
from grr_jax._support.guest import own_transfers, warn
from grr_jax.ranking._ranks import masked, sort
from grr_jax.scores._blend import BEST, MIN_ROWS, WILCOXON, as_table, evaluate, learn
from grr_jax.scores._custom import Values
from grr_jax.scores._grid import lay_out
from grr_jax.scores._score import Score

_MOST_VALUES = 2048  # In the table of a learned score.


@functools.partial(compiled, static=("monotone",))
def _estimate(residuals: jax.Array, where: jax.Array | None, *, monotone: bool) -> Score:
    # The score is an estimate of the noise's law, and no part of the model that is being trained.
    residuals, count = masked(jax.lax.stop_gradient(residuals), where)
    ordered = sort(residuals)
    size = min(len(residuals), _MOST_VALUES)
    grid = lay_out(ordered, count, ordered, count)
    blends = evaluate(learn(grid), grid, size, size)
    # Few rows or many ties leave no density to learn, and the score falls back to Wilcoxon's.
    learned_share = jnp.where(count >= MIN_ROWS, grid.continuous, 0)
    learned = blends[WILCOXON] + learned_share * (blends[BEST] - blends[WILCOXON])
    ranks = jnp.arange(size, dtype=learned.dtype)
    usable = (learned_share > 0) & jnp.isfinite(learned[0])
    table = as_table(jnp.where(usable, learned, ranks), size, monotone)
    least, greatest = ordered[0], ordered[count - 1]
    return Values(spoiled_by(table, least, greatest), "Learned")


@own_transfers
def estimate(
    residuals: ArrayLike, *, monotone: bool = False, where: ArrayLike | None = None
) -> Score:
    """Learns the optimal score from a sample of the noise, in O(n log n).

    To fit a linear model with it, use `fit_adaptive`, which also checks that the noise is
    independent of X and counts the noise of learning in its errors.

    The score is held fixed under differentiation: no gradient reaches `residuals` through it.

    Args:
        residuals: A vector. With fewer than 100, or many ties, the result is Wilcoxon's score.
        monotone: Whether to learn the best increasing score, whose loss is convex.
        where: A boolean mask of the residuals to use.

    Example:
        >>> noise = jax.random.cauchy(jax.random.key(0), (5000,))
        >>> grr.theory.relative_efficiency(grr.scores.estimate(noise), stats.cauchy(), "mle") > 0.9
        True

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 5.1.
    """
    values = real_array("residuals", residuals)
    mask = None if where is None else mask_array(where)
    if values.ndim != 1 or len(values) < 2 or (mask is not None and mask.shape != values.shape):
        raise ValueError(
            f"residuals must be a vector of 2 or more values, and `where` of the same shape, but "
            f"they have shape {values.shape}. Use jax.vmap for several samples."
        )
    dtype = data_dtype(values, others=mask)
    score = in_dtype(dtype, lambda: _estimate(values.astype(dtype), mask, monotone=bool(monotone)))
    if not is_traced(score):
        if not jnp.isfinite(score(0.5)):
            raise ValueError("There is NaN or infinity in the residuals. Mask it with `where`.")
        count = len(values) if mask is None else int(mask.sum())
        if count < MIN_ROWS:
            message = f"{count} residuals are too few to learn from, so the score is Wilcoxon's."
            warn(message)
    return score

"""The correspondence between scores and weighted composite quantile regression (CQR).

Check losses at the levels tau_k, with weights w_k and each with its intercept profiled out, sum to
the rank loss of the step function

    phi(u) = sum of w_k (tau_k - [u < tau_k]).

So levels and weights give a score, and a score's steps a_n(i + 1) - a_n(i) are weights at i / n.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from grr_jax._support.checks import in_range, is_traced, real_array
from grr_jax._support.guest import own_transfers
from grr_jax._support.types import AnyArray, pytree
from grr_jax.ranking._portable import Cells
from grr_jax.scores._classic import as_score
from grr_jax.scores._custom import check_varies
from grr_jax.scores._score import Score, jumping_cells, standardise


@pytree
class Composite(Score):
    """The step function that rises by `weights` at the levels `taus`, standardised."""

    taus: AnyArray
    weights: AnyArray

    def _phi(self, u: jax.Array) -> jax.Array:
        taus, weights = jax.lax.sort(
            (jnp.asarray(self.taus, u.dtype), jnp.asarray(self.weights, u.dtype)), num_keys=1
        )
        widths = jnp.diff(taus, prepend=0.0, append=1.0)
        heights = jnp.append(0.0, weights.cumsum())
        heights -= jnp.sum(widths * heights)
        return heights[jnp.searchsorted(taus, u)] / jnp.sqrt(jnp.sum(widths * heights**2))

    def _raw(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        """The scores before they are standardised, as a running sum of their steps, in O(n + K).

        As in `Quantile`, a step at n tau is shared between the rank that straddles it and the next.
        """
        weights = jnp.asarray(self.weights, ranks.dtype)
        places = jnp.asarray(self.taus, ranks.dtype) * count
        straddling = places.astype(jnp.int32)
        steps = jnp.zeros_like(ranks).at[straddling].add(weights * (1 - places % 1), mode="drop")
        steps = steps.at[straddling + 1].add(weights * (places % 1), mode="drop")
        return jnp.cumsum(steps)

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        return standardise(self._raw(ranks, count), ranks <= count, count)

    def _cells(self, count: ArrayLike, size: int, dtype: DTypeLike) -> Cells:
        table = self._table(count, size, dtype)
        n = jnp.asarray(count, dtype)
        raw = self._raw(jnp.arange(1, size + 1, dtype=dtype), n)
        scale = n / jnp.where(n > 1, jnp.sum(table * raw), 1)  # What `standardise` multiplied by.
        places = jnp.asarray(self.taus, dtype) * n
        return jumping_cells(table, places, scale * jnp.asarray(self.weights, dtype))

    @property
    def _quantile(self) -> float | AnyArray:
        return self.taus[0] if len(self.taus) == 1 else 0.5


def check_cqr(taus: ArrayLike, weights: ArrayLike) -> tuple[AnyArray, AnyArray]:
    """The levels and weights as vectors of floats. It raises unless they make a score."""
    levels, sizes = real_array("taus", taus), real_array("weights", weights)
    if levels.ndim != 1 or levels.shape != sizes.shape or levels.size == 0:
        raise ValueError(
            f"taus and weights must be vectors of one length, but have shapes {levels.shape} and "
            f"{sizes.shape}."
        )
    levels = in_range("Each quantile level in taus", levels, 0, 1)
    if not is_traced(levels, sizes):
        # Weights at one level add up, and may cancel.
        _, which_level = np.unique(levels, return_inverse=True)
        check_varies(np.append(0, np.bincount(which_level, sizes)))
    return levels, sizes if jnp.issubdtype(sizes.dtype, jnp.floating) else sizes.astype(float)


@own_transfers
def from_cqr(taus: ArrayLike, weights: ArrayLike) -> Score:
    """The score whose loss is a weighted sum of check losses, each intercept profiled out.

    Args:
        taus: Quantile levels in (0, 1).
        weights: One weight a level. A negative one makes the loss non-convex.

    Example:
        >>> print(grr.scores.from_cqr([0.25, 0.75], [1, 1]).values(4).round(2))
        [-1.41  0.    0.    1.41]

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 2.2.
    """
    return Composite(*check_cqr(taus, weights))


@own_transfers
def to_cqr(score: Score | str, n: int) -> tuple[jax.Array, jax.Array]:
    """The inverse of `from_cqr`: levels i / n and weights a_n(i + 1) - a_n(i), for i < n.

    Args:
        score: Any score.
        n: The number of rows for which the two losses are equal.

    Returns:
        `(taus, weights)`, each of length n - 1.

    Example:
        >>> print(*grr.scores.to_cqr("sign", 4))
        [0.25 0.5  0.75] [0. 2. 0.]
    """
    a = as_score(score).values(n)
    return jnp.arange(1, n, dtype=a.dtype) / n, jnp.diff(a)

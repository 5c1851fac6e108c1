"""New scores from old ones. A score phi goes in, and one of these comes out, standardised again:

winsorize    phi(clip(u, eps, 1 - eps))
trim         phi(u), centred, inside [eps, 1 - eps]; and 0 outside
monotone     the increasing function nearest to phi in least squares
two_stage    a surrogate score up to some step of training, and phi from then on
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from grr_jax._support.checks import in_range, is_traced
from grr_jax._support.guest import own_transfers
from grr_jax._support.types import AnyArray, pytree
from grr_jax.ranking._portable import Cells
from grr_jax.ranking._ranks import interpolate
from grr_jax.scores._classic import as_score
from grr_jax.scores._isotonic import isotonic
from grr_jax.scores._score import Score, positions, standardise

_POINTS = 8192  # Integrals over (0, 1) are sums over this many midpoints.


def _midpoints(dtype: DTypeLike) -> jax.Array:
    """The midpoints of equal parts of (0, 1)."""
    return (jnp.arange(_POINTS, dtype=dtype) + 0.5) / _POINTS


def _deviation(values: jax.Array) -> jax.Array:
    """The standard deviation. Taking one entry off first makes a constant's exactly 0."""
    return (values - values[0]).std()


@pytree
class Derived(Score):
    """A score made from `base`, whose intercept it keeps."""

    base: Score

    @property
    def _quantile(self) -> float | AnyArray:
        return self.base._quantile


@pytree
class Winsorized(Derived):
    """`base`, held flat outside [eps, 1 - eps]."""

    eps: ArrayLike

    def _flat_ended(self, u: jax.Array) -> jax.Array:
        """phi(u) before it is standardised."""
        eps = jnp.asarray(self.eps, u.dtype)
        return self.base._phi(jnp.clip(u, eps, 1 - eps))

    def _phi(self, u: jax.Array) -> jax.Array:
        everywhere = self._flat_ended(_midpoints(u.dtype))
        return (self._flat_ended(u) - everywhere.mean()) / _deviation(everywhere)

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        return standardise(self._flat_ended(positions(ranks, count)), ranks <= count, count)


@pytree
class Trimmed(Derived):
    """`base`, set to 0 outside [eps, 1 - eps]."""

    eps: ArrayLike

    def _phi(self, u: jax.Array) -> jax.Array:
        # Only the middle is centred, so that the ends stay at exactly zero.
        eps = jnp.asarray(self.eps, u.dtype)
        middle = self.base._phi(eps + (1 - 2 * eps) * _midpoints(u.dtype))
        deviation = _deviation(middle) * jnp.sqrt(1 - 2 * eps)
        outside = (u < eps) | (u > 1 - eps)
        return jnp.where(outside, 0, self.base._phi(u) - middle.mean()) / deviation

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        from_end = jnp.minimum(ranks, count + 1 - ranks) / (count + 1)
        inside = (from_end >= jnp.asarray(self.eps, ranks.dtype)) & (ranks <= count)
        return standardise(self.base._scores(ranks, count), inside, count)


@pytree
class Monotone(Derived):
    """The isotonic regression of `base`."""

    def _phi(self, u: jax.Array) -> jax.Array:
        everywhere = jnp.ones(_POINTS, bool)
        pooled = isotonic(self.base._phi(_midpoints(u.dtype)), everywhere)
        return interpolate(standardise(pooled, everywhere, _POINTS), u * _POINTS - 0.5, _POINTS)

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        keep = ranks <= count
        return standardise(isotonic(self.base._scores(ranks, count), keep), keep, count)


@pytree
class Switch(Score):
    """`second` if `switched`, which may be traced, and otherwise `first`."""

    first: Score
    second: Score
    switched: jax.Array

    def _phi(self, u: jax.Array) -> jax.Array:
        return jnp.where(self.switched, self.second._phi(u), self.first._phi(u))

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        first, second = self.first._scores(ranks, count), self.second._scores(ranks, count)
        return jnp.where(self.switched, second, first)

    def _cells(self, count: ArrayLike, size: int, dtype: DTypeLike) -> Cells:
        first = self.first._cells(count, size, dtype)
        second = self.second._cells(count, size, dtype)
        return jax.tree.map(lambda new, old: jnp.where(self.switched, new, old), second, first)

    @property
    def _quantile(self) -> float | AnyArray:
        return self.second._quantile


@own_transfers
def _checked(score: Score, operation: str) -> Score:
    """`score`, unless `operation` has made it constant, which standardising turns into NaN."""
    middle = score(0.5)
    if not is_traced(middle) and not jnp.isfinite(middle):
        raise ValueError(f"{operation} leaves this score constant.")
    return score


def winsorize(score: Score | str, eps: ArrayLike) -> Score:
    """The score held flat outside [eps, 1 - eps], which gives it the breakdown point eps.

    Args:
        score: Any score.
        eps: The share of ranks flattened at each end, in [0, 1/2).

    Example:
        >>> print(grr.scores.winsorize("wilcoxon", 0.34).values(5).round(2))
        [-1.12 -1.12  0.    1.12  1.12]

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Figure 3.
    """
    eps = in_range("eps", eps, 0, 0.5, with_low=True)
    return _checked(Winsorized(as_score(score), eps), "Winsorizing")


def trim(score: Score | str, eps: ArrayLike) -> Score:
    """The score set to zero outside [eps, 1 - eps]. Its loss is not convex.

    Args:
        score: Any score.
        eps: The share of ranks ignored at each end, in [0, 1/2).

    Example:
        >>> print(grr.scores.trim("wilcoxon", 0.25).values(4).round(2))
        [ 0.   -1.41  1.41  0.  ]
    """
    eps = in_range("eps", eps, 0, 0.5, with_low=True)
    return _checked(Trimmed(as_score(score), eps), "Trimming")


def monotone(score: Score | str) -> Score:
    """The nearest increasing score. From an optimal score it gives the best convex loss.

    Args:
        score: Any score.

    Example:
        >>> grr.theory.is_convex(grr.scores.monotone("sinusoidal"))
        True
    """
    return _checked(Monotone(as_score(score)), "Making it increase")


@own_transfers
def two_stage(
    score: Score | str, count: ArrayLike, decay_steps: int, surrogate: Score | str = "wilcoxon"
) -> Score:
    """The score for one step of a training loop. It switches when `schedules.two_stage` does.

    Args:
        score: The target score, used from step `decay_steps` on.
        count: The step number, from 0. It may be traced.
        decay_steps: The length of stage one.
        surrogate: The increasing score of stage one.

    Example:
        >>> print(grr.scores.two_stage("sign", 50, decay_steps=50).values(4))
        [-1. -1.  1.  1.]
    """
    return Switch(as_score(surrogate), as_score(score), jnp.asarray(count) >= decay_steps)

"""New scores from old ones."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from grr_jax._support.checks import in_range, is_traced
from grr_jax._support.guest import own_transfers
from grr_jax._support.pytree import pytree
from grr_jax.ranking._order_statistics import interpolate
from grr_jax.ranking._weighted import Cells
from grr_jax.scores._classic import as_score
from grr_jax.scores._isotonic import isotonic
from grr_jax.scores._score import Score, positions, standardise

_CELLS = 8192  # Integrals over (0, 1) are sums over this many midpoints.


def _midpoints(dtype: DTypeLike) -> jax.Array:
    return (jnp.arange(_CELLS, dtype=dtype) + 0.5) / _CELLS


@pytree
class Derived(Score):
    base: Score

    @property
    def _level(self) -> Any:
        return self.base._level


@pytree
class Winsorized(Derived):
    eps: Any

    def _flat_ended(self, u: jax.Array) -> jax.Array:
        eps = jnp.asarray(self.eps, u.dtype)
        return self.base._phi(jnp.clip(u, eps, 1 - eps))

    def _phi(self, u: jax.Array) -> jax.Array:
        everywhere = self._flat_ended(_midpoints(u.dtype))
        return (self._flat_ended(u) - everywhere.mean()) / (everywhere - everywhere[0]).std()

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        return standardise(self._flat_ended(positions(ranks, count)), ranks <= count, count)


@pytree
class Trimmed(Derived):
    eps: Any

    def _phi(self, u: jax.Array) -> jax.Array:
        # Only the middle is centred, so that the ends stay at exactly zero.
        eps = jnp.asarray(self.eps, u.dtype)
        middle = self.base._phi(eps + (1 - 2 * eps) * _midpoints(u.dtype))
        size = (middle - middle[0]).std() * jnp.sqrt(1 - 2 * eps)
        return jnp.where((u < eps) | (u > 1 - eps), 0, self.base._phi(u) - middle.mean()) / size

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        from_end = jnp.minimum(ranks, count + 1 - ranks) / (count + 1)
        inside = (from_end >= jnp.asarray(self.eps, ranks.dtype)) & (ranks <= count)
        return standardise(self.base._scores(ranks, count), inside, count)


@pytree
class Monotone(Derived):
    def _phi(self, u: jax.Array) -> jax.Array:
        everywhere = jnp.ones(_CELLS, bool)
        pooled = isotonic(self.base._phi(_midpoints(u.dtype)), everywhere)
        return interpolate(standardise(pooled, everywhere, _CELLS), u * _CELLS - 0.5, _CELLS)

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        keep = ranks <= count
        return standardise(isotonic(self.base._scores(ranks, count), keep), keep, count)


@pytree
class Switch(Score):
    first: Score
    second: Score
    switched: Any

    def _phi(self, u: jax.Array) -> jax.Array:
        return jnp.where(self.switched, self.second._phi(u), self.first._phi(u))

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        first, second = self.first._scores(ranks, count), self.second._scores(ranks, count)
        return jnp.where(self.switched, second, first)

    def _cells(self, count: ArrayLike, size: int, dtype: DTypeLike) -> Cells:
        pairs = zip(*(s._cells(count, size, dtype) for s in (self.second, self.first)), strict=True)
        return Cells(*(jnp.where(self.switched, *pair) for pair in pairs))

    @property
    def _level(self) -> Any:
        return self.second._level


@own_transfers
def _checked(score: Score, operation: str) -> Score:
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

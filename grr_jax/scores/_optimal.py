"""The optimal score for a known noise law."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from grr_jax._support import control
from grr_jax._support.pytree import pytree
from grr_jax.ranking._order_statistics import interpolate
from grr_jax.scores._custom import Curve
from grr_jax.scores._law import tabulate, unit_grid
from grr_jax.scores._score import Score, positions, standardise


@pytree
class Spiked(Score):
    """-J' averaged over each rank's share of (0, 1), which is finite even where J jumps."""

    density_quantile: Curve

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        J = jnp.where(ranks < count, self.density_quantile._phi(ranks / count), 0)
        return standardise(-jnp.diff(J, prepend=0.0), ranks <= count, count)

    def _phi(self, u: jax.Array) -> jax.Array:
        return interpolate(self._table(1000, 1000, u.dtype), u * 1000 - 0.5, 1000)


@pytree
class Gapped(Score):
    """A score that drops at each near-empty gap between modes.

    The rank at which a sample has its gap varies, so ranks near one take E[phi(U_(i))], the
    score's mean over where they might lie, in place of phi(i / (n + 1)).
    """

    curve: Curve
    gaps: Any

    def _phi(self, u: jax.Array) -> jax.Array:
        return self.curve._phi(u)

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        u = positions(ranks, count)
        deviation = jnp.sqrt(u * (1 - u) / (count + 2))
        distance = jnp.min(jnp.abs(u[:, None] - jnp.asarray(self.gaps, u.dtype)[None]), axis=1)
        blur = jnp.clip(2 * deviation - distance / 2, 0, deviation)
        normals = jnp.asarray(ndtri((np.arange(32) + 0.5) / 32), u.dtype)
        total, _ = control.scan(
            lambda s, z: (s + self._phi(u + blur * z), None), jnp.zeros_like(u), normals
        )
        return standardise(total, ranks <= count, count)


def optimal(dist: Any) -> Score:
    """The score of least variance, phi(u) = -J'(u) / sqrt(I) with J(u) = f(F^-1(u)).

    It matches maximum likelihood asymptotically. Where the density jumps (uniform, exponential),
    I is infinite, the score is a spike on the ranks at the jump, and standard errors do not hold.

    Args:
        dist: A continuous SciPy distribution, or a log-density function in NumPy or JAX, which
            need not be normalised. It is tabulated once, so call this outside `jit`.

    Example:
        >>> from scipy import stats
        >>> print(grr.scores.optimal(stats.laplace()).values(4).round(3))
        [-1. -1.  1.  1.]

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Proposition 3.
    """
    law = tabulate(dist)
    # Merging the slivers of a near-empty gap, where f'/f is huge, bounds the score across it.
    edges = np.unique(np.minimum(np.searchsorted(law.u, unit_grid(16_384)), len(law.mass)))
    u, J = law.u[edges], law.f[edges]
    if np.isinf(law.fisher_information):
        return Spiked(Curve(u, J))
    mass = np.add.reduceat(law.mass[: edges[-1]], edges[:-1])
    curve = Curve(u[:-1] + mass / 2, -np.diff(J) / mass / np.sqrt(law.fisher_information))
    flanks = np.minimum(np.maximum.accumulate(J), np.maximum.accumulate(J[::-1])[::-1])
    gaps = (J < 0.05 * flanks) & (J < np.roll(J, 1)) & (J <= np.roll(J, -1))
    return Gapped(curve, u[gaps]) if gaps.any() else curve

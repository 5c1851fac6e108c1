"""The optimal score for a known noise law.

A law goes in, and the score of the paper's Proposition 3 comes out:

    phi(u) = -J'(u) / sqrt(I),    J(u) = f(F^-1(u)),    I = the Fisher information.

It is a plain `Curve`, unless the density jumps (`Spiked`) or nearly vanishes between two modes
(`Gapped`).
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from grr_jax._support import control
from grr_jax._support.types import AnyArray, Unchecked, pytree
from grr_jax.ranking._ranks import interpolate
from grr_jax.scores._custom import Curve
from grr_jax.scores._law import Floats, tabulate, unit_grid
from grr_jax.scores._score import Score, positions, standardise

_CURVE_STEPS = 16_384  # The curve's points are about 1 / this apart, and closer toward each end.
_SPIKE_ROWS = 1000  # A spike has no finite phi, so it is drawn as the scores of this many rows.
_GAP_DEPTH = 0.05  # A dip in the density is a gap if it is under this share of the modes beside it.
_NODES = 32  # A mean over a normal law is taken at this many of its quantiles.


@pytree
class Spiked(Score):
    """-J' averaged over each rank's share of (0, 1), which is finite even where J jumps.

    That is a_n(i) = J((i - 1) / n) - J(i / n), standardised, with J = 0 at both ends.
    """

    density_quantile: Curve

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        J = jnp.where(ranks < count, self.density_quantile._phi(ranks / count), 0)
        return standardise(-jnp.diff(J, prepend=0.0), ranks <= count, count)

    def _phi(self, u: jax.Array) -> jax.Array:
        table = self._table(_SPIKE_ROWS, _SPIKE_ROWS, u.dtype)
        return interpolate(table, u * _SPIKE_ROWS - 0.5, _SPIKE_ROWS)


@pytree
class Gapped(Score):
    """A score that drops at each near-empty gap between modes.

    The rank at which a sample has its gap varies, so ranks near one take E[phi(U_(i))], the
    score's mean over where they might lie, in place of phi(i / (n + 1)).

    Attributes:
        curve: phi.
        gaps: The u at which each gap lies.
    """

    curve: Curve
    gaps: AnyArray

    def _phi(self, u: jax.Array) -> jax.Array:
        return self.curve._phi(u)

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        u = positions(ranks, count)
        deviation = jnp.sqrt(u * (1 - u) / (count + 2))  # Of U_(i), which is nearly normal.
        distance = jnp.min(jnp.abs(u[:, None] - jnp.asarray(self.gaps, u.dtype)[None]), axis=1)
        # The blur is that whole deviation within 2 of them from a gap, and fades to none at 4.
        blur = jnp.clip(2 * deviation - distance / 2, 0, deviation)
        normals = jnp.asarray(ndtri((np.arange(_NODES) + 0.5) / _NODES), u.dtype)

        def add(total: jax.Array, z: jax.Array) -> tuple[jax.Array, None]:
            return total + self._phi(u + blur * z), None

        total, _ = control.scan(add, jnp.zeros_like(u), normals)
        return standardise(total, ranks <= count, count)


def _is_gap(J: Floats) -> NDArray[np.bool_]:
    """Which points are local minima of the density, and far below its peaks on both sides."""
    peak_before = np.maximum.accumulate(J)
    peak_after = np.maximum.accumulate(J[::-1])[::-1]
    is_minimum = (J < np.roll(J, 1)) & (J <= np.roll(J, -1))
    return is_minimum & (J < _GAP_DEPTH * np.minimum(peak_before, peak_after))


def optimal(dist: Unchecked) -> Score:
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
    edges = np.unique(np.minimum(np.searchsorted(law.u, unit_grid(_CURVE_STEPS)), len(law.mass)))
    u, J = law.u[edges], law.f[edges]
    if np.isinf(law.fisher_information):
        return Spiked(Curve(u, J))
    mass = np.add.reduceat(law.mass[: edges[-1]], edges[:-1])
    curve = Curve(u[:-1] + mass / 2, -np.diff(J) / mass / np.sqrt(law.fisher_information))
    gaps = _is_gap(J)
    return Gapped(curve, u[gaps]) if gaps.any() else curve

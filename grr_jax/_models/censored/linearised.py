"""A censored fit, seen near its solution.

Which pairs have a known order depends on X, so Gehan's fit has a Hessian and terms of its own. Let
s_ij be 1 if residual i is known to exceed residual j, -1 if the reverse is known, and otherwise 0.
With c as in `gehan.py`, and a kernel K that smooths the loss's kinks,

    g_i = c w_i * sum over j of w_j s_ij (z_i - z_j),
    H   = c / n * sum of w_i w_j K(e_j - e_i) (z_i - z_j) (z_i - z_j)',

where the second sum is over i not censored above and j not censored below. No array of pairs is
made: the rows are sorted into a few hundred bins by rank, and the sums run over pairs of bins.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from grr_jax._core.bahadur import Bahadur, inverse_curvature, mid_ranks
from grr_jax._core.linearised import Linearised
from grr_jax._core.loss import Scoring
from grr_jax._models.censored import law
from grr_jax._models.censored.gehan import GehanScoring
from grr_jax._support.arrays import spoiled_by, times
from grr_jax._support.types import pytree
from grr_jax.ranking._ranks import argsort, at_rank, sort

_BINS = 256  # With fewer rows than this, each has a bin of its own.
_KINDS = 3  # Of row: exact, censored below and censored above, as in `law.Weights`.
_FEWEST_BINS_A_WINDOW = 8  # On each side, in the middle of the residuals.


class _Bins(NamedTuple):
    """The rows, sorted into bins of equal size by their residuals.

    Attributes:
        ranks: Each row's, in (0, 1).
        cells: Each row's kind times `_BINS`, plus its bin.
        places: The residual at the middle of each bin.
        totals: The weight in each cell, with a row for each kind.
        spread: The interquartile range of the exact residuals.
    """

    ranks: jax.Array
    cells: jax.Array
    places: jax.Array
    totals: jax.Array
    spread: jax.Array


class _HeightParts(NamedTuple):
    terms: jax.Array  # As `Linearised.height_terms`.
    shares: jax.Array  # As `Linearised.height_shares`.


def _as_lower_and_upper(by_kind: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From sums by kind: those over the rows that can be the lower of a pair, and the upper."""
    exact, below, above = by_kind
    return exact + below, exact + above


def _by_cell(as_lower: jax.Array, as_upper: jax.Array) -> jax.Array:
    """A value for each cell, from what a row of each bin gets as the lower and the upper row."""
    return jnp.concatenate([as_lower + as_upper, as_lower, as_upper])


def _under(by_bin: jax.Array) -> jax.Array:
    """The sum over the lower bins, and half of the bin's own."""
    return jnp.cumsum(by_bin, axis=0) - by_bin / 2


@pytree
class CensoredLinearised(Linearised):
    """A `Linearised` whose residuals are the recorded ones, from their own median."""

    scoring: GehanScoring

    def _bins(self) -> _Bins:
        count, dtype = self.scoring.count, self.Z.dtype
        unweighted = Scoring(self.scoring.cells, count)
        ranks = mid_ranks(self.residuals, unweighted) / self.n
        kinds = self.scoring.below.astype(jnp.int32) + 2 * self.scoring.above.astype(jnp.int32)
        cells = kinds * _BINS + jnp.minimum((ranks * _BINS).astype(jnp.int32), _BINS - 1)
        middles = (jnp.arange(_BINS, dtype=dtype) + 0.5) / _BINS
        places = at_rank(sort(self.residuals), count, middles * self.n)
        totals = jax.ops.segment_sum(self.weights, cells, _KINDS * _BINS).reshape(_KINDS, _BINS)
        exact = jnp.cumsum(totals[0]) / jnp.sum(totals[0])
        spread = places[jnp.sum(exact < 0.75)] - places[jnp.sum(exact < 0.25)]
        return _Bins(ranks, cells, places, totals, jnp.where(spread > 0, spread, self.spread))

    def _kernel(self, bins: _Bins) -> jax.Array:
        """K between each two bins: a triangle about as wide as a fitted value's error."""
        error = jnp.sqrt((self.Z.rank + 1) / jnp.sum(bins.totals[0]))
        half_width = 2 * bins.spread * jnp.clip(error, _FEWEST_BINS_A_WINDOW / _BINS, 0.5)
        distances = jnp.abs(bins.places[:, None] - bins.places[None])
        return jnp.maximum(1 - distances / half_width, 0) / half_width

    def _score_slopes(self, bins: _Bins, kernel: jax.Array) -> jax.Array:
        """The derivative of each row's smoothed score in its own residual."""
        lower, upper = _as_lower_and_upper(bins.totals)
        by_cell = self.scoring.pair_scale * _by_cell(kernel @ upper, kernel @ lower)
        return self.weights * by_cell[bins.cells]

    def _classical_tau(self) -> jax.Array:
        """The scores' root mean square over their mean slope.

        If the censoring did not depend on X, the slopes' covariance would be tau^2 (X'X)^-1.
        """
        bins = self._bins()
        lower, upper = _as_lower_and_upper(bins.totals)
        scores = self.scoring.pair_scale * _by_cell(_under(upper) - jnp.sum(upper), _under(lower))
        mean_square = bins.totals.ravel() @ scores**2 / self.n
        return (
            jnp.sqrt(mean_square) * self.n / jnp.sum(self._score_slopes(bins, self._kernel(bins)))
        )

    def bahadur(self) -> Bahadur:
        """H^-1 and the g_i. In `Bahadur`'s terms each cell is a bin, and m is 0."""
        Z, c, weights, p = self.Z, self.scoring.pair_scale, self.weights, len(self.Z.mean)
        bins = self._bins()
        kernel = self._kernel(bins)
        slopes = self._score_slopes(bins, kernel)

        def sums(
            Z: jax.Array, weights: jax.Array, slopes: jax.Array, cells: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            """Of w z by cell, and of psi' z z'."""
            by_cell = jax.ops.segment_sum(times(weights, Z), cells, _KINDS * _BINS)
            return by_cell, times(slopes, Z).T @ Z

        by_cell, gram = Z.summed(sums, weights, slopes, bins.cells)
        z_lower, z_upper = _as_lower_and_upper(by_cell.reshape(_KINDS, _BINS, p))
        cross = c * z_lower.T @ kernel @ z_upper
        idle = jnp.diag((~Z.fitted).astype(Z.dtype))
        inverse = inverse_curvature((gram - cross - cross.T) / self.n + idle)

        forms = Z.by_row(lambda Z: jnp.sum(Z @ inverse * Z, axis=1))
        z_over = jnp.sum(z_upper, axis=0)[None] - _under(z_upper)
        uncentred = Bahadur(
            inverse_hessian=inverse,
            scores=self.scoring(self.residuals),
            weights=weights,
            bins=bins.cells,
            means=jnp.zeros_like(by_cell),
            offsets=c * _by_cell(z_over, -_under(z_lower)),
            hat=jnp.clip(slopes * forms / self.n, 0, 1),
            ranks=bins.ranks,
            leverage=weights * Z.variances(),
        )
        return uncentred.with_mean_zero(Z)

    def terms_alone(self) -> Bahadur:
        """Gehan's g_i need no density as they are."""
        return self.bahadur()

    def _median(self) -> jax.Array:
        """That of the residuals' law, allowing for the censoring; or NaN if that hides it."""
        above, below = self.scoring.above, self.scoring.below
        # A bound that equals an exact residual lies beyond it.
        sides = above.astype(self.Z.dtype) - below.astype(self.Z.dtype)
        order = argsort(self.residuals + sides * self.tie / 4)
        kinds = ~(above | below), below, above
        weights = law.Weights(*(jnp.where(kind, self.weights, 0)[order] for kind in kinds))
        return law.median(self.residuals[order], weights)

    def _height_parts(self) -> _HeightParts:
        """From how F at the median answers a row's weight, and a shift of its residual."""
        bins = self._bins()

        def distribution(totals: jax.Array) -> jax.Array:
            return law.distribution(law.Weights(*totals))

        F, pull_back = jax.vjp(distribution, bins.totals)
        median_bin = jnp.minimum(jnp.sum(F < 0.5), _BINS - 1)
        (by_weight,) = pull_back(jnp.zeros_like(F).at[median_bin].set(1))
        # Shifting a residual moves its weight to another bin. The window is the usual one for a
        # density.
        half_width = bins.spread * jnp.sum(bins.totals[0]) ** -0.2
        lower, upper = (
            jnp.sum(bins.places[None] < (bins.places + shift)[:, None], axis=1).clip(max=_BINS - 1)
            for shift in (-half_width, half_width)
        )
        by_shift = (by_weight[:, lower] - by_weight[:, upper]) / (2 * half_width)
        density = jnp.sum(bins.totals * by_shift)  # Shifting them all shifts F.
        scale = self.weights * jnp.where(density > 0, 1 / density, 0)
        return _HeightParts(
            terms=-self.n * scale * by_weight.ravel()[bins.cells],
            shares=scale * by_shift.ravel()[bins.cells],
        )

    def calibrated(self) -> Self:
        """Its tau and height took the recorded residuals for the noise. These allow for bounds."""
        is_perfect = self.tau == 0
        std_error = jnp.where(is_perfect, 0, jnp.linalg.norm(self.height_terms()) / self.n)
        return replace(
            self,
            tau=jnp.where(is_perfect, 0, spoiled_by(self._classical_tau(), self.tau)),
            height=replace(self.height, std_error=std_error),
            params=self.params.at[0].add(self._median()),
        )

    def height_terms(self) -> jax.Array:
        return self._height_parts().terms

    def height_shares(self, ranks: jax.Array) -> jax.Array:
        return self._height_parts().shares

    @property
    def height_is_a_quantile(self) -> bool:
        return False

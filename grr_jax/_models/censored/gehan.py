"""Gehan's scores: Wilcoxon's, for responses of which some are only bounds.

Residuals go in, with flags for the rows whose true response lies above or below the one recorded.
Residual j is known to exceed residual i if r_j > r_i, i is not censored above, and j is not
censored below. Gehan's loss sums over those pairs alone:

    L = c / n * sum of w_i w_j (r_j - r_i),        c = sqrt(3 / (n^2 - 1)).

That is the mean of a_k r_k, for the scores

    a_k = c w_k (the weight known to lie under row k - the weight known to lie over it),

which one sort and two running sums give. With no censoring they are Wilcoxon's.
"""

import dataclasses

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring
from grr_jax._support.types import ByRow, pytree
from grr_jax.ranking._portable import ends_of_runs
from grr_jax.ranking._ranks import argsort
from grr_jax.ranking._windows import Windows


def _weight_under(ordered: jax.Array, weights: jax.Array) -> jax.Array:
    """For each column of weights: the weight under each sorted value, plus half of that at it."""
    first, last = ends_of_runs(ordered[1:] != ordered[:-1])
    before = jnp.pad(jnp.cumsum(weights, axis=0), ((1, 0), (0, 0)))
    return (before[first] + before[last + 1]) / 2


@pytree
class GehanScoring(Scoring):
    """Gehan's scores for a sample. Its `cells` are Wilcoxon's, and only set a solver's step."""

    above: ByRow = dataclasses.field(kw_only=True)
    below: ByRow = dataclasses.field(kw_only=True)

    @property
    def pair_scale(self) -> jax.Array:
        """The constant c."""
        n = self.count.astype(self.table.dtype)
        return jnp.sqrt(3 / jnp.maximum(n**2 - 1, 1))

    def _as_lower_and_upper(self, order: jax.Array, used: jax.Array) -> jax.Array:
        """Two columns, in `order`: each row's weight as the lower of a pair, and as the upper."""
        weights = used.astype(self.table.dtype) if self.weights is None else self.weights[order]
        return jnp.where(jnp.stack([self.above, self.below], axis=1)[order], 0, weights[:, None])

    def _from_weight_under(self, pair_weights: jax.Array, under: jax.Array) -> jax.Array:
        """a_k, from the sums of the two columns of `pair_weights` over the rows under each row."""
        as_lower, as_upper = pair_weights.T
        known_under, known_over = under[:, 0], jnp.sum(as_upper) - under[:, 1]
        return self.pair_scale * (as_upper * known_under - as_lower * known_over)

    def __call__(self, residuals: jax.Array) -> jax.Array:
        """a_k for each row. Tied rows count half for each other, and ranks have no derivative."""
        residuals = jax.lax.stop_gradient(residuals)
        order = argsort(residuals)
        weights = self._as_lower_and_upper(order, ~jnp.isnan(residuals[order]))
        scores = self._from_weight_under(weights, _weight_under(residuals[order], weights))
        return jnp.zeros_like(scores).at[order].set(scores, unique_indices=True)

    def smoothed(self, windows: Windows) -> tuple[jax.Array, jax.Array]:
        """There is one F for the lower row of each pair, and one for the upper."""

        def weight_under(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            masses = windows.density(weights) * windows.lengths
            F = jnp.cumsum(masses) - masses
            return windows.mean_and_slope(F, (F + masses / 2) * windows.lengths)

        weights = self._as_lower_and_upper(windows.order, windows.used)
        under, densities = jax.vmap(weight_under, 1, 1)(weights)
        slopes = self.pair_scale * jnp.sum(weights * densities[:, ::-1], axis=1)
        return self._from_weight_under(weights, under), slopes

"""The height: a fit's intercept at the columns' means, and how each row moves it.

The loss ignores a constant, so the height is estimated from the residuals afterwards. To first
order

    height - its true value ~ (l_1 + ... + l_n) / n - (mean of z among the rows that set it)' theta,

where theta is the error of the whitened slopes. Each kind of height gives the terms l_i, and the
weights of that mean.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from grr_jax._core.bahadur import mid_ranks
from grr_jax._core.loss import Scoring
from grr_jax._support.arrays import times
from grr_jax._support.types import Count, pytree


def half_window(quantile: jax.Array | float, n: jax.Array | Count) -> jax.Array:
    """How far in rank, on (0, 1), the rows near a quantile reach on each side of it.

    A window of n^(4/5) ranks balances bias and noise in a local mean.
    """
    return (1 + n**0.8 * (quantile * (1 - quantile)) ** 0.5) / n  # type: ignore[return-value]


@pytree
class QuantileHeight:
    """A quantile of the residuals: the median, unless the score is that of another quantile.

    Attributes:
        quantile: Which one, in (0, 1).
        std_error: Its classical standard error.
        effective_rows: The number of unweighted rows that tell as much as the fit's (Kish).
    """

    quantile: jax.Array
    std_error: jax.Array
    effective_rows: jax.Array

    @property
    def deviation(self) -> jax.Array:
        """The standard deviation of one l_i, under noise that is independent of X."""
        return self.std_error * jnp.sqrt(self.effective_rows)

    def in_units_of(self, unit: jax.Array) -> Self:
        return dataclasses.replace(self, std_error=self.std_error / unit)

    def terms(self, residuals: jax.Array, weights: jax.Array, scoring: Scoring) -> jax.Array:
        """l_i = w_i (quantile - [e_i < 0]) / f, for the residuals' density f at the quantile.

        The rows that lie at it share what brings the sum to zero.
        """
        q = self.quantile
        signs = weights * jnp.where(residuals > 0, q, jnp.where(residuals < 0, q - 1, 0))
        at_height = jnp.where(residuals == 0, weights, 0)
        balanced = signs - jnp.nan_to_num(at_height / jnp.sum(at_height)) * jnp.sum(signs)
        return balanced * (self.deviation / jnp.sqrt(q * (1 - q)))

    def row_shares(self, ranks: jax.Array, weights: jax.Array, n: jax.Array) -> jax.Array:
        """Weights, of sum 1, on the rows whose `ranks` in (0, 1) are near the quantile."""
        distance = jnp.where(weights > 0, jnp.abs(ranks - self.quantile), jnp.inf)
        near = distance <= jnp.min(distance) + half_window(self.quantile, n)
        shares = jnp.where(near, weights, 0)
        return shares / jnp.sum(shares)


@pytree
class HodgesLehmannHeight(QuantileHeight):
    """The median of all pairs' averages of the residuals, which lies `past_median` from theirs."""

    past_median: jax.Array

    def in_units_of(self, unit: jax.Array) -> Self:
        return dataclasses.replace(
            self, std_error=self.std_error / unit, past_median=self.past_median / unit
        )

    def terms(self, residuals: jax.Array, weights: jax.Array, scoring: Scoring) -> jax.Array:
        """l_i is w_i times Wilcoxon's signed rank of the residual, scaled to `deviation`."""
        centred = residuals - self.past_median
        ranks = mid_ranks(jnp.abs(centred), scoring) / scoring.count.astype(residuals.dtype)
        signed_ranks = jnp.nan_to_num(jnp.sign(centred) * ranks)  # Their variance is 1 / 3.
        return times(scoring.weights, signed_ranks) * 3**0.5 * self.deviation

    def row_shares(self, ranks: jax.Array, weights: jax.Array, n: jax.Array) -> jax.Array:
        """Each row counts by the density at its residual, taken to be the logistic u (1 - u)."""
        shares = weights * ranks * (1 - ranks)
        return shares / jnp.sum(shares)

"""A fit of any kind, seen near its solution.

There it is a sum over rows,

    params - their true values ~ H^-1 (g_1 + ... + g_n) / n,

for the loss's smoothed curvature H and row i's term g_i, which is about a(R_i) z_i: minus its part
of the sub-gradient. A `Linearised` holds all that this takes. It knows neither which fit made it,
nor how its rows depend on each other: that is a `Correlation`. Influence, covariance, draws and
derivatives are written against those two alone.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from grr_jax._linear.bahadur import Bahadur, bahadur, row_weights
from grr_jax._linear.curvature import LONGEST_STEP
from grr_jax._linear.effects import Effects
from grr_jax._linear.level import HodgesLehmannLevel, QuantileLevel
from grr_jax._linear.profile import without_absorbed_effects, without_group_dummies
from grr_jax._linear.whitened import Whitened
from grr_jax._support import blocks
from grr_jax._support.labels import Labels
from grr_jax._support.pytree import pytree
from grr_jax._support.types import Flag
from grr_jax.scores._scoring import Scoring

T = TypeVar("T")


class ScoreNoise(NamedTuple):
    """What choices made from the data add to the error. With a fixed score they add nothing.

    Attributes:
        learned: Whether the score was learned.
        inflation: A learned score overstates its own curvature on the residuals that it was
            learned from. So H^-1 is too small, by this factor.
        deviation: A vector d, in the units of `params`, such that their covariance gains d d'. It
            comes from learning the score's shape, and from a resistant fit's choice of outliers.
    """

    learned: Flag
    inflation: jax.Array
    deviation: jax.Array


@pytree
class Linearised:
    """The linear model e = Z theta + level + noise, for theta and level as changes from the fit.

    Attributes:
        Z: The predictions' derivatives in the whitened slopes theta.
        residuals: From the intercept, and NaN in masked rows. Those that the fit tied are equal.
        scoring: Gives them their scores, and holds any weights.
        distances: Each row's from the centre of X. It orders rows whose residuals are tied.
        has_slope: Which columns of Z have a slope. The others are padding, or are undetermined.
        n_slopes: The number of independent columns of Z.
        n_parameters: The number of slopes and effects, before any were profiled out.
        effects: The absorbed factors, if any.
        tau: The classical 1 / c_H.
        spread: The residuals' interquartile range.
        tie: The distance within which residuals were made equal.
        level: How the intercept is estimated.
        params: The user's estimates: the intercept, and then the coefficients.
        to_params: The matrix that takes a change in (level, theta) to the change in `params`.
        score_noise: What learning the score adds.
    """

    Z: Whitened
    residuals: jax.Array
    scoring: Scoring
    distances: jax.Array
    has_slope: jax.Array
    n_slopes: jax.Array
    n_parameters: jax.Array
    effects: Effects | None
    tau: jax.Array
    spread: jax.Array
    tie: jax.Array
    level: QuantileLevel
    params: jax.Array
    to_params: jax.Array
    score_noise: ScoreNoise

    @property
    def n(self) -> jax.Array:
        """The number of rows in use, as a float."""
        return self.scoring.count.astype(self.Z.dtype)

    @property
    def n_observations(self) -> jax.Array:
        """The same, but a row and its mirror image count as one."""
        return self.n / self.scoring.rows_an_observation

    @property
    def weights(self) -> jax.Array:
        """The rows' weights, of mean 1; and 0 in masked rows."""
        return row_weights(self.Z, self.scoring)

    @property
    def step(self) -> jax.Array:
        """tau as the length of a Newton step, which is finite even where the loss is flat."""
        return jnp.fmin(self.tau, LONGEST_STEP * self.spread)

    def bahadur(self) -> Bahadur:
        """H^-1 and the g_i. The residuals must be in units of tau: see `in_units_of`."""
        return bahadur(self.Z, self.residuals, self.scoring, self.n_slopes)

    def level_terms(self) -> jax.Array:
        """l_i, where the level's error at fixed slopes is the mean of the l_i."""
        return self.level.terms(self.residuals, self.weights, self.scoring)

    def level_shares(self, ranks: jax.Array) -> jax.Array:
        """How much the level moves with each row's residual. These shares sum to 1."""
        return self.level.row_shares(ranks, self.weights, self.n)

    @property
    def level_is_a_quantile(self) -> bool:
        """Whether it is a plain quantile of `residuals`, which a bootstrap draw can look up."""
        return not isinstance(self.level, HodgesLehmannLevel)

    def in_units_of(self, unit: jax.Array) -> Self:
        """The same fit with the response measured in `unit`, unless that is 0 or not finite."""
        unit = jnp.where((unit > 0) & jnp.isfinite(unit), unit, 1)
        return dataclasses.replace(
            self,
            residuals=self.residuals / unit,
            tau=self.tau / unit,
            spread=self.spread / unit,
            tie=self.tie / unit,
            level=self.level.in_units_of(unit),
            to_params=self.to_params * unit,
        )

    def narrowed(self) -> Self:
        """The same fit in float32, if its data is long. It must be in units of tau.

        There the time is that of moving memory, and errors need no more digits.
        """
        if len(self.residuals) <= blocks.LONG:
            return self

        def narrow(tree: T) -> T:
            wide = self.Z.dtype
            return jax.tree.map(
                lambda x: x.astype(jnp.float32) if jnp.result_type(x) == wide else x, tree
            )

        return dataclasses.replace(
            self,
            Z=self.Z.narrowed(),
            residuals=narrow(self.residuals),
            scoring=narrow(self.scoring),
            n_slopes=narrow(self.n_slopes),
            n_parameters=narrow(self.n_parameters),
            tau=narrow(self.tau),
            level=narrow(self.level),
        )

    def profiled(self, partitions: Sequence[Labels]) -> Self:
        """The same fit with its fixed effects profiled out. It must be in units of tau.

        Z loses its regression on them, with each row weighted by the slope of its score. They are
        the absorbed ones, or else any columns that belong to single groups of `partitions`.
        """
        rows = self.Z, self.residuals, self.scoring
        if self.effects is not None:
            return dataclasses.replace(
                self, Z=without_absorbed_effects(*rows, self.effects.factors)
            )
        Z, n_slopes = without_group_dummies(*rows, self.n_slopes, partitions)
        return dataclasses.replace(self, Z=Z, n_slopes=n_slopes)

    def reordered(self, order: jax.Array) -> Self:
        """The same fit with its rows in this order, and without its effects: profile them first."""
        Z = dataclasses.replace(self.Z, used=self.Z.used[order]).holding(self.Z.rows(order))
        return dataclasses.replace(
            self,
            Z=Z,
            residuals=self.residuals[order],
            scoring=self.scoring.reordered(order),
            distances=self.distances[order],
            effects=None,
        )


def parameter_map(to_coef: jax.Array, means: jax.Array) -> jax.Array:
    """The matrix from (level, theta) to (intercept, coef).

    coef = to_coef @ theta, and intercept = level - means @ coef.
    """
    return jnp.pad(to_coef, (1, 0)).at[0].set(jnp.append(1.0, -means @ to_coef))

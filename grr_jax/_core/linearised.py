"""A fit of any kind, seen near its solution.

There it is a sum over rows,

    params - their true values ~ H^-1 (g_1 + ... + g_n) / n,

for the loss's smoothed curvature H and row i's term g_i, which is about a(R_i) z_i: minus its part
of the sub-gradient. A `Linearised` holds all that this takes. It knows neither which fit made it,
nor how its rows depend on each other: that is a `Correlation`. Influence, covariance, draws and
derivatives are written against those two alone.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from grr_jax._core.bahadur import Bahadur, bahadur, score_slopes, terms_alone
from grr_jax._core.correlation import Correlation
from grr_jax._core.curvature import LONGEST_STEP
from grr_jax._core.design import Design
from grr_jax._core.height import HodgesLehmannHeight, QuantileHeight
from grr_jax._core.loss import Scoring
from grr_jax._support.arrays import nan_unless
from grr_jax._support.types import ByParameter, ByRow, Covariance, pytree

_WINDOW = 0.5  # Times tau n^(-1/5), the usual half-width for a density.
_LEAST_SLOPE = 0.02  # Times c_H. An effect whose rows are all far off still has a mean.
_TOLERANCE = 0.01  # Of the effects that are profiled out. The Hessian's error is about its square.


class ScoreNoise(NamedTuple):
    """What choices made from the data add to the error. With a fixed score they add nothing.

    Attributes:
        learned: None if the score was given; or else whether one could be learned.
        inflation: A learned score overstates its own curvature on the residuals that it was
            learned from. So H^-1 is too small, by this factor.
        deviation: A vector d, in the units of `params`, such that their covariance gains d d'. It
            comes from learning the score's shape, and from any choice of rows.
    """

    learned: jax.Array | None
    inflation: jax.Array
    deviation: ByParameter


@pytree
class Linearised:
    """The linear model e = Z theta + height + noise, for theta and height as changes from the fit.

    Attributes:
        Z: The predictions' derivatives in the whitened slopes theta, with any absorbed factors.
        residuals: From the intercept, and NaN in masked rows. Those that the fit tied are equal.
        scoring: Gives them their scores.
        tau: The classical 1 / c_H.
        spread: The residuals' interquartile range.
        tie: The distance within which residuals were made equal.
        height: How the line's height at the columns' means is estimated.
        params: The user's estimates: the intercept, and then the coefficients.
        to_params: The matrix that takes a change in (height, theta) to the change in `params`.
        undetermined: Which of `params` can move and change no rank.
        score_noise: What learning the score adds.
    """

    Z: Design
    residuals: ByRow
    scoring: Scoring
    tau: jax.Array
    spread: jax.Array
    tie: jax.Array
    height: QuantileHeight
    params: ByParameter
    to_params: Covariance
    undetermined: ByParameter
    score_noise: ScoreNoise

    rows_an_observation: ClassVar[int] = 1  # It is more where the loss ranks a row several times.

    @property
    def n(self) -> jax.Array:
        """The number of rows in use, as a float."""
        return self.Z.count

    @property
    def weights(self) -> jax.Array:
        """The rows' weights, of mean 1; and 0 in masked rows."""
        return self.Z.row_weights

    @property
    def step(self) -> jax.Array:
        """tau as the length of a Newton step, which is finite even where the loss is flat."""
        return jnp.fmin(self.tau, LONGEST_STEP * self.spread)

    def bahadur(self) -> Bahadur:
        """H^-1 and the g_i. The residuals must be in units of tau: see `in_units_of`."""
        return bahadur(self.Z, self.residuals, self.scoring)

    def terms_alone(self) -> Bahadur:
        """The g_i for a score test, which has no use for H."""
        return terms_alone(self.Z, self.residuals, self.scoring)

    def height_terms(self) -> jax.Array:
        """l_i, where the height's error at fixed slopes is the mean of the l_i."""
        return self.height.terms(self.residuals, self.weights, self.scoring)

    def height_shares(self, ranks: jax.Array) -> jax.Array:
        """How much the height moves with each row's residual. These shares sum to 1."""
        return self.height.row_shares(ranks, self.weights, self.n)

    @property
    def height_is_a_quantile(self) -> bool:
        """Whether it is a plain quantile of `residuals`, which a bootstrap draw can look up."""
        return not isinstance(self.height, HodgesLehmannHeight)

    def calibrated(self) -> Self:
        """The same, with its own tau and height if `residuals` are not a sample of the noise."""
        return self

    def among_rows(self, correlation: Correlation) -> Correlation:
        """How these rows depend on each other, from how the observations do."""
        return correlation

    def if_sound(self, is_sound: jax.Array) -> Self:
        """The same; or if not `is_sound`, a fit whose errors and draws are all NaN."""
        return replace(self, params=nan_unless(is_sound, self.params))

    def in_units_of(self, unit: jax.Array) -> Self:
        """The same fit with the response measured in `unit`, unless that is 0 or not finite."""
        unit = jnp.where((unit > 0) & jnp.isfinite(unit), unit, 1)
        return replace(
            self,
            residuals=self.residuals / unit,
            tau=self.tau / unit,
            spread=self.spread / unit,
            tie=self.tie / unit,
            height=self.height.in_units_of(unit),
            to_params=self.to_params * unit,
        )

    def in_parameters(self, matrix: jax.Array, origin: jax.Array, undetermined: jax.Array) -> Self:
        """The same fit, for the parameters origin + matrix @ params."""
        return replace(
            self,
            params=origin + matrix @ self.params,
            to_params=matrix @ self.to_params,
            undetermined=undetermined,
            score_noise=self.score_noise._replace(deviation=matrix @ self.score_noise.deviation),
        )

    def profiled(self) -> Self:
        """The same fit with any absorbed effects profiled out. It must be in units of tau.

        An effect that rests on a few rows is never known well, however many groups there are. But
        the loss at the best effects is a sum over groups like any other. By the theorem of Frisch,
        Waugh and Lovell, its Hessian in the slopes is that of Z - D (D'SD)^-1 D'SZ, for the
        effects' dummies D and the diagonal S of the slopes psi'(e_i) of the rows' scores.
        """
        if self.Z.effects is None:
            return self
        slopes = score_slopes(self.residuals, self.scoring, _WINDOW * self.n**-0.2)
        slopes = jnp.maximum(slopes, _LEAST_SLOPE * self.weights)
        factors, Z = self.Z.effects.factors, self.Z.rows()
        left = factors.less(Z, factors.fit(Z, slopes, _TOLERANCE))
        identity = jnp.eye(len(self.Z.mean), dtype=self.Z.dtype)
        mean = self.weights @ left / self.n
        return replace(self, Z=replace(self.Z, values=left, mean=mean, whitener=identity))


def parameter_map(to_coef: jax.Array, means: jax.Array) -> jax.Array:
    """The matrix from (height, theta) to (intercept, coef).

    coef = to_coef @ theta, and intercept = height - means @ coef.
    """
    return jnp.pad(to_coef, (1, 0)).at[0].set(jnp.append(1.0, -means @ to_coef))


class Move(NamedTuple):
    """A change in each row's fitted value."""

    by_row: ByRow


def excess_loss(fit: Linearised, move: Move) -> jax.Array:
    """How far the loss rises if the fitted values move so.

    As in `rank_point`, it is the mean of (a' - a) e' - a * move, for the new residuals e' and their
    scores a'. So a huge response, whose rank does not change, drops out.
    """
    moved, scores = fit.residuals - move.by_row, fit.scoring(fit.residuals)
    return jnp.nansum((fit.scoring(moved) - scores) * moved - scores * move.by_row) / fit.n


def snapped(residuals: jax.Array, tie: jax.Array) -> jax.Array:
    """Residuals rounded to multiples of `tie`, so that no solver's last digits order tied ones."""
    steps = jnp.round(residuals / tie)
    return jnp.where(jnp.isfinite(steps), steps * tie, residuals)

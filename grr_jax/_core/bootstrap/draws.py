"""The paper's Algorithm 3: a `vmap` over draws of Rademacher multipliers.

A `Linearised` fit and a `Correlation` go in. Each draw gives every row, or every group, the
multiplier 1 + e for a random sign e, and then solves

    sum of (1 + e_i) w_i a(R_i) z_i = 0

for the whitened slopes, by descending from the fit. `Draws.batch` is that loop. It departs from the
printed algorithm chiefly in two ways: the ranks R_i are weighted by the multipliers too, and the
step is Newton's, H^-1, in place of a constant. docs/method.md lists the rest, with the reasons.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from scipy.special import ndtri

from grr_jax._core.bahadur import Bahadur
from grr_jax._core.bootstrap.heights import LinearHeightOfDraw, QuantileOfDraw, height_of_draws
from grr_jax._core.bootstrap.multipliers import RareRows, coins_of_groups, kept_rows, rare_rows
from grr_jax._core.correlation import Correlation
from grr_jax._core.linearised import Linearised
from grr_jax._core.loss import Scoring
from grr_jax._core.newton import Descent, damped_newton
from grr_jax._support import blocks
from grr_jax._support.arrays import namespace, times
from grr_jax._support.types import AnyArray, Axes, PyTree, Scalar, at_rows, pytree
from grr_jax.ranking._ranks import argsort, invert

_MAX_STEPS = 25  # Newton's steps settle in 2 or 3. A draw that takes this many is adrift.
_SETTLED = 0.2  # In standard errors. That last step is still taken, so far less than it remains.
# This share of the draws is reflected about the fit. Where a few far-out rows of X set a slope, the
# draws' skew says only which of them this sample happens to hold, and often points the wrong way.
_REFLECTED = 0.25
# A draw's coins take its key's first numbers. Its signs and normals come from keys folded with
# these, which no row's number reaches. So padding changes none.
_FOR_SIGNS, _FOR_NORMALS = 0xFFFFFFFF, 0xFFFFFFFE


class Batch(NamedTuple):
    """Finished draws, along the first axis of each field."""

    params: Annotated[jax.Array, Axes("draws", "parameters")]  # The intercept comes first.
    converged: Annotated[jax.Array, Axes("draws")]


@pytree
class DrawnModel:
    """How the residuals move with a draw's whitened slopes. Here they are e - Z shift."""

    def distances(self, fit: Linearised) -> jax.Array:
        """Each row's from the centre of X. It orders the rows whose residuals are tied."""
        return fit.Z.squared_distances()

    def descent_direction(
        self, fit: Linearised, scoring: Scoring, shift: jax.Array, reflection: Scalar
    ) -> jax.Array:
        """Z'a / n, which is minus the sub-gradient. It is NaN where the model has no value."""
        return fit.Z.correlate(scoring(fit.residuals - fit.Z.apply(shift)))

    def finished(self, params: jax.Array) -> jax.Array:
        """A draw's intercept and coefficients, from their values to first order."""
        return params


@pytree
class Draws:
    """All that the draws of one fit share.

    Attributes:
        fit: In units of tau. Its rows are in order of residual unless they are long, since sorting
            those would copy X.
        parts: Its Bahadur representation.
        newton: H^-1; or 0 for a perfect fit, whose draws do not move.
        direction_at_fit: Z'a / n at the fit itself, if its score was learned; and otherwise 0.
        coin_by_rank: Each row's rank, or None if the rows are in order. A row's coin goes by its
            rank, so that the draws do not depend on the order of the rows.
        coin_by_group: None, or the coin that each row shares with its group.
        height: Gives a draw's height. It is None with absorbed effects: they take up each group's
            height, so no multiplier shows its error, and a normal one is drawn.
        rare: Tells which draws have lost a whole category.
        model: Gives a draw's sub-gradient.
    """

    fit: Linearised
    parts: Bahadur
    newton: jax.Array
    direction_at_fit: Scalar
    coin_by_rank: jax.Array | None
    coin_by_group: jax.Array | None
    height: QuantileOfDraw | LinearHeightOfDraw | None
    rare: RareRows
    model: DrawnModel

    def batch(self, keys: jax.Array) -> Batch:
        """One draw for each key, side by side."""
        kept, signs = jax.vmap(self._coins)(keys)
        first_moves, put_back = self._linear_moves(kept, signs)
        params, settled = jax.vmap(self._draw)(keys, kept, first_moves, put_back)
        return Batch(params, settled & self.rare.identified(kept))

    def _coins(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The rows whose multiplier is 2; and a second coin for each row, whatever its group."""
        n, for_signs = len(self.fit.residuals), jax.random.fold_in(key, _FOR_SIGNS)
        coins = self.coin_by_rank if self.coin_by_group is None else self.coin_by_group
        kept = kept_rows(key, n, coins) & (self.fit.weights > 0)
        return kept, kept_rows(for_signs, n, self.coin_by_rank)

    def _linear_moves(self, kept: jax.Array, signs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each draw, two moves of the slopes that take no ranking.

        The first is its own to first order, H^-1 sum of (1 + e_i) g_i / n. The second puts back,
        with a random sign, the share hat_i of each row's score that the fit took.
        """

        def of_block(Z: jax.Array, parts: PyTree, kept: jax.Array, signs: jax.Array) -> jax.Array:
            scores, weights, bins, hat = parts
            terms = self.parts.terms(Z, scores, weights, bins)
            taken = times(hat * weights, self.parts.centred(Z, weights, bins))
            multipliers, signs = 2 * kept.T.astype(Z.dtype), 2 * signs.T.astype(Z.dtype) - 1
            return jnp.stack([multipliers @ terms, signs @ taken])

        by_row = self.parts.scores, self.parts.weights, self.parts.bins, self.parts.hat
        first, second = (
            self.fit.Z.summed(of_block, by_row, kept.T, signs.T) @ self.newton / self.fit.n
        )
        return first, second

    def _draw(
        self, key: jax.Array, kept: jax.Array, first_move: jax.Array, put_back: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """One draw's intercept and coefficients, and whether it settled.

        It takes damped Newton steps on its loss, unless it kept no row. Then it gains the noise
        that no multiplier can show.
        """
        fit, is_empty = self.fit, ~jnp.any(kept)
        weights = jnp.where(kept | is_empty, fit.weights, 0)
        normals = jax.random.normal(jax.random.fold_in(key, _FOR_NORMALS), (2,), jnp.float32)
        for_reflection, noise = normals.astype(first_move.dtype)
        one = jnp.ones_like(noise)
        reflection = jnp.where(for_reflection < float(ndtri(_REFLECTED)), -one, one)

        def newton_step(shift: jax.Array) -> jax.Array:
            scoring = fit.scoring.weighted(weights)
            direction = self.model.descent_direction(fit, scoring, shift, reflection)
            return self.newton @ (direction - self.direction_at_fit)

        def is_done(at: Descent) -> jax.Array:
            return is_empty | (at.steps >= _MAX_STEPS) | self._is_settled(at)

        end = damped_newton(newton_step, is_done, first_move)
        shift = end.shift + put_back
        if self.height is None:
            height = noise * fit.height.std_error
        else:
            height = reflection * self.height.change(weights, shift)
        change = jnp.append(height, reflection * fit.score_noise.inflation * shift)
        params = fit.params + (fit.to_params @ change + noise * fit.score_noise.deviation)
        return self.model.finished(params), self._is_settled(end)

    def _is_settled(self, at: Descent) -> jax.Array:
        """Whether its last move was small. The first only extrapolates, and so proves nothing."""
        std_error = jnp.sqrt(jnp.sum(self.newton**2, axis=1) / self.fit.n)
        return (at.steps > 1) & jnp.all(jnp.abs(at.move) <= _SETTLED * std_error)


def draws_of(fit: Linearised, correlation: Correlation, model: DrawnModel) -> Draws:
    """Works out once what all the draws share."""
    groups = fit.among_rows(correlation).multiplier_groups()
    coin_by_group = None if groups is None else coins_of_groups(fit, groups)
    # Tied rows go by their distance from the centre, rounded so that equal ones stay in order.
    by_distance = argsort(model.distances(fit).astype(jnp.float32))
    is_perfect, fit = ~(fit.step > 0), fit.in_units_of(fit.step).profiled()
    order = by_distance[argsort(fit.residuals[by_distance])]
    is_long = len(order) > blocks.LONG
    if not is_long:
        fit, model = at_rows((fit, model), order)
        coin_by_group = None if coin_by_group is None else coin_by_group[order]

    parts, learned = fit.bahadur(), fit.score_noise.learned
    # In the oldest pickles, a learned score is not quite the one that its fit minimised.
    at_fit = 0 if learned is None else jnp.where(learned, fit.Z.correlate(parts.scores), 0)
    height = height_of_draws(fit, parts.ranks, order if is_long else None)
    return Draws(
        fit=fit,
        parts=parts,
        newton=jnp.where(is_perfect, 0, parts.inverse_hessian),
        direction_at_fit=at_fit,
        coin_by_rank=invert(order) if is_long else None,
        coin_by_group=coin_by_group,
        height=height if fit.Z.effects is None else None,
        rare=rare_rows(fit, parts.leverage),
        model=model,
    )


def standard_errors(draws: AnyArray) -> AnyArray:
    """The standard deviation of each column of draws, which have the shape `(..., n_draws, k)`."""
    return draws.std(axis=-2, ddof=1)


def percentile_intervals(draws: AnyArray, level: float, t: AnyArray | None = None) -> jax.Array:
    """Those of draws of shape `(..., n_draws, k)`, with their two ends along a last axis.

    Where the draws' spread rests on few groups, `t` is Student's quantile at this level, and they
    widen as it does on the normal's.
    """
    xp = namespace(draws)
    points = xp.asarray([1 - level, 1 + level, 1], draws.dtype) / 2
    found = xp.moveaxis(xp.quantile(draws, points, axis=-2), 0, -1)
    ends, median = found[..., :2], found[..., 2:]
    if t is None:
        return ends
    return median + t[..., None] / float(ndtri((1 + level) / 2)) * (ends - median)

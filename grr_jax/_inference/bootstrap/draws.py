"""The paper's Algorithm 3: a `vmap` over draws of Rademacher multipliers.

A `Linearised` fit and a `Correlation` go in. Each draw gives every row, or every group, the
multiplier 1 + e for a random sign e, and then solves

    sum of (1 + e_i) w_i a(R_i) z_i = 0

for the whitened slopes, by descending from the fit. `Draws.batch` is that loop. It departs from the
printed algorithm in two ways: the ranks R_i are weighted by the multipliers too, and the step is
Newton's, H^-1, in place of a constant. docs/method.md gives the reasons. For a model that is not
linear, z_i and the residuals move with the draw, and a `CurvedModel` gives them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from scipy.special import ndtri

from grr_jax._inference.bootstrap import batches
from grr_jax._inference.bootstrap.curved import CurvedModel
from grr_jax._inference.bootstrap.level import LinearLevelOfDraw, QuantileOfDraw, level_of_draws
from grr_jax._inference.bootstrap.multipliers import coins_of_groups, kept_rows
from grr_jax._inference.bootstrap.rare_rows import RareRows, rare_rows
from grr_jax._linear.bahadur import Bahadur
from grr_jax._linear.correlation import Correlation
from grr_jax._linear.linearised import Linearised
from grr_jax._linear.whitened import Whitened
from grr_jax._support import blocks
from grr_jax._support.pytree import pytree
from grr_jax.ranking._ranks import argsort, invert
from grr_jax.scores._scoring import Scoring

_MAX_STEPS = 25  # Newton's steps settle in 2 or 3. A draw that takes this many is adrift.
_SETTLED = 0.2  # In standard errors. That last step is still taken, so far less than it remains.
_OVERSHOOT = 0.3  # A move that undoes this share of the last one halves all later moves.
# This share of the draws is reflected about the fit. Where a few far-out rows of X set a slope, the
# draws' skew says only which of them this sample happens to hold, and often points the wrong way.
_REFLECTED = 0.25
# A draw's coins take its key's first numbers, and the rest are folded in from the far end. So
# padding changes none.
_FOR_SIGNS, _FOR_NORMALS = 0xFFFFFFFF, 0xFFFFFFFE


class _Draw(NamedTuple):
    """One draw on its way."""

    kept: jax.Array  # The rows whose multiplier is 2. The others' is 0.
    reflection: jax.Array  # -1 if it is to be reflected about the fit, and otherwise 1.
    shift: jax.Array  # Its whitened slopes, less the fit's.
    move: jax.Array  # The latest step.
    damping: jax.Array  # The share of Newton's step that it takes.
    steps: jax.Array  # How many it has taken; or 0, if it kept no row and so takes none.


class Batch(NamedTuple):
    """Finished draws, along the first axis of each field."""

    params: jax.Array  # The intercept, and then the coefficients.
    converged: jax.Array
    effort: batches.Effort  # The batch's, spread evenly over its draws.


def _normals(key: jax.Array, dtype: DTypeLike) -> jax.Array:
    """A draw's two normal numbers: one decides its reflection, and one adds noise."""
    return jax.random.normal(jax.random.fold_in(key, _FOR_NORMALS), (2,), jnp.float32).astype(dtype)


def _descent_direction(fit: Linearised, scoring: Scoring, shift: jax.Array) -> jax.Array:
    """Z'a / n, which is minus the sub-gradient, with the whitened slopes moved by `shift`."""
    return fit.Z.correlate(scoring(fit.residuals - fit.Z.apply(shift))) / fit.n


@pytree
class _RowSums:
    """The two sums over rows that every draw takes, each under factors of its own.

    Attributes:
        parts: The fit's Bahadur representation.
        taken: hat_i w_i / n. The fit took the share hat_i of each row's score.
        formed: The rows of both sums, as matrices; or None for long data, where each would be as
            large as X. With them a batch of draws takes two products, and without them five.
    """

    parts: Bahadur
    taken: jax.Array
    formed: tuple[jax.Array, jax.Array] | None

    def of_terms(self, Z: Whitened, factors: jax.Array) -> jax.Array:
        """The sum of factor_i g_i."""
        if self.formed is None:
            return self.parts.sum_of_terms(Z, factors)
        return factors @ self.formed[0]

    def of_taken(self, Z: Whitened, factors: jax.Array) -> jax.Array:
        """The sum of factor_i taken_i (z_i - m_i)."""
        if self.formed is None:
            return self.parts.sum_of_centred(Z, factors * self.taken)
        return factors @ self.formed[1]


def _row_sums(fit: Linearised, parts: Bahadur) -> _RowSums:
    taken = parts.hat * fit.weights / fit.n
    if len(taken) > blocks.LONG:
        return _RowSums(parts, taken, None)
    Z = fit.Z.rows()
    terms = parts.terms(Z, parts.scores, parts.weights, parts.bins)
    centred = parts.centred(Z, parts.weights, parts.bins)
    return _RowSums(parts, taken, (terms, taken[:, None] * centred))


@pytree
class Draws:
    """All that the draws of one fit share.

    Attributes:
        fit: In units of tau. Its rows are in order of residual unless they are long, since sorting
            those would copy X.
        sums: Its rows' terms, to be summed under a draw's multipliers.
        newton: H^-1; or 0 for a perfect fit, whose draws do not move.
        direction_at_fit: Z'a / n at the fit itself, where that is not quite a stationary point.
        coin_by_rank: Each row's rank, or None if the rows are in order. A row's coin goes by its
            rank, so that the draws do not depend on the order of the rows.
        coin_by_group: None, or the coin that each row shares with its group.
        level: Gives a draw's level. It is None with absorbed effects: they take up each group's
            level, so no multiplier shows its error, and a normal one is drawn.
        rare: Tells which draws have lost a whole category.
        model: None if the fit's model is linear.
    """

    fit: Linearised
    sums: _RowSums
    newton: jax.Array
    direction_at_fit: jax.Array
    coin_by_rank: jax.Array | None
    coin_by_group: jax.Array | None
    level: QuantileOfDraw | LinearLevelOfDraw | None
    rare: RareRows
    model: CurvedModel | None

    def batch(self, keys: jax.Array) -> Batch:
        """One draw for each key, side by side."""
        started = jax.vmap(self._start)(keys)
        ended, effort = batches.step_until_settled(self._step, self._is_going, started, len(keys))
        params = jax.vmap(self._params)(keys, ended)
        converged = jax.vmap(self._is_settled)(ended) & self.rare.identified(ended.kept)
        return Batch(params, converged, effort.by_draw(len(keys)))

    def _start(self, key: jax.Array) -> _Draw:
        """Tosses the coins. The first move is the linear one, H^-1 sum of (1 + e_i) g_i / n."""
        fit = self.fit
        coins = self.coin_by_rank if self.coin_by_group is None else self.coin_by_group
        kept = kept_rows(key, len(fit.residuals), coins) & (fit.weights > 0)
        steps = jnp.any(kept).astype(jnp.int32)
        kept |= ~jnp.any(kept)
        move = self.newton @ self.sums.of_terms(fit.Z, kept.astype(fit.Z.dtype)) * (2 / fit.n)
        one = jnp.ones((), move.dtype)
        reflection = jnp.where(_normals(key, move.dtype)[0] < float(ndtri(_REFLECTED)), -one, one)
        return _Draw(kept, reflection, shift=move, move=move, damping=one, steps=steps)

    def _step(self, draw: _Draw) -> _Draw:
        """One damped Newton step on the draw's loss."""
        scoring = self.fit.scoring.weighted(jnp.where(draw.kept, self.fit.weights, 0))
        if self.model is None:
            direction = _descent_direction(self.fit, scoring, draw.shift)
        else:
            direction = self.model.descent_direction(self.fit, scoring, draw.shift, draw.reflection)
        move = draw.damping * self.newton @ (direction - self.direction_at_fit)
        if self.model is not None:  # A draw that has left the model's domain turns back.
            move = jnp.where(jnp.all(jnp.isfinite(move)), move, -draw.shift / 2)
        # Undoing much of the last move means a kink between the two, or too long a step.
        factor = jnp.where(move @ draw.move < -_OVERSHOOT * draw.move @ draw.move, 0.5, 1.0)
        move *= factor
        return draw._replace(
            shift=draw.shift + move, move=move, damping=draw.damping * factor, steps=draw.steps + 1
        )

    def _is_settled(self, draw: _Draw) -> jax.Array:
        """Whether its last move was small. The first only extrapolates, and so proves nothing."""
        std_error = jnp.sqrt(jnp.sum(self.newton**2, axis=1) / self.fit.n)
        return (draw.steps > 1) & jnp.all(jnp.abs(draw.move) <= _SETTLED * std_error)

    def _is_going(self, draw: _Draw) -> jax.Array:
        sound = (draw.steps > 0) & (draw.steps < _MAX_STEPS) & jnp.all(jnp.isfinite(draw.shift))
        return sound & ~self._is_settled(draw)

    def _params(self, key: jax.Array, draw: _Draw) -> jax.Array:
        """The draw's intercept and coefficients, with the noise that no multiplier can show."""
        fit, dtype = self.fit, self.fit.Z.dtype
        reflection, normal = draw.reflection, _normals(key, dtype)[1]

        # The fit took the share hat_i of each row's score. That is put back, with a random sign.
        for_signs = jax.random.fold_in(key, _FOR_SIGNS)
        signs = 2 * kept_rows(for_signs, len(fit.residuals), self.coin_by_rank).astype(dtype) - 1
        shift = draw.shift + self.newton @ self.sums.of_taken(fit.Z, signs)

        if self.level is None:
            level = normal * fit.level.std_error
        else:
            level = reflection * self.level.change(jnp.where(draw.kept, fit.weights, 0), shift)
        change = jnp.append(level, reflection * fit.score_noise.inflation * shift)
        params = fit.params + (fit.to_params @ change + normal * fit.score_noise.deviation)
        return params if self.model is None else self.model.with_intercept_mended(params)


def draws_of(fit: Linearised, correlation: Correlation, model: CurvedModel | None = None) -> Draws:
    """Works out once what all the draws share."""
    groups = correlation.multiplier_groups()
    coin_by_group = None if groups is None else coins_of_groups(fit, groups)
    is_perfect, has_effects = ~(fit.step > 0), fit.effects is not None
    unprofiled = fit.in_units_of(fit.step)
    fit = unprofiled.profiled(correlation.partitions)
    model = None if model is None else model.profiled(unprofiled, fit)

    # Tied rows go by their distance from the centre, rounded so that equal ones stay in order.
    by_distance = argsort(fit.distances.astype(jnp.float32))
    order = by_distance[argsort(fit.residuals[by_distance])]
    is_long = len(order) > blocks.LONG
    if not is_long:
        fit = fit.reordered(order)
        coin_by_group = None if coin_by_group is None else coin_by_group[order]
        model = None if model is None else dataclasses.replace(model, order=order)

    def widened(part: jax.Array) -> jax.Array:
        return part.astype(fit.Z.dtype) if jnp.issubdtype(part.dtype, jnp.floating) else part

    parts = jax.tree.map(widened, fit.narrowed().bahadur())
    # A learned score from format 1 is not quite the one that its fit minimised.
    at_fit = _descent_direction(fit, fit.scoring, jnp.zeros(fit.Z.n_columns, fit.Z.dtype))
    return Draws(
        fit=fit,
        sums=_row_sums(fit, parts),
        newton=jnp.where(is_perfect, 0, parts.inverse_hessian),
        direction_at_fit=jnp.where(fit.score_noise.learned, at_fit, 0),
        coin_by_rank=invert(order) if is_long else None,
        coin_by_group=coin_by_group,
        level=None if has_effects else level_of_draws(fit, parts.ranks, order if is_long else None),
        rare=rare_rows(fit, parts.leverage),
        model=model,
    )

"""One bootstrap draw: Algorithm 3 from the fit, with weighted ranks and Newton's steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from scipy.special import ndtri

from grr_jax._inference.bootstrap.multipliers import kept_rows
from grr_jax._linear.curvature import SortedResiduals
from grr_jax._linear.rows import Rows
from grr_jax._linear.sensitivity import Sensitivity
from grr_jax._support.pytree import pytree
from grr_jax.scores._scoring import Scoring

_MAX_STEPS = 25  # Newton's steps settle in 2 or 3. A draw that takes this many is adrift.
_SETTLED = 0.2  # In standard errors. That last step is still taken, so far less than it remains.
_OVERSHOOT = 0.3  # A move that undoes this share of the last one halves all later moves.
# This share of the draws is mirrored about the fit. Where a few far-out rows of X set a slope, the
# draws' skew says only which of them this sample happens to hold, and often points the wrong way.
_MIRRORED = 0.25


@pytree
class Sample:
    """The data. A row's multiplier goes by its rank or its group, and so not by row order.

    Attributes:
        rows: In order of residual, unless they are long: sorting those would copy X.
        order: None, or else the order that would sort them; and `places` its inverse.
        groups: None, or each row's group.
    """

    rows: Rows
    e: SortedResiduals
    order: Any
    places: Any
    groups: Any

    def pull(self, scoring: Scoring, shift: jax.Array) -> jax.Array:
        """Minus the sub-gradient of a draw's loss, with the coefficients moved by `shift`."""
        rows = self.rows
        return rows.correlate(scoring(rows.residuals - rows.apply(shift))) / rows.n


class Newton(NamedTuple):
    """The inverse Hessian, and the move that each row's multiplier makes to first order.

    With noise independent of X the former is tau times the identity. Real data can be far from
    that, and a scalar step then crawls in one direction and diverges in another.

    Attributes:
        tilt: The pull at the fit itself, where that is not quite a stationary point.
    """

    matrix: jax.Array
    parts: Sensitivity
    tilt: jax.Array


class Draw(NamedTuple):
    """A draw on its way. `shift` is of the whitened slopes, and `move` is its latest part."""

    kept: jax.Array
    shift: jax.Array
    move: jax.Array
    damping: jax.Array
    steps: jax.Array


def _coins(sample: Sample, key: jax.Array) -> jax.Array:
    groups = sample.places if sample.groups is None else sample.groups
    return kept_rows(key, len(sample.rows.residuals), groups) & (sample.rows.weights > 0)


def begin(sample: Sample, newton: Newton, key: jax.Array) -> Draw:
    """Its first move is the one to first order. One that would keep no row takes no step."""
    kept, rows = _coins(sample, key), sample.rows
    kept, steps = kept | ~jnp.any(kept), jnp.where(jnp.any(kept), 1, 0).astype(jnp.int32)
    first = newton.matrix @ newton.parts.influence_sum(rows, kept.astype(rows.dtype)) * (2 / rows.n)
    return Draw(kept, first, first, jnp.ones((), first.dtype), steps)


def settled(sample: Sample, newton: Newton, draw: Draw) -> jax.Array:
    # The first move only extrapolates from the fit, so it proves nothing.
    std_error = jnp.sqrt(jnp.sum(newton.matrix**2, axis=1) / sample.e.n)
    return (draw.steps > 1) & jnp.all(jnp.abs(draw.move) <= _SETTLED * std_error)


def going(sample: Sample, newton: Newton, draw: Draw) -> jax.Array:
    sound = (draw.steps > 0) & (draw.steps < _MAX_STEPS) & jnp.all(jnp.isfinite(draw.shift))
    return sound & ~settled(sample, newton, draw)


def step(sample: Sample, newton: Newton, draw: Draw) -> Draw:
    scoring = sample.rows.scoring.weighted(jnp.where(draw.kept, sample.rows.weights, 0))
    move = draw.damping * newton.matrix @ (sample.pull(scoring, draw.shift) - newton.tilt)
    # Undoing much of the last move means a kink between the two, or too long a step.
    factor = jnp.where(move @ draw.move < -_OVERSHOOT * draw.move @ draw.move, 0.5, 1.0)
    move *= factor
    return Draw(draw.kept, draw.shift + move, move, draw.damping * factor, draw.steps + 1)


def finish(sample: Sample, newton: Newton, key: jax.Array, draw: Draw) -> tuple[jax.Array, ...]:
    """The draw's whole shift; 1, or -1 to mirror it; and a standard normal value."""
    rows = sample.rows
    # Rows take the key's first numbers and the rest are folded in, so padding changes neither.
    for_signs, for_rest = (jax.random.fold_in(key, 0xFFFFFFFF - i) for i in range(2))
    signs = 2 * kept_rows(for_signs, len(rows.residuals), sample.places).astype(rows.dtype) - 1
    # The fit took up a part of each row's pull, which no multiplier can show.
    unseen = newton.parts.hat * rows.weights / rows.n
    shift = draw.shift + newton.matrix @ newton.parts.centred_sum(rows, signs * unseen)
    coin, luck = jax.random.normal(for_rest, (2,), jnp.float32).astype(rows.dtype)
    return shift, jnp.where(coin < float(ndtri(_MIRRORED)), -1, 1).astype(rows.dtype), luck

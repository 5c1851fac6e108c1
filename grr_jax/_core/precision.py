"""How finely a fit's residuals can be told apart, and so which of them count as tied.

A solver reaches a kink only so closely, and rounding blurs the rest. float32 has 7 digits, so once
the fitted values are 10,000 times the noise, only 3 are left for it. float64 has digits to spare.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.curvature import ROUNDINGS
from grr_jax._core.problem import FittedLine, Problem
from grr_jax._support.types import Count
from grr_jax.ranking._ranks import sample_quantile, spread

_ABSORBED_TIE = (
    2e-3  # How far apart absorbed effects leave tied rows, as a share of the middle 90%.
)
# Treating residuals as tied within this share of their spread moves errors by about 1%.
_HARMLESS_TIE = 0.005
_FEWEST_ROUNDINGS = 2  # Within which residuals are tied, however little noise there is.
_EXACT = 2  # Residuals whose spread is under so many roundings may be those of an exact line.
# Residuals within this many roundings of the data, or this share of y's spread, are none.
_STORAGE_ROUNDINGS, _SOLVED = 4, 1e-12


class Precision(NamedTuple):
    """What rounding and the solver leave of a line's residuals."""

    resolution: jax.Array  # The error of one. `tie_distance` takes it.
    is_perfect: jax.Array  # Whether they are nothing but that.
    is_spent: jax.Array  # Whether there is noise, but too few digits of it for standard errors.


def _with_absorbed_effects(ordered: jax.Array, count: Count) -> jax.Array:
    """The resolution at which rows tie, if a tenth of them lie within `_ABSORBED_TIE`; or 0."""
    quantiles = sample_quantile(ordered, count, jnp.linspace(0, 1, 21, dtype=ordered.dtype))
    reach = _ABSORBED_TIE * (quantiles[-2] - quantiles[1])
    return jnp.where(jnp.any(quantiles[2:] - quantiles[:-2] < reach), reach / ROUNDINGS, 0)


def precision_of(problem: Problem, line: FittedLine) -> Precision:
    design, response, ordered = problem.design, problem.response, line.ordered
    columns, eps, sizes = design.columns, jnp.finfo(design.dtype).eps, jnp.abs(line.coef)
    resolution = rounding = response.resolution(design.to_theta(line.coef))
    if design.effects is not None:  # They may cancel most of the fitted values.
        typical = jnp.sum(jnp.abs(columns.values @ (line.coef * columns.unit))) / design.count
        resolution = rounding = jnp.maximum(rounding, eps * typical)

    # Storing y and X rounds them in proportion to their size, whatever their spread.
    stored = eps * (jnp.abs(response.origin) + jnp.abs(design.column_means) @ sizes)
    extent = ordered[response.count - 1] - ordered[0]
    is_perfect = extent <= _STORAGE_ROUNDINGS * stored + _SOLVED * response.scale

    is_spent = jnp.bool(False)
    if design.dtype != jnp.float64:
        width = spread(ordered, response.count)
        has_room = _FEWEST_ROUNDINGS * rounding <= _HARMLESS_TIE * width
        # The usual margin of `ROUNDINGS` must not blur real noise.
        harmless = jnp.minimum(rounding, _HARMLESS_TIE * width / ROUNDINGS)
        resolution = jnp.where(has_room, harmless, rounding)
        stored += eps * (columns.unit * jnp.sqrt(jnp.diag(design.covariance))) @ sizes
        is_spent = ~has_room & (width > jnp.maximum(_EXACT * rounding, stored))
    if design.effects is not None:
        resolution = jnp.maximum(resolution, _with_absorbed_effects(ordered, response.count))
    return Precision(resolution, is_perfect, is_spent)

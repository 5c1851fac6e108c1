"""Where the default solver starts.

A problem goes in, and out comes a least-squares fit that gross outliers do not carry far off. It
follows any change of units or origin, and so then does the solver's whole path. That makes even a
minimum that is not unique, or only local, the same for equivalent data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.effects import Labels
from grr_jax._core.problem import Problem
from grr_jax._support import control
from grr_jax._support.arrays import reciprocal, times
from grr_jax.solvers._absorbed import JointProblem, centre_and_width

_GROSS = 1e6  # A response this many interquartile ranges from the median is left out.
_MOST_PASSES = 30
_CLIPPED = 5  # With absorbed effects, the response is clipped this many widths from its median.
_EFFECTS_TOLERANCE = 1e-4  # Of their least squares, relative to the response. It is only a start.


class _Refinement(NamedTuple):
    """Least squares on the rows that are kept, part of the way."""

    theta: jax.Array
    moving: jax.Array  # Whether another pass could move theta by more than its rounding.
    passes: jax.Array


def _least_squares(problem: Problem) -> jax.Array:
    """The whitened slopes of least squares, without the grossest outliers.

    On whitened columns they are Z'y / n. With rows left out Z is not quite white, so the same
    formula is applied to the residuals until it adds nothing.
    """
    design, y = problem.design, problem.response.values
    kept = jnp.abs(y) <= _GROSS * problem.response.scale
    weights = times(design.weights, kept.astype(y.dtype))

    def slopes_of(values: jax.Array) -> jax.Array:
        values = jnp.where(kept, values, 0)
        return design.correlate(weights * (values - weights @ values / jnp.sum(weights)))

    def refine(state: _Refinement) -> _Refinement:
        move = slopes_of(problem.residuals(state.theta))
        moving = jnp.linalg.norm(move) > problem.response.resolution(state.theta)
        return _Refinement(state.theta + move, moving, state.passes + 1)

    def going(state: _Refinement) -> jax.Array:
        return state.moving & (state.passes < _MOST_PASSES)

    some_left_out = jnp.sum(kept, dtype=y.dtype) < design.count
    first = _Refinement(slopes_of(y), some_left_out, jnp.int32(0))
    return control.while_loop(going, refine, first).theta


def start(problem: Problem, init: jax.Array | None) -> jax.Array:
    """The whitened slopes of `init`, or of least squares, nudged off any exact ties.

    Rounded data has exact ties there. Left to rounding, they would make the path erratic. The nudge
    is in a fixed, irregular direction: well above rounding, and far below any standard error.
    """
    theta = _least_squares(problem) if init is None else problem.design.to_theta(init)
    direction = jnp.sin(jnp.arange(1, len(theta) + 1, dtype=theta.dtype))
    length = float(jnp.finfo(theta.dtype).eps) ** 0.75 * problem.response.scale
    return theta + length * jnp.where(problem.design.fitted, direction, 0)


def _large_medians(residuals: jax.Array, labels: Labels, width: jax.Array) -> jax.Array:
    """The median residual of each level, but 0 for those within `width` of 0."""
    # One lies further out only if half its level's rows do. Counting is quicker than sorting.
    sides = jnp.stack([residuals > width, residuals < -width, ~jnp.isnan(residuals)], axis=1)
    above, below, sizes = labels.sums(sides.astype(jnp.int32)).T
    medians = control.cond(
        jnp.any((sizes > 0) & (2 * jnp.maximum(above, below) >= sizes)),
        lambda: labels.middles(residuals).mean(axis=0),
        lambda: jnp.zeros(labels.size, residuals.dtype),
    )
    return jnp.where(jnp.abs(medians) > width, medians, 0)


def joint_start(problem: JointProblem, init: jax.Array | None) -> jax.Array:
    """The slopes and scaled effects of least squares on a clipped response. `init` sets the slopes.

    Clipping loses a large effect. So, a factor at a time, each effect then moves by the median of
    its rows' residuals, if that is more than the width of all the residuals.
    """
    design, factors, y = problem.design, problem.effects.factors, problem.response.values
    _, width = centre_and_width(y, problem.response)
    clipped = jnp.nan_to_num(jnp.clip(y, -_CLIPPED * width, _CLIPPED * width))
    clipped -= problem.design.row_weights @ clipped / design.count
    theta = (
        design.correlate(problem.design.row_weights * clipped)
        if init is None
        else design.to_theta(init)
    )
    effects = factors.fit(clipped[:, None], problem.design.row_weights, _EFFECTS_TOLERANCE)[:, 0]
    x = jnp.concatenate([theta, effects * reciprocal(problem.scales)])

    offset = len(theta)
    for labels, scales in zip(factors.labels, factors.parts(problem.scales), strict=True):
        residuals = problem.residuals(x)
        centre, width = centre_and_width(residuals, problem.response)
        moves = _large_medians(residuals - centre, labels, width) * reciprocal(scales)
        x = x.at[offset : offset + labels.size].add(moves)
        offset += labels.size
    return x

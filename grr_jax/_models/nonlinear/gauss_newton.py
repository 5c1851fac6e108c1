"""The two stages for a model that is any differentiable function of a vector of parameters.

Residuals r(x), their scores and a start go in, and a stationary point of L = mean(a(R_i) r_i) comes
out. Near any x the model is linear in the predictions' Jacobian J = -dr/dx, so L has

    sub-gradient g = -J' a(R) / n,    and expected Hessian c_H J'J / n, for centred J.

Stage one, `marquardt_stage`, takes damped Gauss-Newton steps with those. Stage two,
`whitened_stage`, whitens J once and then descends as a linear fit does.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax import schedules
from grr_jax._core.design import max_inflation
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Point
from grr_jax._models.nonlinear.modes import Function, Mode, jacobian
from grr_jax._models.nonlinear.signed import SignedScoring
from grr_jax._support import linalg
from grr_jax._support.arrays import spoiled_by, times
from grr_jax._support.control import choose
from grr_jax._support.types import Count, Flag, Scalar
from grr_jax.ranking._ranks import masked, sample_quantile, sort, spread
from grr_jax.solvers._loop import Log, StoppingRule, iterate
from grr_jax.solvers._neighbourhood import neighbourhood
from grr_jax.solvers._stage import descend, step_and_spread

RIDGE = 1e-4  # Added to J's correlations, since parameters may be redundant, as a network's are.
_OUTLYING = 1e3  # Times the median size of a residual. A larger one's rounding hides its moves.
_ROUNDINGS = 64  # A column of J is constant if it varies by fewer roundings of its mean.
_TOLERANCE = 1e-11  # Stage two's squared sub-gradient, and its excess loss as a share of tau.

# Stage one.
_PILOT_DISTANCE = 0.5  # It stops this many standard errors from its minimum.
_SUFFICIENT_DECREASE = 0.25  # A step must gain this share of what the slope promised (Armijo).
_DAMPING_FALL = 3  # The damping is divided by this after a step that does,
_DAMPING_RISE = 4  # and multiplied by this after one that does not.
_MOST_DAMPING = 1e4  # Past this the steps are too short to matter.


@dataclasses.dataclass(frozen=True)
class ResidualModel:
    """Residuals as a function of the parameters.

    Attributes:
        function: Maps x to r(x).
        where: None, or the rows to use.
        mode: A way to differentiate `function` along a direction.
    """

    function: Function
    where: jax.Array | None
    mode: Mode

    def residuals(self, x: jax.Array) -> jax.Array:
        """r(x), with 0 in masked rows, as sums and derivatives need."""
        values = self.function(x)
        return values if self.where is None else jnp.where(self.where, values, 0)

    def for_ranking(self, residuals: jax.Array) -> jax.Array:
        """The residuals with NaN in masked rows, as a `Scoring` needs."""
        return masked(residuals, self.where)[0]

    def along(self, x: jax.Array, basis: jax.Array) -> "ResidualModel":
        """The model theta -> r(x + basis @ theta)."""
        return ResidualModel(lambda theta: self.function(x + basis @ theta), self.where, self.mode)

    def spread(self, x: jax.Array) -> jax.Array:
        """The interquartile range of r(x)."""
        residuals, count = masked(self.function(x), self.where)
        return spread(sort(residuals), count)

    def outlier_size(self, x: jax.Array) -> jax.Array:
        """The size of a residual whose rounding would hide the model's moves near x."""
        sizes, count = masked(jnp.abs(self.function(x)), self.where)
        return _OUTLYING * sample_quantile(sort(sizes), count, 0.5)

    def distance(self, scoring: Scoring, x: jax.Array, other: jax.Array) -> jax.Array:
        """The standard deviation of r(other) - r(x), under the rows' weights. NaN becomes inf."""
        n = scoring.count.astype(x.dtype)
        change = self.residuals(other) - self.residuals(x)
        change -= jnp.sum(times(scoring.weights, change)) / n
        squares = times(scoring.weights, change**2)
        return jnp.nan_to_num(jnp.sqrt(jnp.sum(squares, where=self.where) / n), nan=jnp.inf)

    def evaluate(
        self,
        scoring: Scoring,
        outlier_size: jax.Array,
        x: jax.Array,
        reference: Point | None = None,
    ) -> Point:
        """The loss and sub-gradient at x, and the loss's change from `reference`.

        Subtracting two losses would lose that change beside an outlier. So it is summed as
        ((a - a_old)'r + a_old'(r - r_old)) / n. In rows past `outlier_size`, r - r_old is taken
        from r's derivative midway between the two points.
        """
        n = scoring.count.astype(x.dtype)
        residuals, vjp = jax.vjp(self.residuals, x)
        scores = scoring(self.for_ranking(residuals))
        loss = scores @ residuals / n
        change = jnp.zeros((), x.dtype)
        if reference is not None:
            old_scores, old_residuals = reference.memory
            outlying = jnp.abs(old_residuals) > outlier_size
            _, vjp_midway = jax.vjp(self.residuals, (x + reference.x) / 2)
            (outliers_gradient,) = vjp_midway(jnp.where(outlying, old_scores, 0))
            at_old_scores = old_scores @ jnp.where(outlying, 0, residuals - old_residuals)
            at_old_scores += outliers_gradient @ (x - reference.x)
            change = ((scores - old_scores) @ residuals + at_old_scores) / n
        (gradient,) = vjp(scores / n)
        return Point(x, spoiled_by(gradient, loss), loss, change, (scores, residuals))


class TangentModel(NamedTuple):
    """The linear model that approximates a nonlinear one at a point, by its principal axes."""

    columns: jax.Array  # J, the predictions' derivatives in the parameters, centred.
    means: jax.Array  # What the centring took from each column.
    axes: jax.Array  # Moves of the parameters, one a column, for which J @ axes is uncorrelated.
    flat: jax.Array  # Which of them move the predictions by nothing but a constant and rounding.
    variances: jax.Array  # Of J @ axes. They are the eigenvalues of J's correlation matrix.
    loadings: jax.Array  # Its eigenvectors: the axes, for standardised parameters.
    step: jax.Array  # 1 / c_H at the residuals.
    spread: jax.Array  # The residuals' interquartile range.
    magnitude: jax.Array  # Of the numbers that make up a residual: spread + sum(sd(J_j) |x_j|).

    @property
    def determined(self) -> jax.Array:
        """Which axes are not collinear with the others, to the precision of the dtype."""
        eps = float(jnp.finfo(self.magnitude.dtype).eps)
        return self.variances * max_inflation(eps) > jnp.maximum(jnp.max(self.variances), 1)

    @property
    def basis(self) -> jax.Array:
        """The determined axes, scaled so that J @ basis is white; and 0 for the others."""
        return jnp.where(self.determined[None], self.whitener(0), 0)

    def whitener(self, damping: Scalar) -> jax.Array:
        """W, for which W W' is the inverse of J'J / n + damping diag(J'J / n).

        It is 0 along the flat axes, where the gradient is rounding and steps would only wander.
        """
        return jnp.where(self.flat[None], 0, self.axes / jnp.sqrt(self.variances + damping)[None])


def tangent_model(model: ResidualModel, scoring: Scoring, x: jax.Array) -> TangentModel:
    """The model's linear approximation at x, under the rows' weights."""
    n, weights = scoring.count.astype(x.dtype), scoring.weights
    eps = jnp.finfo(x.dtype).eps
    J = -jacobian(model.mode, model.residuals, x)
    means = jnp.sum(times(weights, J), axis=0) / n
    used = True if model.where is None else model.where[:, None]
    centred = jnp.where(used, J - means[None], 0)
    deviations = jnp.sqrt(jnp.sum(times(weights, centred**2), axis=0) / n)
    # A parameter that only shifts the residuals, such as a bias, stays where it is.
    units = jnp.where(deviations > _ROUNDINGS * eps * jnp.abs(means), 1 / deviations, 0)
    standardised = centred * units[None]
    variances, loadings = linalg.eigh(times(weights, standardised).T @ standardised / n)
    # An eigenvalue is known to about eps, but the variance along its axis to about eps^2.
    along_axes = jnp.sum(times(weights, (standardised @ loadings) ** 2), axis=0) / n
    magnitude = model.spread(x) + deviations @ jnp.abs(x)
    step, iqr = step_and_spread(model.for_ranking(model.function(x)), scoring, eps * magnitude)
    return TangentModel(
        columns=centred,
        means=means,
        axes=units[:, None] * loadings,
        flat=along_axes < eps**1.5,
        variances=jnp.maximum(variances, 0),
        loadings=loadings,
        step=step,
        spread=iqr,
        magnitude=magnitude,
    )


class Reached(NamedTuple):
    """Where a stage ended."""

    x: jax.Array
    log: Log
    at_rest: Flag = False  # Whether an optimizer had stopped moving.


# It takes the model, its scores, the x to start from, the log and the most steps.
Stage = Callable[[ResidualModel, Scoring, jax.Array, Log, Count], Reached]


class _Marquardt(NamedTuple):
    """The state of stage one."""

    point: Point
    damping: jax.Array
    squared_gradient: jax.Array  # The whitened sub-gradient's squared norm, before the last step.


def marquardt_stage(
    model: ResidualModel, scoring: Scoring, x: jax.Array, log: Log, max_steps: Count
) -> Reached:
    """Stage one: Levenberg and Marquardt's steps, x <- x - W W' g / c_H, to near the minimum.

    Each must lower the loss. Far from the minimum, the unchecked steps that suit a linear model
    would land on a plateau.
    """
    n = scoring.count.astype(x.dtype)
    objective = functools.partial(model.evaluate, scoring, model.outlier_size(x))

    def step(state: _Marquardt) -> tuple[_Marquardt, jax.Array]:
        point, damping = state.point, state.damping
        tangent = tangent_model(model, scoring, point.x)
        W = tangent.whitener(damping)
        whitened = point.gradient @ W
        length = tangent.step
        if isinstance(scoring, SignedScoring):
            # A height that is far off shows in the median |r|, and not in the residuals' density.
            length = jnp.maximum(length, tangent.spread / 2)
        trial = objective(point.x - length * W @ whitened, point)
        accepted = trial.change < -_SUFFICIENT_DECREASE * length * whitened @ whitened
        after = _Marquardt(
            point=choose(accepted, trial, point),
            damping=jnp.where(accepted, damping / _DAMPING_FALL, damping * _DAMPING_RISE),
            squared_gradient=jnp.sum((point.gradient @ tangent.whitener(RIDGE)) ** 2),
        )
        return after, after.point.loss

    def going(state: _Marquardt) -> jax.Array:
        # A whitened sub-gradient of 1 / sqrt(n) is one standard error from its root.
        still_far = state.squared_gradient * n > _PILOT_DISTANCE**2
        return still_far & (state.damping < _MOST_DAMPING)

    one = jnp.ones((), x.dtype)
    first = _Marquardt(objective(x), damping=one, squared_gradient=one)
    last, log = iterate(step, going, first, log, max_steps)
    return Reached(last.point.x, log)


def whitened_stage(
    model: ResidualModel, scoring: Scoring, x: jax.Array, log: Log, max_steps: Count
) -> Reached:
    """Stage two: a linear fit's constant steps and r-algorithm, in coordinates white at x."""
    tangent = tangent_model(model, scoring, x)
    W = tangent.whitener(RIDGE)
    objective = functools.partial(model.along(x, W).evaluate, scoring, model.outlier_size(x))
    origin = jnp.zeros_like(x)
    eps = jnp.finfo(x.dtype).eps
    stop = StoppingRule(
        squared_gradient=_TOLERANCE,
        decrease=_TOLERANCE * tangent.step,
        resolution=lambda theta: eps * (tangent.magnitude + jnp.linalg.norm(theta)),
        allows=neighbourhood(origin, scoring, tangent.spread, len(x)).allows,
    )
    end = descend(
        objective,
        objective(origin),
        step=tangent.step,
        schedule=schedules.decaying(jnp.ones((), x.dtype), power=0),
        scale=tangent.step,
        stop=stop,
        log=log,
        max_steps=max_steps,
    )
    return Reached(x + W @ end.x, end.log)

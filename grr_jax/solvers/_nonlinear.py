"""The two stages for a model that is any differentiable function of a vector of parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.design import max_inflation
from grr_jax._linear.problem import Point
from grr_jax._support.nans import spoiled_by
from grr_jax._support.weights import times
from grr_jax.ranking._order_statistics import masked, sample_quantile, spread
from grr_jax.ranking._ranks import sort
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._dilation import Target
from grr_jax.solvers._leash import leash
from grr_jax.solvers._loop import Log, choose, iterate
from grr_jax.solvers._modes import Mode, jacobian
from grr_jax.solvers._stage import run_stage, step_and_spread

RIDGE = 1e-4  # Parameters may be redundant, as a network's are.


@dataclasses.dataclass(frozen=True)
class Model:
    """Residuals as a function of the parameters, which `mode` can differentiate forward."""

    function: Callable[[jax.Array], jax.Array]
    where: jax.Array | None
    mode: Mode

    def residuals(self, x: jax.Array) -> jax.Array:
        values = self.function(x)
        return values if self.where is None else jnp.where(self.where, values, 0)

    def ranked(self, residuals: jax.Array) -> jax.Array:
        return masked(residuals, self.where)[0]

    def along(self, x: jax.Array, basis: jax.Array) -> "Model":
        """The model of a move from x, in these directions."""
        return Model(lambda theta: self.function(x + basis @ theta), self.where, self.mode)

    def scale(self, x: jax.Array) -> jax.Array:
        residuals, count = masked(self.function(x), self.where)
        return spread(sort(residuals), count)

    def huge(self, x: jax.Array) -> jax.Array:
        """The size of residual whose rounding would hide the model's moves."""
        residuals, count = masked(jnp.abs(self.function(x)), self.where)
        return 1e3 * sample_quantile(sort(residuals), count, 0.5)

    def distance(self, scoring: Scoring, x: jax.Array, other: jax.Array) -> jax.Array:
        """The standard deviation of the change in the predictions from one point to the other."""
        n, change = scoring.count.astype(x.dtype), self.residuals(other) - self.residuals(x)
        change -= jnp.sum(times(scoring.weights, change)) / n
        squares = times(scoring.weights, change**2)
        return jnp.nan_to_num(jnp.sqrt(jnp.sum(squares, where=self.where) / n), nan=jnp.inf)

    def evaluate(
        self, scoring: Scoring, huge: Any, x: jax.Array, reference: Point | None = None
    ) -> Point:
        """As `rank_point` does for a linear model. Residuals past `huge` move by their slope."""
        residuals, pull_back = jax.vjp(self.residuals, x)
        scores, n = scoring(self.ranked(residuals)), scoring.count.astype(x.dtype)
        loss, change = scores @ residuals / n, jnp.zeros((), x.dtype)
        if reference is not None:
            old_scores, old_residuals = reference.memory
            far = jnp.abs(old_residuals) > huge
            slope = jax.vjp(self.residuals, (x + reference.x) / 2)[1](jnp.where(far, old_scores, 0))
            moves = old_scores @ jnp.where(far, 0, residuals - old_residuals)
            moves += slope[0] @ (x - reference.x)
            change = ((scores - old_scores) @ residuals + moves) / n
        return Point(
            x, spoiled_by(pull_back(scores / n)[0], loss), loss, change, (scores, residuals)
        )


class Frame(NamedTuple):
    """The linear model that approximates a nonlinear one at a point.

    Attributes:
        columns: The predictions' derivatives in the parameters, centred.
        axes: Directions in which those are uncorrelated, with these `variances`.
        loadings: The same directions for standardised parameters.
        extent: How far the parameters have moved the predictions from where 0 would.
    """

    columns: jax.Array
    means: jax.Array
    axes: jax.Array
    variances: jax.Array
    loadings: jax.Array
    step: jax.Array
    spread: jax.Array
    extent: jax.Array

    @property
    def rounding(self) -> jax.Array:
        return jnp.finfo(self.extent.dtype).eps * self.extent

    @property
    def determined(self) -> jax.Array:
        """Which axes move the predictions by more than their rounding."""
        eps = float(jnp.finfo(self.extent.dtype).eps)
        return self.variances * max_inflation(eps) > jnp.maximum(jnp.max(self.variances), 1)

    def whitener(self, damping: Any) -> jax.Array:
        return self.axes / jnp.sqrt(self.variances + damping)[None]


def linearise(model: Model, scoring: Scoring, x: jax.Array) -> Frame:
    n, eps = scoring.count.astype(x.dtype), jnp.finfo(x.dtype).eps
    slopes = -jacobian(model.mode, model.residuals, x)
    mean = jnp.sum(times(scoring.weights, slopes), axis=0) / n
    centred = jnp.where(
        True if model.where is None else model.where[:, None], slopes - mean[None], 0
    )
    deviation = jnp.sqrt(jnp.sum(times(scoring.weights, centred**2), axis=0) / n)
    # A parameter that only shifts the residuals, such as a bias, stays where it is.
    unit = jnp.where(deviation > 64 * eps * jnp.abs(mean), 1 / deviation, 0)
    standard = centred * unit[None]
    variances, vectors = jnp.linalg.eigh(times(scoring.weights, standard).T @ standard / n)
    extent = model.scale(x) + deviation @ jnp.abs(x)
    step, width = step_and_spread(model.ranked(model.function(x)), scoring, eps * extent)
    axes, variances = unit[:, None] * vectors, jnp.maximum(variances, 0)
    return Frame(centred, mean, axes, variances, vectors, step, width, extent)


def marquardt_stage(
    model: Model, scoring: Scoring, x: jax.Array, log: Log, max_steps: Any
) -> tuple[jax.Array, Log]:
    """Damped Gauss-Newton steps, each of which must lower the loss, to near the minimum.

    Far from it, the unchecked strides that suit a linear model would leap onto a plateau.
    """
    objective = functools.partial(model.evaluate, scoring, model.huge(x))

    def step(state: tuple[Point, jax.Array, jax.Array]) -> tuple[Any, jax.Array]:
        point, damping, _ = state
        frame = linearise(model, scoring, point.x)
        whitener = frame.whitener(damping)
        slope = point.gradient @ whitener
        trial = objective(point.x - frame.step * whitener @ slope, point)
        better = trial.change < -0.25 * frame.step * slope @ slope
        distance = jnp.sum((point.gradient @ frame.whitener(RIDGE)) ** 2)
        point = choose(better, trial, point)
        return (point, jnp.where(better, damping / 3, damping * 4), distance), point.loss

    def going(state: tuple[Point, jax.Array, jax.Array]) -> jax.Array:
        return (state[2] * scoring.count.astype(x.dtype) > 0.25) & (state[1] < 1e4)

    one = jnp.ones((), x.dtype)
    (point, _, _), log = iterate(step, going, (objective(x), one, one), log, max_steps)
    return point.x, log


def whitened_stage(
    model: Model, scoring: Scoring, x: jax.Array, log: Log, max_steps: Any
) -> tuple[jax.Array, jax.Array, Log]:
    """The linear fit's second stage, in coordinates that are white at `x`."""
    frame, eps = linearise(model, scoring, x), jnp.finfo(x.dtype).eps
    whitener, step = frame.whitener(RIDGE), frame.step
    white = model.along(x, whitener)
    objective = functools.partial(white.evaluate, scoring, model.huge(x))
    near = leash(jnp.zeros_like(x), scoring, frame.spread, len(x))
    target = Target(
        1e-11,
        1e-11 * step,
        lambda theta: frame.rounding + eps * jnp.linalg.norm(theta),
        near.allows,
    )
    end, converged, log = run_stage(
        objective, jnp.zeros_like(x), step, step, False, target, log, max_steps
    )
    return x + whitener @ end, converged, log

"""The linear model's loss, as a function of whitened coefficients."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.curvature import joint_resolution
from grr_jax._linear.design import Columns, Design, centre, whiten
from grr_jax._support.nans import spoiled_by
from grr_jax._support.pytree import pytree
from grr_jax._support.types import PyTree
from grr_jax._support.weights import normalised
from grr_jax.ranking._order_statistics import masked, sample_quantile, spread
from grr_jax.ranking._ranks import sort
from grr_jax.ranking._waiting import signed_up
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of


class Point(NamedTuple):
    """An iterate. `change` is its loss minus that of the point it was evaluated against."""

    x: jax.Array
    gradient: jax.Array
    loss: jax.Array
    change: jax.Array
    memory: PyTree


def rank_point(
    x: jax.Array,
    gradient: jax.Array,
    residuals: jax.Array,
    scores: jax.Array,
    count: jax.Array,
    reference: Point | None,
) -> Point:
    """The point of a model that is linear in `x`, from its residuals and their scores.

    Subtracting two losses would lose their difference beside a response of 1e12, and in float32.
    So the change is taken as a linear term plus a sum over only those rows whose rank moved.
    """
    residuals = jnp.where(jnp.isnan(residuals), 0, residuals)
    change = jnp.zeros_like(count)
    if reference is not None:
        moved = jnp.sum((scores - reference.memory) * residuals) / count
        change = reference.gradient @ (x - reference.x) + moved
    return Point(x, gradient, jnp.sum(scores * residuals) / count, change, scores)


@pytree
class Response:
    """y = origin + values, NaN where masked. `scale` is a robust spread, NaN if y is unusable."""

    values: jax.Array
    origin: jax.Array
    scale: jax.Array
    count: Any

    def resolution(self, theta: jax.Array) -> jax.Array:
        """The rounding error of a typical residual, for standardised coefficients `theta`."""
        return jnp.finfo(theta.dtype).eps * (self.scale + jnp.sum(jnp.abs(theta)))


def centre_response(y: jax.Array, where: jax.Array | None) -> Response:
    y, count = masked(y, where)
    ordered = sort(y)
    origin = sample_quantile(ordered, count, 0.5)
    finite = jnp.isfinite(ordered[count - 1] - ordered[0])
    return Response(y - origin, origin, jnp.where(finite, spread(ordered, count), jnp.nan), count)


@pytree
class Problem:
    design: Design
    response: Response

    def residuals(self, theta: jax.Array) -> jax.Array:
        """y - X @ coef, up to a constant."""
        return self.response.values - self.design.apply(theta)

    def less(self, effects: Any) -> "Problem":
        """With each row's fitted effects, of shape (n, k) or None, taken from the response."""
        if effects is None:
            return self
        values = self.response.values - jnp.sum(effects, axis=1).astype(self.response.values.dtype)
        return Problem(self.design, dataclasses.replace(self.response, values=values))

    def resolution(self, theta: jax.Array, ordered: jax.Array) -> jax.Array:
        """How finely a finished fit's residuals, which are `ordered`, can be told apart."""
        rounding = self.response.resolution(theta)
        if self.design.effects is None:
            return rounding
        return jnp.maximum(rounding, joint_resolution(ordered, self.response.count))

    def scoring(self, score: Score) -> Scoring:
        return scoring_of(score, self.response.count, self.response.values, self.design.weights)

    def evaluate(self, scoring: Scoring, theta: jax.Array, reference: Point | None = None) -> Point:
        """The loss and its sub-gradient, -Z.T @ a(R) / n, from one ranking."""
        residuals = self.residuals(theta)
        scores = scoring(residuals)
        gradient = spoiled_by(-self.design.correlate(scores), self.response.scale)
        return rank_point(theta, gradient, residuals, scores, self.design.count, reference)


class Observed(NamedTuple):
    """Data as a program takes it, in one dtype.

    Attributes:
        where: None, or the rows to use. It leaves out those of weight 0.
        weights: None, or the weights as they were given.
        only: None, or the columns to fit.
        absorb: None, or the `Labels` of factors whose effects are fitted too.
        ticket: None, or that by which the caller can stop the program.
    """

    X: jax.Array | Columns
    y: jax.Array
    where: Any = None
    weights: Any = None
    only: Any = None
    absorb: Any = None
    ticket: Any = None

    def response(self) -> Response:
        return centre_response(signed_up(self.y, self.ticket), self.where)

    @property
    def unit_weights(self) -> Any:
        return normalised(self.weights, self.where, self.y.dtype)


def linear_problem(data: Observed) -> Problem:
    columns = centre(data.X, data.where)
    design = whiten(columns, data.where, data.unit_weights, data.only, data.absorb)
    return Problem(design, data.response())

"""The linear model's loss and sub-gradient, as functions of the whitened slopes theta.

`Observed` data goes in. Out comes a `Problem`, which at any theta gives

    L = mean of a(R_i) e_i,    g = -Z'a(R) / n,    for the residuals e = y - Z theta.

Those are the paper's loss and its sub-gradient, in coordinates where X has identity covariance.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.curvature import absorbed_resolution
from grr_jax._linear.design import Columns, Design, centre, whiten
from grr_jax._linear.precision import is_spent, resolution_for_ties
from grr_jax._support.censoring import Censoring
from grr_jax._support.labels import Labels
from grr_jax._support.nans import spoiled_by
from grr_jax._support.pytree import pytree
from grr_jax._support.types import Count, Flag, PyTree, Scalar
from grr_jax._support.weights import normalised
from grr_jax.ranking._order_statistics import masked, sample_quantile, spread, weighted_quantile
from grr_jax.ranking._ranks import sort, sort_weighted
from grr_jax.ranking._waiting import signed_up
from grr_jax.scores._gehan import gehan_scoring
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of


class Point(NamedTuple):
    """A solver's iterate.

    Attributes:
        x: The parameters.
        gradient: The sub-gradient there.
        loss: The loss there.
        change: That loss less the loss of the reference point which it was evaluated against.
        memory: What a later point needs of this one to work out its own `change`. For a linear
            model it is the rows' scores.
    """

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
    So, for the reference's sub-gradient g0, parameters x0 and scores a0, the change is taken as
    g0'(x - x0) + mean of (a - a0) e, in which only the rows whose rank moved take part.
    """
    residuals = jnp.where(jnp.isnan(residuals), 0, residuals)
    change = jnp.zeros_like(count)
    if reference is not None:
        moved = jnp.sum((scores - reference.memory) * residuals) / count
        change = reference.gradient @ (x - reference.x) + moved
    return Point(x, gradient, jnp.sum(scores * residuals) / count, change, scores)


@pytree
class Response:
    """y = origin + values, NaN where masked. `scale` is a robust spread, NaN if y is unusable.

    `censoring` marks the rows, if any, whose y is only a bound.
    """

    values: jax.Array
    origin: jax.Array
    scale: jax.Array
    count: Count
    censoring: Censoring | None = None

    def resolution(self, theta: jax.Array) -> jax.Array:
        """The rounding error of a typical residual, for standardised coefficients `theta`."""
        return jnp.finfo(theta.dtype).eps * (self.scale + jnp.sum(jnp.abs(theta)))


def centre_response(y: jax.Array, where: jax.Array | None) -> Response:
    """y about its median, so that a large origin costs the residuals no digits."""
    y, count = masked(y, where)
    ordered = sort(y)
    origin = sample_quantile(ordered, count, 0.5)
    finite = jnp.isfinite(ordered[count - 1] - ordered[0])
    return Response(y - origin, origin, jnp.where(finite, spread(ordered, count), jnp.nan), count)


class FittedLine(NamedTuple):
    """Given slopes, with the intercept and the residuals that go with them.

    Attributes:
        coef: The slopes, in the user's units.
        intercept: A quantile of y - X @ coef.
        residuals: From that intercept, and NaN in masked rows.
        ordered: The residuals in order, up to a constant.
        ordered_weights: Their weights, if there are any.
        resolution: How finely the residuals can be told apart.
        precision_spent: Whether rounding has left too little of the noise for standard errors.
    """

    coef: jax.Array
    intercept: jax.Array
    residuals: jax.Array
    ordered: jax.Array
    ordered_weights: jax.Array | None
    resolution: jax.Array
    precision_spent: Flag = False


@pytree
class Problem:
    """What a solver minimises: a whitened design and a centred response."""

    design: Design
    response: Response

    def residuals(self, theta: jax.Array) -> jax.Array:
        """y - X @ coef, up to a constant."""
        return self.response.values - self.design.apply(theta)

    def less(self, effects: jax.Array | None) -> "Problem":
        """With each row's fitted effects, of shape (n, k) or None, taken from the response."""
        if effects is None:
            return self
        values = self.response.values - jnp.sum(effects, axis=1).astype(self.response.values.dtype)
        return Problem(self.design, dataclasses.replace(self.response, values=values))

    def line(self, coef: jax.Array, quantile: Scalar) -> FittedLine:
        """The line with these slopes through this quantile of their residuals."""
        design, response = self.design, self.response
        fitted = design.columns.values @ (coef * design.columns.unit)
        residuals = response.values - fitted
        ordered, weights = sort_weighted(residuals, design.weights)
        level = weighted_quantile(ordered, weights, response.count, quantile)
        rounding = response.resolution(design.to_theta(coef))
        if design.effects is not None:  # They may cancel most of the fitted values.
            typical = jnp.sum(jnp.abs(fitted)) / design.count
            rounding = jnp.maximum(rounding, jnp.finfo(fitted.dtype).eps * typical)
        resolution = resolution_for_ties(ordered, response.count, rounding)
        if design.effects is not None:
            resolution = jnp.maximum(resolution, absorbed_resolution(ordered, response.count))
        intercept = response.origin + level - design.columns.origin @ coef
        deviations = design.columns.unit * jnp.sqrt(jnp.diag(design.covariance))
        typical_row = jnp.abs(design.columns.origin) + deviations
        size = jnp.abs(response.origin) + typical_row @ jnp.abs(coef)
        spent = is_spent(ordered, response.count, rounding, size)
        return FittedLine(coef, intercept, residuals - level, ordered, weights, resolution, spent)

    def scoring(self, score: Score) -> Scoring:
        """The score at the ranks of this problem's rows, under their weights.

        A censored response has Gehan's scores, whatever is asked for.
        """
        response, weights = self.response, self.design.weights
        if response.censoring is not None:
            return gehan_scoring(response.censoring, response.count, response.values, weights)
        return scoring_of(score, response.count, response.values, weights)

    def evaluate(self, scoring: Scoring, theta: jax.Array, reference: Point | None = None) -> Point:
        """The loss and its sub-gradient, -Z.T @ a(R) / n, from one ranking."""
        residuals = self.residuals(theta)
        scores = scoring(residuals)
        gradient = spoiled_by(-self.design.correlate(scores), self.response.scale)
        return rank_point(theta, gradient, residuals, scores, self.design.count, reference)


class Observed(NamedTuple):
    """Data as a program takes it, in one dtype.

    Attributes:
        X: The predictors, or their `Columns` if those were centred on the host.
        y: The response.
        where: None, or the rows to use. It leaves out those of weight 0.
        weights: None, or the weights as they were given.
        only: None, or the columns to fit. The others are padding, or are left out of a test.
        absorb: None, or the factors whose effects are fitted too.
        censoring: None, or the rows whose y is only a bound.
        ticket: None, or a number by which the caller can stop the program, as on Ctrl-C.
    """

    X: jax.Array | Columns
    y: jax.Array
    where: jax.Array | None = None
    weights: jax.Array | None = None
    only: jax.Array | None = None
    absorb: tuple[Labels, ...] | None = None
    censoring: Censoring | None = None
    ticket: jax.Array | None = None

    def response(self) -> Response:
        """The centred response. Every program starts here, and so hands in its ticket here."""
        centred = centre_response(signed_up(self.y, self.ticket), self.where)
        return dataclasses.replace(centred, censoring=self.censoring)

    @property
    def unit_weights(self) -> jax.Array | None:
        """The weights, scaled to mean 1 over the rows in use."""
        return normalised(self.weights, self.where, self.y.dtype)

    @property
    def weights_used(self) -> jax.Array | None:
        """The weights as they were given, but 0 in masked rows."""
        if self.weights is None or self.where is None:
            return self.weights
        return jnp.where(self.where, self.weights, 0)


def linear_problem(data: Observed) -> Problem:
    """Centres and whitens the data."""
    columns = centre(data.X, data.where)
    design = whiten(columns, data.where, data.unit_weights, data.only, data.absorb)
    return Problem(design, data.response())

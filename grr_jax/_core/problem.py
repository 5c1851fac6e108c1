"""The linear model's loss and sub-gradient, as functions of the whitened slopes theta.

`Observed` data goes in. Out comes a `Problem`, which at any theta gives

    L = mean of a(R_i) e_i,    g = -Z'a(R) / n,    for the residuals e = y - Z theta.

Those are the paper's loss and its sub-gradient, in coordinates where X has identity covariance.
"""

import dataclasses
from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from grr_jax._core.design import Columns, Design, Predictors, centre, whiten
from grr_jax._core.effects import Labels
from grr_jax._core.linearised import Linearised
from grr_jax._core.loss import Scoring, scoring_of
from grr_jax._support.arrays import nan_unless, normalised, spoiled_by
from grr_jax._support.types import ByColumn, ByRow, Count, Flag, Matrix, PyTree, Scalar, pytree
from grr_jax.ranking._ranks import (
    masked,
    sample_quantile,
    sort,
    sort_weighted,
    spread,
    weighted_quantile,
)
from grr_jax.scores._score import Score

_FARTHEST_BOUND = 10  # In spreads of the exact responses, from their median.


class Observation(Protocol):
    """What was seen of each row's response. Every kind is a pytree.

    It is all that a model of the response may change in a linear fit: how the rows get their
    scores, and so what the fit looks like near its solution. Solvers, errors and draws follow.
    """

    @property
    def exact(self) -> Flag:
        """The rows whose response is known."""

    def scoring(
        self, score: Score, count: Count, like: jax.Array, weights: jax.Array | None
    ) -> Scoring:
        """How the rows get their scores. The arguments are those of `scoring_of`."""

    def determines_slopes(self, design: Design) -> Flag:
        """Whether what was seen bounds every slope of a design that has full rank."""

    def linearised(self, plain: Linearised) -> Linearised:
        """The fit near its solution, from how it would look if each response were exact."""


@pytree
class Exact:
    """The usual observation: each response is known, and is ranked as it stands."""

    @property
    def exact(self) -> Flag:
        return True

    def scoring(
        self, score: Score, count: Count, like: jax.Array, weights: jax.Array | None
    ) -> Scoring:
        return scoring_of(score, count, like, weights)

    def determines_slopes(self, design: Design) -> Flag:
        return True

    def linearised(self, plain: Linearised) -> Linearised:
        return plain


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
    """y = origin + values, NaN where masked. `scale` is a robust spread, NaN if y is unusable."""

    values: jax.Array
    origin: jax.Array
    scale: jax.Array
    count: Count
    observation: Observation

    def resolution(self, theta: jax.Array) -> jax.Array:
        """The rounding error of a typical residual, for standardised coefficients `theta`."""
        return jnp.finfo(theta.dtype).eps * (self.scale + jnp.sum(jnp.abs(theta)))

    def with_bounds_drawn_in(self) -> Self:
        """The response by which to measure spreads. A far bound, as -999999 is, is no noise."""
        if (exact := self.observation.exact) is True:
            return self
        reach = _FARTHEST_BOUND * self.scale
        return replace(self, values=jnp.where(exact, self.values, self.values.clip(-reach, reach)))


class FittedLine(NamedTuple):
    """Given slopes, with the intercept and the residuals that go with them.

    Attributes:
        coef: The slopes, in the user's units.
        intercept: A quantile of y - X @ coef.
        anchor: The same, but with far bounds as they were recorded.
        residuals: From the intercept, and NaN in masked rows.
        ordered: The residuals in order, up to a constant, and with far bounds drawn in.
        ordered_weights: Their weights, if there are any.
    """

    coef: jax.Array
    intercept: jax.Array
    anchor: jax.Array
    residuals: jax.Array
    ordered: jax.Array
    ordered_weights: jax.Array | None


@pytree
class RankProblem:
    """What a solver minimises: the loss of a centred response, on any predictors."""

    design: Predictors
    response: Response

    def residuals(self, theta: jax.Array) -> jax.Array:
        """y - Z theta, and NaN in masked rows."""
        return self.response.values - self.design.apply(theta)

    def scoring(self, score: Score) -> Scoring:
        """The score at the ranks of this problem's rows, under their weights."""
        response = self.response
        return response.observation.scoring(
            score, response.count, response.values, self.design.weights
        )

    def evaluate(self, scoring: Scoring, theta: jax.Array, reference: Point | None = None) -> Point:
        """The loss and its sub-gradient, -Z' a(R) / n, from one ranking."""
        residuals = self.residuals(theta)
        scores = scoring(residuals)
        gradient = spoiled_by(-self.design.correlate(scores), self.response.scale)
        return rank_point(theta, gradient, residuals, scores, self.design.count, reference)

    def less(self, effects: jax.Array | None) -> Self:
        """With each row's effects, of shape (n, k) or None, taken from the response."""
        if effects is None:
            return self
        values = self.response.values - jnp.sum(effects, axis=1).astype(self.design.dtype)
        return replace(self, response=replace(self.response, values=values))

    def line(self, coef: jax.Array, quantile: Scalar) -> FittedLine:
        """The line with these slopes of X, through this quantile of their residuals."""
        columns, response = self.design.columns, self.response
        fitted = columns.values @ (coef * columns.unit)

        def through(own: Response) -> tuple[jax.Array, jax.Array, jax.Array | None]:
            ordered, weights = sort_weighted(own.values - fitted, self.design.weights)
            return weighted_quantile(ordered, weights, own.count, quantile), ordered, weights

        height, ordered, weights = through(drawn_in := response.with_bounds_drawn_in())
        recorded = height if drawn_in is response else through(response)[0]
        intercept, anchor = (
            response.origin + h - columns.origin @ coef for h in (height, recorded)
        )
        residuals = response.values - fitted - height
        return FittedLine(coef, intercept, anchor, residuals, ordered, weights)


@pytree
class Problem(RankProblem):
    """The same on whitened columns, where the paper's theory gives the slopes' errors."""

    design: Design


@pytree
class Observed:
    """Data as a program takes it, in one dtype.

    Attributes:
        X: The predictors, or their `Columns` if the caller has centred them.
        y: The response.
        where: None, or the rows to use. It leaves out those of weight 0.
        weights: None, or the weights as they were given.
        only: None, or the columns to fit. The others keep a slope of 0.
        absorb: None, or the factors whose effects are fitted too.
        observation: What was seen of each response.
    """

    X: Matrix | Columns
    y: ByRow
    where: ByRow | None = None
    weights: ByRow | None = None
    only: ByColumn | None = None
    absorb: tuple[Labels, ...] | None = None
    observation: Observation = dataclasses.field(default_factory=Exact)

    def predictors(self) -> Predictors:
        """The centred columns, with the rows' mask and weights."""
        used = jnp.ones(len(self.y), bool) if self.where is None else self.where
        weights = normalised(self.weights, used, self.y.dtype)
        return Predictors(centre(self.X, self.where), used, used.sum(dtype=self.y.dtype), weights)

    def response(self) -> Response:
        """y about the median of its exact values, so that a large origin costs no digits."""
        (y, count), exact = masked(self.y, self.where), self.observation.exact
        used = jnp.ones(len(y), bool) if self.where is None else self.where
        known, n_known = (y, count) if exact is True else masked(y, used & exact)
        ordered = sort(known)
        origin, scale = sample_quantile(ordered, n_known, 0.5), spread(ordered, n_known)
        extent = jnp.max(y, where=used, initial=-jnp.inf) - jnp.min(y, where=used, initial=jnp.inf)
        scale = nan_unless(
            jnp.isfinite(extent) & ~jnp.any(used & jnp.isnan(y)),
            jnp.where(scale > 0, scale, extent),
        )
        return Response(y - origin, origin, scale, count, self.observation)


def design_of(data: Observed) -> Design:
    """The whitened columns."""
    design = whiten(data.predictors(), data.only, data.absorb)
    whitener = nan_unless(data.observation.determines_slopes(design), design.whitener)
    return replace(design, whitener=whitener)


def linear_problem(data: Observed) -> Problem:
    """Centres and whitens the data."""
    return Problem(design_of(data), data.response())

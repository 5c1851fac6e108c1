"""A linear model with a ridge, whose columns may be constant, collinear or more than its rows.

`Observed` data and the ridge lambda go in. Out comes the problem of minimising

    mean of a(R_i) (y_i - F_i' gamma) + lambda / 2 |gamma|^2,    where coef = Q gamma.

With no more columns than rows, F is X and Q is the identity. Otherwise X = F Q', for a square F and
orthonormal columns Q that span X's rows. No other direction changes a fitted value, so the ridge
leaves them all at 0.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from grr_jax._linear.design import Columns, centre
from grr_jax._linear.problem import Observed, Point, Response, rank_point
from grr_jax._support.blocks import summed
from grr_jax._support.pytree import pytree
from grr_jax._support.weights import times
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of


def cholesky_past_rounding(matrix: jax.Array) -> jax.Array:
    """The Cholesky factor of a semi-definite matrix, once its diagonal is raised by its rounding.

    A diagonal of 0, from a row or column that is idle, becomes 1.
    """
    diagonal = jnp.diag(matrix)
    rounding = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps * diagonal
    raised = matrix + jnp.diag(jnp.where(diagonal == 0, 1, rounding))
    return jax.lax.linalg.cholesky(raised, symmetrize_input=False)


@pytree
class RowSpan:
    """Q = rows' (triangle')^-1; or rows' itself, if there is no `triangle`."""

    rows: jax.Array
    triangle: jax.Array | None

    def to_coef(self, gamma: jax.Array) -> jax.Array:
        """Q gamma."""
        if self.triangle is not None:
            gamma = solve_triangular(self.triangle, gamma, lower=True, trans="T")
        return gamma @ self.rows

    def to_gamma(self, coef: jax.Array) -> jax.Array:
        """Q' coef."""
        gamma = self.rows @ coef
        return (
            gamma if self.triangle is None else solve_triangular(self.triangle, gamma, lower=True)
        )


def _in_row_span(X: jax.Array) -> tuple[jax.Array, RowSpan]:
    """F and Q. Factoring X X' is the faster way, but squares away half the digits of float32."""
    if X.dtype == jnp.float64:
        gram = X @ X.T
        triangle = cholesky_past_rounding(gram)
        return jnp.where(jnp.diag(gram)[:, None] == 0, 0, triangle), RowSpan(X, triangle)
    Q, R = jnp.linalg.qr(X.T)
    return R.T, RowSpan(Q.T, None)


@pytree
class RidgeProblem:
    """What the ridge solver minimises.

    Attributes:
        X: The columns less their `origin`, in the user's units; and 0 in masked rows.
        origin: A point near the columns' means.
        F: As above, from that X.
        span: Q, or None if it is the identity.
        mean: The weighted mean of F's rows.
        covariance: Their weighted covariance.
        response: y.
        weights: None, or the rows' weights, of mean 1.
        ridge: lambda.
    """

    X: jax.Array
    origin: jax.Array
    F: jax.Array
    span: RowSpan | None
    mean: jax.Array
    covariance: jax.Array
    response: Response
    weights: jax.Array | None
    ridge: jax.Array

    @property
    def count(self) -> jax.Array:
        """n, the number of rows in use, as a float."""
        return jnp.asarray(self.response.count, self.F.dtype)

    @property
    def used(self) -> jax.Array:
        """Which rows are not masked."""
        return ~jnp.isnan(self.response.values)

    def scoring(self, score: Score) -> Scoring:
        """The score at the ranks of this problem's rows, under their weights."""
        return scoring_of(score, self.response.count, self.response.values, self.weights)

    def average(self, values: jax.Array) -> jax.Array:
        """The weighted mean over the rows in use."""
        return jnp.sum(times(self.weights, values), where=self.used) / self.count

    def fitted(self, gamma: jax.Array) -> jax.Array:
        """F gamma less its mean, and 0 in masked rows."""
        return jnp.where(self.used, self.F @ gamma - self.mean @ gamma, 0)

    def correlate(self, values: jax.Array) -> jax.Array:
        """F' values / n for centred F, and values that are 0 in masked rows."""
        return (values @ self.F - jnp.sum(values) * self.mean) / self.count

    def to_coef(self, gamma: jax.Array) -> jax.Array:
        return gamma if self.span is None else self.span.to_coef(gamma)

    def to_gamma(self, coef: jax.Array) -> jax.Array:
        return coef if self.span is None else self.span.to_gamma(coef)

    def factor(self, step: jax.Array) -> jax.Array:
        """The Cholesky factor of covariance + step lambda I.

        That is `step` times the objective's Hessian, where the loss's curvature is 1 / step.
        """
        identity = jnp.eye(len(self.mean), dtype=self.F.dtype)
        return cholesky_past_rounding(self.covariance + step * self.ridge * identity)

    def evaluate(
        self, scoring: Scoring, to_gamma: jax.Array, theta: jax.Array, reference: Point | None
    ) -> Point:
        """The objective at gamma = to_gamma @ theta. Its memory is the point without the ridge."""
        gamma = to_gamma @ theta
        residuals = self.response.values - self.fitted(gamma)
        scores = scoring(residuals)
        gradient = -self.correlate(scores) @ to_gamma
        plain_reference = None if reference is None else reference.memory
        plain = rank_point(theta, gradient, residuals, scores, self.count, plain_reference)
        move = to_gamma @ (theta - (theta if reference is None else reference.x))
        return Point(
            theta,
            gradient + self.ridge * gamma @ to_gamma,
            plain.loss + self.ridge / 2 * gamma @ gamma,
            plain.change + self.ridge * move @ (gamma - move / 2),
            plain,
        )


def _in_own_units(columns: Columns) -> jax.Array:
    """In float64 the unit is 1, and multiplying by it would copy X."""
    values = columns.values
    return values if values.dtype == jnp.float64 else values * columns.unit[None]


def ridge_problem(data: Observed, ridge: jax.Array) -> RidgeProblem:
    """Centres the data, and reduces it to its rows' span if it is wide."""
    columns, response, weights = centre(data.X, data.where), data.response(), data.unit_weights
    X = _in_own_units(columns)
    F, span = _in_row_span(X) if X.shape[1] > len(X) else (X, None)
    n = jnp.asarray(response.count, X.dtype)
    used = jnp.ones_like(data.y) if data.where is None else data.where.astype(X.dtype)
    shares = times(weights, used) / n
    mean = shares @ F

    def products(F: jax.Array, shares: jax.Array) -> jax.Array:
        rows = times(jnp.sqrt(shares), F - mean[None])
        return rows.T @ rows

    covariance = summed(products, F, shares)
    return RidgeProblem(X, columns.origin, F, span, mean, covariance, response, weights, ridge)

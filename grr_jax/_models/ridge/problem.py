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

from grr_jax._core.design import Predictors
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Observed, Point, RankProblem
from grr_jax._support import linalg
from grr_jax._support.arrays import times
from grr_jax._support.blocks import summed
from grr_jax._support.types import pytree


def cholesky_past_rounding(matrix: jax.Array) -> jax.Array:
    """The Cholesky factor of a semi-definite matrix, once its diagonal is raised by its rounding.

    A diagonal of 0, from a row or column that is idle, becomes 1.
    """
    diagonal = jnp.diag(matrix)
    rounding = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps * diagonal
    raised = matrix + jnp.diag(jnp.where(diagonal == 0, 1, rounding))
    return linalg.cholesky(raised)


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
    Q, R = linalg.qr(X.T)
    return R.T, RowSpan(Q.T, None)


@pytree
class RidgeDesign(Predictors):
    """Z is F less its mean, and theta is gamma.

    Attributes:
        F: As above, from the columns in the user's units.
        span: Q, or None if it is the identity.
        mean: The weighted mean of F's rows.
        covariance: Their weighted covariance.
        p: The number of X's columns that get a slope.
    """

    F: jax.Array
    span: RowSpan | None
    mean: jax.Array
    covariance: jax.Array
    p: jax.Array

    def average(self, values: jax.Array) -> jax.Array:
        """The weighted mean over the rows in use."""
        return jnp.sum(times(self.weights, values), where=self.used) / self.count

    def apply(self, theta: jax.Array) -> jax.Array:
        """It is 0 in masked rows."""
        return jnp.where(self.used, self.F @ theta - self.mean @ theta, 0)

    def correlate(self, values: jax.Array) -> jax.Array:
        return (values @ self.F - jnp.sum(values) * self.mean) / self.count

    def to_coef(self, theta: jax.Array) -> jax.Array:
        return theta if self.span is None else self.span.to_coef(theta)

    def to_gamma(self, coef: jax.Array) -> jax.Array:
        return coef if self.span is None else self.span.to_gamma(coef)


@pytree
class RidgeProblem(RankProblem):
    """What the ridge solver minimises. `ridge` is lambda."""

    design: RidgeDesign
    ridge: jax.Array

    def rounding(self, fitted: jax.Array) -> jax.Array:
        """The rounding error of a typical residual."""
        return self.response.resolution(jnp.sqrt(self.design.average(fitted**2)))

    def factor(self, step: jax.Array) -> jax.Array:
        """The Cholesky factor of covariance + step lambda I.

        That is `step` times the objective's Hessian, where the loss's curvature is 1 / step.
        """
        identity = jnp.eye(len(self.design.mean), dtype=self.design.dtype)
        return cholesky_past_rounding(self.design.covariance + step * self.ridge * identity)

    def objective(
        self, scoring: Scoring, to_gamma: jax.Array, theta: jax.Array, reference: Point | None
    ) -> Point:
        """The objective at gamma = to_gamma @ theta. Its memory is the point without the ridge."""
        gamma = to_gamma @ theta
        plain = self.evaluate(scoring, gamma, None if reference is None else reference.memory)
        move = gamma - (gamma if reference is None else reference.memory.x)
        return Point(
            theta,
            (plain.gradient + self.ridge * gamma) @ to_gamma,
            plain.loss + self.ridge / 2 * gamma @ gamma,
            plain.change + self.ridge * move @ (gamma - move / 2),
            plain,
        )


def ridge_problem(data: Observed, ridge: jax.Array) -> RidgeProblem:
    """Centres the data, and reduces it to its rows' span if it is wide."""
    rows = data.predictors()
    X = rows.columns.values
    if X.dtype != jnp.float64:  # There the unit is 1, and multiplying by it would copy X.
        X *= rows.columns.unit[None]
    F, span = _in_row_span(X) if X.shape[1] > len(X) else (X, None)
    shares = rows.row_weights / rows.count
    mean = shares @ F

    def products(F: jax.Array, shares: jax.Array) -> jax.Array:
        centred = times(jnp.sqrt(shares), F - mean[None])
        return centred.T @ centred

    assert data.only is not None
    p, covariance = jnp.sum(data.only, dtype=X.dtype), summed(products, F, shares)
    design = RidgeDesign(**vars(rows), F=F, span=span, mean=mean, covariance=covariance, p=p)
    return RidgeProblem(design, data.response(), ridge)

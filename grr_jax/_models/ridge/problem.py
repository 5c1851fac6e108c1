"""A linear model with a ridge, whose columns may be constant, collinear or more than its rows.

`Observed` data and the ridge lambda go in. Out comes the problem of minimising

    mean of a(R_i) (y_i - F_i' gamma) + lambda / 2 |gamma|^2,    where coef = Q gamma.

X = F Q', for orthonormal columns Q that span X's rows. No other direction changes a fitted value,
so the ridge leaves them all at 0. Where products of X keep their digits, Q is the identity, or for
wide X comes from the Cholesky factor of X X'. Otherwise it takes `_by_reflections`.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from grr_jax._core.curvature import ROUNDINGS
from grr_jax._core.design import Predictors
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Observed, Point, RankProblem
from grr_jax._support import control, linalg
from grr_jax._support.arrays import times
from grr_jax._support.blocks import summed
from grr_jax._support.types import pytree
from grr_jax.ranking._ranks import argsort, invert

_LOST = 0.4  # Products have lost too much if a ratio of their sizes is under eps to this power.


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
    """Q = rows' (triangle')^-1."""

    rows: jax.Array
    triangle: jax.Array

    def to_coef(self, gamma: jax.Array) -> jax.Array:
        """Q gamma."""
        return solve_triangular(self.triangle, gamma, lower=True, trans="T") @ self.rows

    def to_gamma(self, coef: jax.Array) -> jax.Array:
        """Q' coef."""
        return solve_triangular(self.triangle, self.rows @ coef, lower=True)


def _by_reflections(X: jax.Array) -> tuple[jax.Array, RowSpan]:
    """F and Q, from a complete orthogonal decomposition: X = U T, and T' = Q R.

    Householder's reflections keep each column's own digits if the largest come first. What is left
    of a column within its rounding counts as 0, so equal columns share a slope equally.
    """
    sizes = jnp.linalg.norm(X, axis=0)
    order, rounding = argsort(-sizes), ROUNDINGS * jnp.finfo(X.dtype).eps * sizes
    U, T = linalg.qr(X[:, order])
    Q, R = linalg.qr(jnp.where(jnp.abs(T) > rounding[order][None], T, 0).T)
    rows = Q[invert(order)].T
    is_real = jnp.linalg.norm(R, axis=1) > jnp.abs(rows) @ rounding
    span = RowSpan(jnp.where(is_real[:, None], rows, 0), jnp.eye(len(R), dtype=X.dtype))
    return U @ jnp.where(is_real[None], R.T, 0), span


@pytree
class RidgeDesign(Predictors):
    """Z is F less its mean, and theta is gamma.

    Attributes:
        F: As above, from the columns in the user's units.
        span: Q.
        mean: The weighted mean of F's rows.
        covariance: Their weighted covariance.
        p: The number of X's columns that get a slope.
    """

    F: jax.Array
    span: RowSpan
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
        return self.span.to_coef(theta)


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
    """Centres the data, and reduces it to its rows' span."""
    rows = data.predictors()
    X, shares = rows.columns.values, rows.row_weights / rows.count
    if X.dtype != jnp.float64:  # There the unit is 1, and multiplying by it would copy X.
        X *= rows.columns.unit[None]

    def design_of(F: jax.Array, span: RowSpan) -> RidgeDesign:
        def products(F: jax.Array, shares: jax.Array) -> jax.Array:
            centred = times(jnp.sqrt(shares), F - mean[None])
            return centred.T @ centred

        assert data.only is not None
        mean, p = shares @ F, jnp.sum(data.only, dtype=X.dtype)
        covariance = summed(products, F, shares)
        return RidgeDesign(**vars(rows), F=F, span=span, mean=mean, covariance=covariance, p=p)

    def carefully() -> RidgeDesign:
        return design_of(*_by_reflections(jnp.where(rows.used[:, None], X - (shares @ X)[None], 0)))

    least = float(jnp.finfo(X.dtype).eps) ** _LOST
    if X.shape[1] <= len(X):  # Collinear columns lose digits.
        identity = jnp.eye(X.shape[1], dtype=X.dtype)
        design = design_of(X, RowSpan(identity, identity))
        pivots = jnp.diag(cholesky_past_rounding(design.covariance)) ** 2
        is_lost = jnp.any(pivots < least * jnp.diag(design.covariance))
    else:  # Small columns lose them beside large ones. In float32, so do all.
        gram, squares = X @ X.T, jnp.sum(X**2, axis=0)
        triangle = cholesky_past_rounding(gram)
        F = jnp.where(jnp.diag(gram)[:, None] == 0, 0, triangle)
        design = design_of(F, RowSpan(X, triangle))
        is_dwarfed = (squares > 0) & (squares < least * squares.max())
        is_lost = jnp.any(is_dwarfed) | (X.dtype != jnp.float64)
    return RidgeProblem(control.cond(is_lost, carefully, lambda: design), data.response(), ridge)

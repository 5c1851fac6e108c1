"""The columns of X, centred and whitened.

X goes in, with any mask, weights and absorbed factors. Out comes a `Design`, which stands for

    Z = (X - mean) @ whitener,    where whitener = (Cholesky factor of X's covariance)^-T.

Z has mean 0 and identity covariance. Solvers work on its slopes `theta`, and the user's slopes are
coef = whitener @ theta, in X's own units.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from grr_jax._core.effects import Effects, Factors, Labels, sums_of_squares
from grr_jax._support import blocks, control, linalg
from grr_jax._support.arrays import namespace, nan_unless, times
from grr_jax._support.types import (
    AmongColumns,
    AnyArray,
    Array,
    ByColumn,
    ByRow,
    Matrix,
    PyTree,
    pytree,
)

# What a pass of demeaning leaves is real if it is this many times what the pass may have missed.
_SURE, _MOST_PASSES = 1e4, 5
NEARLY_COLLINEAR = 1e-3  # Past this share of `max_inflation`, rounding may hide an exact tie.
T = TypeVar("T")


@pytree
class Columns:
    """X = origin + unit * values, with the values near 0 and masked rows at 0.

    This is the only copy of X that a fit makes.
    """

    values: Matrix
    origin: ByColumn
    unit: ByColumn


def centre(X: jax.Array | Columns, where: jax.Array | None) -> Columns:
    """X about its mean, unless the caller has centred it before rounding it to its dtype."""
    if isinstance(X, Columns):
        return X
    keep = jnp.ones((len(X), 1), bool) if where is None else where[:, None]
    origin = jnp.sum(jnp.where(keep, X, 0), axis=0) / jnp.sum(keep, dtype=X.dtype)
    values = jnp.where(keep, X - origin[None], 0)
    if X.dtype == jnp.float64:
        return Columns(values, origin, jnp.ones_like(origin))
    # Squares leave float32's range early. Dividing by a power of two rounds nothing.
    unit = jnp.ldexp(jnp.ones_like(origin), jnp.frexp(jnp.max(jnp.abs(values), axis=0))[1])
    return Columns(values / unit[None], origin, unit)


def varies(variance: Array, mean: Array, origin: Array, eps: float) -> Array:
    """Whether each column's variance exceeds the rounding of its stored `origin` and of its sums.

    `mean` is that of the column less its origin.
    """
    return variance > 100 * eps * mean**2 + (2 * eps * origin) ** 2


def max_inflation(eps: float) -> float:
    """The variance inflation factor past which a column counts as collinear."""
    return 1 / (32 * eps)


@pytree
class Predictors:
    """The columns as a solver sees them: a matrix Z, whose slopes theta are its unknowns.

    Attributes:
        columns: X, roughly centred.
        used: Which rows are not masked.
        count: Their number, as a float.
        weights: None, or the rows' weights, of mean 1.
    """

    columns: Columns
    used: ByRow
    count: jax.Array
    weights: ByRow | None

    @property
    def dtype(self) -> np.dtype:
        return self.count.dtype

    @property
    def row_weights(self) -> jax.Array:
        """The weights, or 1 if there are none; and 0 in masked rows."""
        return self.used.astype(self.dtype) if self.weights is None else self.weights

    def apply(self, theta: jax.Array) -> jax.Array:
        """Z @ theta, in the rows that are used."""
        raise NotImplementedError

    def correlate(self, values: jax.Array) -> jax.Array:
        """Z' values / n. The values must hold any weights already, and be 0 in masked rows."""
        raise NotImplementedError

    def to_coef(self, theta: jax.Array) -> jax.Array:
        """The slopes of X, from those of Z."""
        raise NotImplementedError


@pytree
class Design(Predictors):
    """Z = (values - mean) @ whitener, which has mean 0 and identity covariance under the weights.

    Z is never formed whole: the whitener acts on the short side of a product, or on a block of
    rows. It is NaN where X is unusable, and so then is all that follows.

    Attributes:
        values: Those of the `columns`; or with `effects`, what the factors leave of them.
        mean: The mean of `values`.
        covariance: Their covariance.
        whitener: As above. Its columns are 0 where they are not `fitted`.
        fitted: Which columns get a slope.
        column_means: The means of X itself.
        effects: None, or the absorbed factors.
    """

    values: Matrix
    mean: ByColumn
    covariance: AmongColumns
    whitener: AmongColumns
    fitted: ByColumn
    column_means: ByColumn
    effects: Effects | None

    @property
    def rank(self) -> jax.Array:
        """The number of slopes, which leaves out the columns that are not `fitted`."""
        return self.fitted.sum(dtype=self.dtype)

    @property
    def parameters(self) -> jax.Array:
        """The number of slopes and absorbed effects, beside the intercept."""
        if self.effects is None:
            return self.rank
        return self.rank + (self.effects.identified - 1).astype(self.dtype)

    def apply(self, theta: jax.Array) -> jax.Array:
        coef = self.whitener @ theta
        return self.values @ coef - self.mean @ coef

    def correlate(self, values: jax.Array) -> jax.Array:
        return (values @ self.values - values.sum() * self.mean) @ self.whitener / self.count

    def to_coef(self, theta: jax.Array) -> jax.Array:
        return self.whitener @ theta / self.columns.unit

    def to_theta(self, coef: jax.Array) -> jax.Array:
        """The slopes of Z, from those of X. The whitener's inverse is whitener.T @ covariance."""
        return (self.covariance @ (coef * self.columns.unit)) @ self.whitener

    def of_columns(self, marks: jax.Array) -> Self:
        """The design in which only the marked columns are fitted."""
        covariance, whitener = _whitening(self.covariance, marks)
        return replace(self, covariance=covariance, whitener=whitener, fitted=marks)

    def _block(self, values: jax.Array, used: jax.Array) -> jax.Array:
        return namespace(values).where(used[:, None], values - self.mean[None], 0) @ self.whitener

    def rows(self, index: AnyArray | slice = slice(None)) -> jax.Array:
        """Those rows of Z, with zeros in masked ones. The default is all of them."""
        return self._block(self.values[index], self.used[index])

    def by_row(self, function: Callable[..., T], *others: PyTree) -> T:
        """`function(Z, *others)`, for one that treats each row alone."""
        return blocks.by_row(self._of_block(function), self.values, self.used, *others)

    def summed(self, function: Callable[..., T], *others: PyTree) -> T:
        """`function(Z, *others)`, for one that gives sums over the rows."""
        return blocks.summed(self._of_block(function), self.values, self.used, *others)

    def fold(self, step: Callable[..., T], total: T, *others: PyTree) -> T:
        """The total after `total = step(total, block of Z, blocks of others)` for each block."""

        def on_block(total: T, values: jax.Array, used: jax.Array, *rest: PyTree) -> T:
            return step(total, self._block(values, used), *rest)

        return blocks.fold(on_block, total, self.values, self.used, *others)

    def _of_block(self, function: Callable[..., T]) -> Callable[..., T]:
        return lambda values, used, *rest: function(self._block(values, used), *rest)

    def variances(self) -> jax.Array:
        """(1 + |z_i|^2) / n: the variance of least squares' fitted value, over the noise's.

        Times the row's weight, it is the row's leverage.
        """
        return (1 + self.by_row(lambda Z: namespace(Z).vecdot(Z, Z))) / self.count

    def squared_distances(self) -> jax.Array:
        """Of the standardised rows from the centre. No shuffle or change of units alters them."""
        scales = self.fitted.astype(self.dtype) / self.covariance.diagonal()
        return blocks.by_row(lambda X: (X - self.mean[None]) ** 2 @ scales, self.values)


def _effects_tolerance(eps: float) -> float:
    """How closely effects are taken out of a column, as a share of its size."""
    return max(1e-7, 30 * eps)


def is_absorbed(within: Array, variance: Array, origin: Array, eps: float) -> Array:
    """Whether a column's variance `within` the factors is only the rounding of its values."""
    return within <= (32 * eps) ** 2 * variance + (2 * eps * origin) ** 2


class _Demeaned(NamedTuple):
    """Columns less their effects, after some passes of taking those out."""

    loadings: jax.Array
    left: jax.Array  # The centred columns less D @ loadings.
    squares: jax.Array  # The sum of squares of each of those.
    unsure: jax.Array  # Whether much of that may be what the last pass missed.
    passes: jax.Array


def _demeaned(
    factors: Factors, values: jax.Array, mean: jax.Array, weights: jax.Array
) -> _Demeaned:
    """The columns' effects, and what those leave of them.

    A pass that leaves very little of a column is run again on the rest.
    """
    tolerance = _effects_tolerance(float(jnp.finfo(values.dtype).eps))

    def one_pass(last: _Demeaned) -> _Demeaned:
        loadings = last.loadings + factors.fit(last.left, weights, tolerance)
        left = factors.less(values, loadings, mean[None])
        squares = sums_of_squares(left, weights)
        unsure = jnp.any(squares < (_SURE * tolerance) ** 2 * last.squares)
        return _Demeaned(loadings, left, squares, unsure, last.passes + 1)

    blank = jnp.zeros((sum(own.size for own in factors.labels), len(mean)), mean.dtype)
    squares = sums_of_squares(values, weights, mean[None])
    start = _Demeaned(blank, values - mean[None], squares, jnp.bool(True), jnp.int32(0))
    return control.while_loop(
        lambda last: last.unsure & (last.passes < _MOST_PASSES), one_pass, start
    )


def moments(values: Array, weights: Array | None, used: Array) -> tuple[Array, Array]:
    """The mean and covariance of roughly centred columns that are 0 in the rows not `used`."""
    count = used.sum(dtype=values.dtype)
    mean = times(weights, used.astype(values.dtype)) @ values / count
    products = blocks.summed(lambda X, weights: times(weights, X).T @ X, values, weights)
    return mean, products / count - mean[:, None] * mean[None]


def _within_factors(
    factors: Factors, columns: Columns, mean: jax.Array, weights: jax.Array
) -> tuple[jax.Array, Effects, jax.Array]:
    """What the factors leave of the columns; their effects; and which columns have any left."""
    loadings, within, squares, *_ = _demeaned(factors, columns.values, mean, weights)
    count, eps = jnp.sum(weights), float(jnp.finfo(mean.dtype).eps)
    variance = sums_of_squares(columns.values, weights, mean[None]) / count
    is_left = ~is_absorbed(squares / count, variance, columns.origin / columns.unit + mean, eps)
    # Under jit, a missing label has made all the factor's codes -1.
    is_left &= jnp.all(jnp.stack([labels.count > 0 for labels in factors.labels]))
    return within, Effects(factors, loadings, factors.identified(weights > 0)), is_left


def _has_full_rank(design: Design, is_varying: jax.Array) -> jax.Array:
    """Whether no fitted column is constant or collinear, to the precision of the dtype."""
    # Each row of `squares` sums to a column's variance inflation factor. A near dependence among
    # many columns, such as dummies, inflates each of those a little and one whitened column a lot.
    squares = design.whitener**2 * jnp.diag(design.covariance)[:, None]
    inflation = jnp.maximum(jnp.sum(squares, axis=1), jnp.sum(squares, axis=0) / 2)
    most = max_inflation(float(jnp.finfo(design.dtype).eps))
    is_sound = jnp.all(is_varying & (inflation < most), where=design.fitted)
    if not len(inflation):
        return is_sound

    def varies_by_row() -> jax.Array:
        """Rounding in the covariance can make up a variance for a mix that is exactly constant."""
        worst = jnp.zeros_like(design.mean).at[jnp.argmax(squares.sum(0))].set(1)
        return design.row_weights @ design.apply(worst) ** 2 > design.count / 4

    is_close = jnp.max(inflation) > NEARLY_COLLINEAR * most
    return is_sound & control.cond(is_close, varies_by_row, lambda: jnp.bool(True))


def _whitening(covariance: jax.Array, fitted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The covariance, with the identity for the columns that are not fitted; and its whitener."""
    identity = jnp.eye(len(fitted), dtype=covariance.dtype)
    covariance = jnp.where(fitted[:, None] & fitted[None], covariance, identity)
    whitener = solve_triangular(linalg.cholesky(covariance), identity, lower=True).T
    return covariance, jnp.where(fitted[None], whitener, 0)


def whiten(rows: Predictors, only: jax.Array | None, absorb: tuple[Labels, ...] | None) -> Design:
    """The design of the columns that `only` marks, if not all. The others keep a slope of zero.

    Its whitener is NaN if a column is constant or collinear, or if there are too few rows.
    """
    columns, weights, p = rows.columns, rows.weights, len(rows.columns.origin)
    values, effects, is_left = columns.values, None, jnp.ones(p, bool)
    own_mean = rows.row_weights @ values / rows.count
    if absorb is not None:
        weights = rows.row_weights  # Taking out the effects leaves masked rows other than 0.
        values, effects, is_left = _within_factors(Factors(absorb), columns, own_mean, weights)
    mean, covariance = moments(values, weights, rows.used)

    fitted = jnp.ones(p, bool) if only is None else only
    covariance, whitener = _whitening(covariance, fitted)
    design = Design(
        **vars(rows),
        values=values,
        mean=mean,
        covariance=covariance,
        whitener=whitener,
        fitted=fitted,
        column_means=columns.origin + columns.unit * own_mean,
        effects=effects,
    )
    eps = float(jnp.finfo(rows.dtype).eps)
    is_varying = is_left & varies(jnp.diag(covariance), mean, columns.origin / columns.unit, eps)
    usable = _has_full_rank(design, is_varying) & (rows.count >= design.parameters + 2)
    return replace(design, whitener=nan_unless(usable, design.whitener))

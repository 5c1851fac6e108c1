"""The columns of X, centred and whitened.

X goes in, with any mask, weights and absorbed factors. Out comes a `Design`, which stands for

    Z = (X - mean) @ whitener,    where whitener = (Cholesky factor of X's covariance)^-T.

Z has mean 0 and identity covariance. Solvers work on its slopes `theta`, and the user's slopes are
coef = whitener @ theta, in X's own units.
"""

import dataclasses
import gc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from grr_jax._linear.effects import Effects, Factors, sums_of_squares
from grr_jax._support import blocks, control
from grr_jax._support.labels import Labels
from grr_jax._support.nans import nan_unless
from grr_jax._support.pytree import pytree
from grr_jax._support.tall import aligned, centred_blocks, row_medians
from grr_jax._support.types import Array, Flag, as_argument
from grr_jax._support.weights import times

_ORIGIN_ROWS = 1024  # The origin need only be near the mean, so about this many rows set it.
_NEAR_ZERO = 1000  # In its own spreads. A column as far off costs 3 of float64's 16 digits.
# What a pass of demeaning leaves is real if it is this many times what the pass may have missed.
_SURE, _MOST_PASSES = 1e4, 5
NEARLY_COLLINEAR = 1e-3  # Past this share of `max_inflation`, rounding may hide an exact tie.


@pytree
class Columns:
    """X = origin + unit * values, with the values near 0 and masked rows at 0.

    This is the only copy of X that a fit makes. Long data may go without: see `where_it_lies`.
    """

    values: jax.Array
    origin: jax.Array
    unit: jax.Array


def where_it_lies(X: np.ndarray) -> Columns | None:
    """Long, finite X as its own values, with no copy; or None, if centring would save many digits.

    Masked rows then keep their values, so on long data no sum may count on their being 0.
    """
    if len(X) <= blocks.LONG:
        return None
    sample = X[:: 1 + len(X) // _ORIGIN_ROWS]
    with np.errstate(all="ignore"):
        centre = row_medians(sample.T)
        spread = row_medians(np.abs(sample - centre).T)
        # Most of a dummy's values are equal, and so it has no such spread.
        spread = np.where(spread > 0, spread, sample.std(axis=0))
    if not np.all(np.abs(centre) <= _NEAR_ZERO * spread):
        return None
    origin = np.zeros(X.shape[1])
    return Columns(jax.device_put(X), as_argument(origin), as_argument(origin + 1))


def centre_on_host(
    X: np.ndarray,
    where: np.ndarray | None,
    dtype: np.dtype,
    shape: tuple[int, int] | None = None,
    about_median: bool = False,
) -> Columns:
    """Centres in float64 on the way to the device: before any rounding, and with no third X.

    The values are padded with zeros up to `shape`. About the median, a huge value costs the others
    no digits.
    """
    n, p = X.shape
    if shape is None:
        gc.collect(0)  # Until then, JAX may still hold the last call's copy of X.
    values = aligned(shape or X.shape, zeroed=shape is not None)
    origin = np.zeros(values.shape[1])
    with np.errstate(all="ignore"):
        if where is None or where.all():
            sample = X[:: 1 + n // _ORIGIN_ROWS]
        else:
            sample = X[np.flatnonzero(where)[:: 1 + where.sum() // _ORIGIN_ROWS]]
        origin[:p] = sample.sum(axis=0, dtype=np.float64) / len(sample)
        if about_median and len(sample):
            origin[:p] = np.sort(sample, axis=0)[len(sample) // 2]
        for rows, block in centred_blocks(X, origin[:p]):
            values[rows, :p] = block
    if where is not None and not where.all():
        values[:n][~where] = 0
    if dtype == np.float64:
        # A compiled call moves a small, padded array faster than `device_put` does.
        held = jax.device_put(values) if shape is None else as_argument(values)
        return Columns(held, as_argument(origin), as_argument(np.ones_like(origin)))
    # As in `centre`, each column's unit is the power of two above its largest value.
    exponents = np.frexp(np.abs(values).max(axis=0))[1].clip(max=np.finfo(dtype).maxexp - 1)
    unit = np.ldexp(1.0, exponents)
    return Columns(*(as_argument(array.astype(dtype)) for array in (values / unit, origin, unit)))


def centre(X: jax.Array | Columns, where: jax.Array | None) -> Columns:
    """Centres in a program, unless `centre_on_host` already has."""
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
class Design:
    """Z = (columns.values - mean) @ whitener has mean 0 and identity covariance.

    Both are under `weights`, if there are any. With `effects`, Z and `covariance` are of what the
    factors leave of the columns. A solver never forms Z: the whitener acts on the
    short side of each product. It is NaN where X is unusable, and so then is all that follows.

    Attributes:
        columns: X, roughly centred.
        mean: The mean of `columns.values`, which is the rest of the centring.
        whitener: As above. Its columns are 0 where they are not `fitted`.
        covariance: That of `columns.values`.
        count: The number of rows in use, as a float.
        fitted: Which columns get a slope.
        weights: None, or the rows' weights, of mean 1.
        effects: None, or the absorbed factors.
    """

    columns: Columns
    mean: jax.Array
    whitener: jax.Array
    covariance: jax.Array
    count: jax.Array
    fitted: jax.Array
    weights: jax.Array | None = None
    effects: Effects | None = None

    @property
    def parameters(self) -> jax.Array:
        """The number of slopes and absorbed effects, beside the intercept."""
        if self.effects is None:
            return self.rank
        return self.rank + (self.effects.identified - 1).astype(self.count.dtype)

    @property
    def rank(self) -> jax.Array:
        """The number of slopes, which leaves out the columns that are not `fitted`."""
        return jnp.sum(self.fitted, dtype=self.count.dtype)

    @property
    def column_means(self) -> jax.Array:
        """The means of X itself."""
        return self.columns.origin + self.columns.unit * self.mean

    def squared_distances(self) -> jax.Array:
        """Of the standardised rows from the centre. No shuffle or change of units alters them."""
        scales = self.fitted.astype(self.mean.dtype) / jnp.diag(self.covariance)
        return blocks.by_row(lambda X: (X - self.mean[None]) ** 2 @ scales, self.columns.values)

    def centred(self, rows: jax.Array | slice = slice(None)) -> jax.Array:
        """Those rows of the columns, less their means and what any factors explain of them."""
        values = self.columns.values[rows]
        if self.effects is None:
            return values - self.mean[None]
        factors = jax.tree.map(lambda codes: codes[rows], self.effects.factors)
        return factors.less(values, self.effects.loadings, self.mean[None])

    def whitened(self, rows: jax.Array | slice = slice(None)) -> jax.Array:
        """Those rows of Z."""
        return self.centred(rows) @ self.whitener

    def apply(self, theta: jax.Array) -> jax.Array:
        """X @ coef: Z @ theta, up to a constant and any effects."""
        return self.columns.values @ (self.whitener @ theta)

    def sums(self, values: jax.Array) -> jax.Array:
        """values @ (the columns less their means), for values that sum to zero."""
        sums = values @ self.columns.values
        # Long columns may lie far enough from 0 to magnify what rounding leaves of that sum.
        return sums - jnp.sum(values) * self.mean if len(values) > blocks.LONG else sums

    def correlate(self, values: jax.Array) -> jax.Array:
        """Z.T @ values / n. The values must sum to zero, and already hold any row weights."""
        sums = self.sums(values)
        if self.effects is not None:
            sums -= self.effects.factors.sums(values) @ self.effects.loadings
        return sums @ self.whitener / self.count

    def to_coef(self, theta: jax.Array) -> jax.Array:
        """The slopes of X, from those of Z."""
        return self.whitener @ theta / self.columns.unit

    def to_theta(self, coef: jax.Array) -> jax.Array:
        """The slopes of Z, from those of X. The whitener's inverse is whitener.T @ covariance."""
        return (self.covariance @ (coef * self.columns.unit)) @ self.whitener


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


class _Moments(NamedTuple):
    """The columns' covariance, within any factors."""

    covariance: jax.Array
    effects: Effects | None
    has_variation: Flag  # For each column, whether the factors leave any of it.


def _plain_moments(
    values: jax.Array, mean: jax.Array, count: jax.Array, used: jax.Array, weights: jax.Array | None
) -> _Moments:
    if len(values) <= blocks.LONG:
        gram = times(weights, values).T @ values
        return _Moments(gram / count - jnp.outer(mean, mean), None, True)

    def of_block(values: jax.Array, used: jax.Array, weights: jax.Array | None) -> jax.Array:
        centred = jnp.where(used[:, None], values - mean[None], 0)
        return times(weights, centred).T @ centred

    return _Moments(blocks.summed(of_block, values, used, weights) / count, None, True)


def _moments_within(
    factors: Factors,
    columns: Columns,
    mean: jax.Array,
    count: jax.Array,
    used: jax.Array,
    weights: jax.Array | None,
) -> _Moments:
    eps = float(jnp.finfo(mean.dtype).eps)
    weights = used.astype(mean.dtype) if weights is None else weights
    loadings, within, *_ = _demeaned(factors, columns.values, mean, weights)
    covariance = blocks.summed(lambda X, w: times(w, X).T @ X, within, weights) / count
    variance = sums_of_squares(columns.values, weights, mean[None]) / count
    origin = columns.origin / columns.unit + mean
    has_variation = ~is_absorbed(jnp.diag(covariance), variance, origin, eps)
    # Under jit, a missing label has made all the factor's codes -1.
    has_variation &= jnp.all(jnp.stack([labels.count > 0 for labels in factors.labels]))
    return _Moments(covariance, Effects(factors, loadings, factors.identified(used)), has_variation)


def _varies_in_the_data(design: Design, mix: jax.Array, where: jax.Array | None) -> jax.Array:
    """Whether a mix of the columns that should have variance 1 has most of that, row by row.

    Rounding in the covariance can make up a variance for a mix that is exactly constant.
    """
    values = design.columns.values @ mix - design.mean @ mix
    if design.effects is not None:
        values -= design.effects.factors.apply(design.effects.loadings @ mix)
    squares = times(design.weights, values**2)
    return jnp.sum(squares, where=where) > design.count / 4


def whiten(
    columns: Columns,
    where: jax.Array | None,
    weights: jax.Array | None = None,
    only: jax.Array | None = None,
    absorb: tuple[Labels, ...] | None = None,
) -> Design:
    """The design of the columns that `only` marks. The others keep a slope of zero.

    Its whitener is NaN if a column is constant or collinear, or if there are too few rows.
    """
    values = columns.values
    n, p = values.shape
    dtype, eps = values.dtype, float(jnp.finfo(values.dtype).eps)
    count = jnp.asarray(n, dtype) if where is None else jnp.sum(where, dtype=dtype)
    used = jnp.ones(n, bool) if where is None else where
    mean = times(weights, used.astype(dtype)) @ values / count
    only = jnp.ones(p, bool) if only is None else only
    if absorb is None:
        moments = _plain_moments(values, mean, count, used, weights)
    else:
        moments = _moments_within(Factors(absorb), columns, mean, count, used, weights)

    identity = jnp.eye(p, dtype=dtype)
    covariance = jnp.where(only[:, None] & only[None], moments.covariance, identity)
    whitener = solve_triangular(jnp.linalg.cholesky(covariance), identity, lower=True).T
    whitener = jnp.where(only[None], whitener, 0)
    design = Design(columns, mean, whitener, covariance, count, only, weights, moments.effects)

    # Each row of `squares` sums to a column's variance inflation factor. A near dependence among
    # many columns, such as dummies, inflates each of those a little and one whitened column a lot.
    variance = jnp.diag(covariance)
    squares = whitener**2 * variance[:, None]
    inflation = jnp.maximum(jnp.sum(squares, axis=1), jnp.sum(squares, axis=0) / 2)
    sound = varies(variance, mean, columns.origin / columns.unit, eps) & moments.has_variation
    sound &= inflation < max_inflation(eps)
    usable = jnp.all(sound, where=only) & (count >= design.parameters + 2)
    if p:
        usable &= control.cond(
            jnp.max(inflation) > NEARLY_COLLINEAR * max_inflation(eps),
            lambda: _varies_in_the_data(design, whitener[:, jnp.argmax(squares.sum(0))], where),
            lambda: jnp.bool(True),
        )
    return dataclasses.replace(design, whitener=nan_unless(usable, whitener))

"""The columns of X, centred and whitened."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from grr_jax._linear.effects import Effects, Factors
from grr_jax._support.blocks import by_row, summed
from grr_jax._support.nans import nan_unless
from grr_jax._support.pytree import pytree
from grr_jax._support.weights import times

_ALIGNMENT = 64  # XLA borrows a host buffer with this alignment instead of copying it.


@pytree
class Columns:
    """X = origin + unit * values, with the values near 0 and masked rows at 0.

    This is the only copy of X that a fit makes.
    """

    values: Any
    origin: Any
    unit: Any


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
    (n, p), (rows_padded, columns) = X.shape, shape or X.shape
    raw = (np.zeros if shape else np.empty)(8 * rows_padded * columns + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    values = (
        raw[start : start + raw.size - _ALIGNMENT].view(np.float64).reshape(rows_padded, columns)
    )
    origin = np.zeros(columns)
    with np.errstate(all="ignore"):
        rows: Any = slice(None, None, 1 + len(X) // 1024)
        if where is not None:
            rows = np.flatnonzero(where)[:: 1 + where.sum() // 1024]
        origin[:p] = X[rows].sum(axis=0, dtype=np.float64) / len(X[rows])
        if about_median and len(X[rows]):
            origin[:p] = np.sort(X[rows], axis=0)[len(X[rows]) // 2]
        np.subtract(X, origin[:p], out=values[:n, :p])
    if where is not None:
        values[:n][~where] = 0
    if dtype == np.float64:
        return Columns(jax.device_put(values), origin, np.ones_like(origin))
    unit = np.ldexp(
        1.0, np.frexp(np.abs(values).max(axis=0))[1].clip(max=np.finfo(dtype).maxexp - 1)
    )
    return Columns(*(array.astype(dtype) for array in (values / unit, origin, unit)))


def centre(X: jax.Array | Columns, where: jax.Array | None) -> Columns:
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


def varies(variance: Any, mean: Any, origin: Any, eps: float) -> Any:
    """Whether a column's variance is more than its rounding."""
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
    """

    columns: Columns
    mean: jax.Array
    whitener: jax.Array
    covariance: jax.Array
    count: jax.Array
    fitted: jax.Array
    weights: Any = None
    effects: Effects | None = None

    @property
    def parameters(self) -> jax.Array:
        """How many the fit has, beside the intercept."""
        if self.effects is None:
            return self.rank
        return self.rank + (self.effects.identified - 1).astype(self.count.dtype)

    @property
    def rank(self) -> jax.Array:
        """The number of slopes, which leaves out the columns that are not `fitted`."""
        return jnp.sum(self.fitted, dtype=self.count.dtype)

    @property
    def column_means(self) -> jax.Array:
        return self.columns.origin + self.columns.unit * self.mean

    def squared_distances(self) -> jax.Array:
        """Of the standardised rows from the centre. No shuffle or change of units alters them."""
        scales = self.fitted.astype(self.mean.dtype) / jnp.diag(self.covariance)
        return by_row(lambda X: (X - self.mean[None]) ** 2 @ scales, self.columns.values)

    def centred(self, rows: Any = slice(None)) -> jax.Array:
        centred = self.columns.values[rows] - self.mean[None]
        if self.effects is None:
            return centred
        return centred - self.effects.factors.apply(self.effects.loadings, rows)

    def whitened(self, rows: Any = slice(None)) -> jax.Array:
        """Those rows of Z."""
        return self.centred(rows) @ self.whitener

    def apply(self, theta: jax.Array) -> jax.Array:
        """X @ coef: Z @ theta, up to a constant and any effects."""
        return self.columns.values @ (self.whitener @ theta)

    def correlate(self, weights: jax.Array) -> jax.Array:
        """Z.T @ weights / n, for weights that sum to zero."""
        sums = weights @ self.columns.values
        if self.effects is not None:
            sums -= self.effects.factors.sums(weights) @ self.effects.loadings
        return sums @ self.whitener / self.count

    def to_coef(self, theta: jax.Array) -> jax.Array:
        return self.whitener @ theta / self.columns.unit

    def to_theta(self, coef: jax.Array) -> jax.Array:
        return (self.covariance @ (coef * self.columns.unit)) @ self.whitener


def _absorbing(eps: float) -> tuple[float, float]:
    """How closely effects are taken out of a column, and the least share of variance to be left."""
    tolerance = max(1e-7, 30 * eps)
    return tolerance, 1e5 * tolerance**2


def absorbed(within: Any, variance: Any, eps: float) -> Any:
    """Whether nothing of a column is left but what the search for its effects may have missed."""
    return within <= _absorbing(eps)[1] * variance


def whiten(
    columns: Columns, where: Any, weights: Any = None, only: Any = None, absorb: Any = None
) -> Design:
    """`only` marks the columns to fit, and the rest stay at zero. `absorb` is `Labels`, or None."""
    values = columns.values
    (n, p), dtype, eps = values.shape, values.dtype, float(jnp.finfo(values.dtype).eps)
    count = jnp.asarray(n, dtype) if where is None else jnp.sum(where, dtype=dtype)
    mean = times(weights, jnp.ones(n, dtype)) @ values / count
    only = jnp.ones(p, bool) if only is None else only
    effects, left = None, True
    if absorb is None:
        gram = (
            values.T @ values
            if weights is None
            else summed(lambda X, w: times(w, X).T @ X, values, weights)
        )
        covariance = gram / count - jnp.outer(mean, mean)
    else:
        factors, used = Factors(absorb), jnp.ones(n, bool) if where is None else where
        shares, centred = used.astype(dtype) if weights is None else weights, values - mean[None]
        loadings = factors.fit(centred, shares, _absorbing(eps)[0])
        effects = Effects(factors, loadings, factors.identified(used))
        within = times(jnp.sqrt(shares), centred - factors.apply(loadings))
        covariance = within.T @ within / count
        left = ~absorbed(jnp.diag(covariance), shares @ centred**2 / count, eps)
        left &= jnp.all(jnp.stack([labels.count > 0 for labels in absorb]))
    identity = jnp.eye(p, dtype=dtype)
    covariance = jnp.where(only[:, None] & only[None], covariance, identity)
    variance = jnp.diag(covariance)
    whitener = solve_triangular(jnp.linalg.cholesky(covariance), identity, lower=True).T
    whitener = jnp.where(only[None], whitener, 0)
    # A tie among many columns, such as dummies, inflates each a little and one whitened one a lot.
    squares = whitener**2 * variance[:, None]
    inflation = jnp.maximum(jnp.sum(squares, axis=1), jnp.sum(squares, axis=0) / 2)
    usable = varies(variance, mean, columns.origin / columns.unit, eps) & left
    usable = jnp.all(usable & (inflation < max_inflation(eps)), where=only)
    design = Design(columns, mean, whitener, covariance, count, only, weights, effects)
    usable &= count >= design.parameters + 2
    return dataclasses.replace(design, whitener=nan_unless(usable, whitener))

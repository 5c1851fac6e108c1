"""How far out in X each row lies, by measures that the outlying rows cannot move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from grr_jax._linear.curvature import MAD_TO_DEVIATION
from grr_jax.ranking._order_statistics import masked, sample_quantile, thin
from grr_jax.ranking._ranks import sort

_FARTHEST = 1e8  # Robust deviations. Fourth powers stay within float32.
_COMMON = 0.4  # With this share of the rows at one value, a column marks a category.
_JUST_PAST = 0.25  # Of the way from such a value to the median of the other rows.
_ODD_VALUE = 3.0  # Robust deviations, past which a value in such a column is far out after all.
# A row's crowd is those of so many others whose mean squared distance from it, a column, is less.
_NEIGHBOURS, _NEAR = 256, 0.7
_CROWDED_WITHIN = 100.0  # Robust deviations. Further out, distances would lose their digits.
_RIDGE = 1e-3  # A mistyped row can break a tie between columns that holds in all the others.


def median(values: jax.Array, where: jax.Array) -> jax.Array:
    values, count = masked(values, where)
    return sample_quantile(sort(values), count, 0.5)


def chi_squared_at(deviate: float, df: jax.Array) -> jax.Array:
    """The value that is as surprising as this standard normal one (Wilson and Hilferty)."""
    variance = 2 / (9 * (df := jnp.maximum(df, 1)))
    return df * (1 - variance + deviate * jnp.sqrt(variance)) ** 3


def inverse_root(matrix: jax.Array, ridge: Any) -> jax.Array:
    """W such that W' (matrix + ridge) W is the identity."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(jnp.linalg.cholesky(matrix + ridge * identity), identity, lower=True).T


class Units(NamedTuple):
    """Each column's median and robust deviation, and whether it is a measurement or a category."""

    centre: jax.Array
    scale: jax.Array
    measured: jax.Array

    def standard(self, X: jax.Array) -> jax.Array:
        return jnp.clip((X - self.centre[None]) / self.scale[None], -_FARTHEST, _FARTHEST)


def _centre(ordered: jax.Array, count: jax.Array) -> jax.Array:
    """The median; or a common value at one end, such as 0, if the median lies just past that.

    The deviation would otherwise be that small gap, and every other row would be far out.
    """
    middle, ends = sample_quantile(ordered, count, 0.5), jnp.stack([ordered[0], ordered[count - 1]])
    shares = jnp.sum(ordered[None] == ends[:, None], axis=1, dtype=ordered.dtype)
    shares /= jnp.asarray(count, ordered.dtype)
    rest = sample_quantile(ordered, count, (1 + shares * jnp.array([1, -1], ordered.dtype)) / 2)
    beside = (shares >= _COMMON) & (jnp.abs(middle - ends) < _JUST_PAST * jnp.abs(rest - ends))
    return jnp.where(beside[0], ends[0], jnp.where(beside[1], ends[1], middle))


def units_of(X: jax.Array, used: jax.Array) -> Units:
    """Rows at the median do not count toward the deviation, so a dummy's ones are never far out."""

    def of_column(column: jax.Array) -> tuple[jax.Array, ...]:
        values, count = masked(column, used)
        ordered = sort(values)
        sizes = jnp.abs(column - (centre := _centre(ordered, count)))
        scale = MAD_TO_DEVIATION * median(sizes, used & (sizes > 0))
        common = jnp.mean(sizes == 0, where=used, dtype=column.dtype) >= _COMMON
        between = jnp.any(used & (column > ordered[0]) & (column < ordered[count - 1]))
        return centre, scale, between & ~common

    return Units(*jax.vmap(of_column)(X.T))


class Scatter(NamedTuple):
    """The centre and shape of the measured columns, in robust units."""

    mean: jax.Array
    whitener: jax.Array
    measured: jax.Array

    @property
    def df(self) -> jax.Array:
        return jnp.sum(self.measured, dtype=self.mean.dtype)

    def whitened(self, standard: jax.Array) -> jax.Array:
        return jnp.where(self.measured[None], standard - self.mean[None], 0) @ self.whitener

    def squared_distances(self, standard: jax.Array) -> jax.Array:
        odd = ~self.measured[None] & (jnp.abs(standard) > _ODD_VALUE)
        return jnp.sum(self.whitened(standard) ** 2 + jnp.where(odd, standard**2, 0), axis=1)


def unit_scatter(measured: jax.Array, dtype: Any) -> Scatter:
    return Scatter(jnp.zeros(len(measured), dtype), jnp.eye(len(measured), dtype=dtype), measured)


def scatter_of(standard: jax.Array, measured: jax.Array, core: jax.Array, typical: Any) -> Scatter:
    """That of the `core` rows, scaled so that the `typical` ones have a normal median distance."""
    shares = core.astype(standard.dtype) / jnp.sum(core, dtype=standard.dtype)
    centred = jnp.where(measured[None], standard - (mean := shares @ standard)[None], 0)
    root = inverse_root(centred.T * shares[None] @ centred, _RIDGE)
    found = Scatter(mean, root, measured)
    size = median(jnp.sum((centred @ root) ** 2, axis=1), typical) / chi_squared_at(0, found.df)
    return found._replace(whitener=root * jax.lax.rsqrt(jnp.where(size > 0, size, 1)))


def say_of(standard: jax.Array, measured: jax.Array, used: jax.Array) -> jax.Array:
    """Each row's share of the say in the start: small far out in X, and in a tight cluster."""
    dtype, scatter = standard.dtype, unit_scatter(measured, standard.dtype)
    squares = scatter.squared_distances(standard)
    say = jnp.minimum(jnp.maximum(median(squares, used), 1) / squares, 1) ** 2
    points = jnp.clip(scatter.whitened(standard), -_CROWDED_WITHIN, _CROWDED_WITHIN)
    others, counted = thin(jnp.sum(used, dtype=jnp.int32), min(len(points), _NEIGHBOURS), dtype)
    lengths = jnp.sum(points**2, axis=1)
    gaps = lengths[:, None] + lengths[others][None] - 2 * points @ points[others].T
    nearness = jnp.maximum(1 - gaps / (_NEAR * jnp.maximum(scatter.df, 1)), 0)
    crowd = 1 + nearness @ counted.astype(dtype)
    say = jnp.where(used, say * jnp.minimum(median(crowd, used) / crowd, 1), 0)
    return say / jnp.sum(say)

"""How far out in X each row lies, by measures that the outlying rows cannot move.

Rows of X go in, and their robust distances come out, in two steps. `Units` takes each column to
s = (x - median) / robust deviation; these are the `standard` rows that the other functions take.
`Scatter` then gives Mahalanobis's distance, d^2 = (s - m)' S^-1 (s - m), where the mean m and the
covariance S are those of a core of trusted rows.

Only *measured* columns enter m and S. The others mark categories: they have two values, or one
value in much of the rows. A rare category is no outlier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from grr_jax._core.curvature import MAD_TO_DEVIATION
from grr_jax._support import linalg
from grr_jax._support.types import Scalar
from grr_jax.ranking._ranks import masked, sample_quantile, sort, thin

_FARTHEST = 1e8  # Robust deviations. Fourth powers stay within float32.
_COMMON = 0.4  # With this share of the rows at one value, a column marks a category.
_JUST_PAST = 0.25  # Of the way from such a value to the median of the other rows.
_ODD_VALUE = 3.0  # Robust deviations, past which a value in such a column is far out after all.
_COMPARED_ROWS = 256  # A row's neighbours are counted among this many, evenly spread.
_NEAR = 0.7  # Neighbours have a squared distance of less than this for each measured column.
_CROWDED_WITHIN = 100.0  # Robust deviations. Further out, distances would lose their digits.
_RIDGE = 1e-3  # A mistyped row can break a tie between columns that holds in all the others.


def median(values: jax.Array, where: jax.Array) -> jax.Array:
    """The median of the values that `where` marks."""
    values, count = masked(values, where)
    return sample_quantile(sort(values), count, 0.5)


def chi_squared_at(deviate: float, df: jax.Array) -> jax.Array:
    """The Phi(deviate) quantile of chi-squared, by Wilson and Hilferty's formula."""
    df = jnp.maximum(df, 1)
    variance = 2 / (9 * df)
    return df * (1 - variance + deviate * jnp.sqrt(variance)) ** 3


def inverse_root(matrix: jax.Array, ridge: Scalar) -> jax.Array:
    """W such that W W' = (matrix + ridge I)^-1, from Cholesky's factor."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(linalg.cholesky(matrix + ridge * identity), identity, lower=True).T


class Units(NamedTuple):
    """Robust units for each column.

    Attributes:
        centre: Its median, but see `_centre`.
        scale: Its robust deviation about that.
        measured: Whether it is a measurement, and does not mark a category.
    """

    centre: jax.Array
    scale: jax.Array
    measured: jax.Array

    def standard(self, X: jax.Array) -> jax.Array:
        """The rows of X in these units."""
        return jnp.clip((X - self.centre[None]) / self.scale[None], -_FARTHEST, _FARTHEST)


def _centre(ordered: jax.Array, count: jax.Array | int) -> jax.Array:
    """A sorted column's median; or a common value at one end, such as 0, if that lies just beside.

    The deviation would otherwise be the small gap between the two, and every other row would be
    far out.
    """
    dtype = ordered.dtype
    middle = sample_quantile(ordered, count, 0.5)
    ends = jnp.stack([ordered[0], ordered[count - 1]])
    shares = jnp.sum(ordered[None] == ends[:, None], axis=1, dtype=dtype)
    shares /= jnp.asarray(count, dtype)
    # For each end, the median of the rows that are not at it.
    rest = sample_quantile(ordered, count, (1 + shares * jnp.array([1, -1], dtype)) / 2)
    beside = (shares >= _COMMON) & (jnp.abs(middle - ends) < _JUST_PAST * jnp.abs(rest - ends))
    return jnp.where(beside[0], ends[0], jnp.where(beside[1], ends[1], middle))


def units_of(X: jax.Array, used: jax.Array) -> Units:
    """Each column's centre and median absolute deviation, over the rows that are `used`.

    Rows at the centre do not count toward the deviation, so a dummy's ones are never far out. A
    constant column's scale is NaN.
    """

    def of_column(column: jax.Array) -> Units:
        values, count = masked(column, used)
        ordered = sort(values)
        centre = _centre(ordered, count)
        deviations = jnp.abs(column - centre)
        scale = MAD_TO_DEVIATION * median(deviations, used & (deviations > 0))
        common_centre = jnp.mean(deviations == 0, where=used, dtype=column.dtype) >= _COMMON
        over_two_values = jnp.any(used & (column > ordered[0]) & (column < ordered[count - 1]))
        return Units(centre, scale, measured=over_two_values & ~common_centre)

    return jax.vmap(of_column)(X.T)


class Scatter(NamedTuple):
    """The centre and shape of the measured columns, in robust units.

    Attributes:
        mean: The centre m.
        whitener: W such that W W' = S^-1.
        measured: Which columns are measurements.
    """

    mean: jax.Array
    whitener: jax.Array
    measured: jax.Array

    @property
    def df(self) -> jax.Array:
        """The number of measured columns, which is the degrees of freedom of d^2."""
        return jnp.sum(self.measured, dtype=self.mean.dtype)

    def whitened(self, standard: jax.Array) -> jax.Array:
        """W'(s - m) for each row s, with 0 for the columns that mark categories."""
        return jnp.where(self.measured[None], standard - self.mean[None], 0) @ self.whitener

    def squared_distances(self, standard: jax.Array) -> jax.Array:
        """d^2 for each row, plus the square of any very odd value in a category's column."""
        odd = ~self.measured[None] & (jnp.abs(standard) > _ODD_VALUE)
        return jnp.sum(self.whitened(standard) ** 2 + jnp.where(odd, standard**2, 0), axis=1)


def unit_scatter(measured: jax.Array, dtype: DTypeLike) -> Scatter:
    """m = 0 and S = I, which ignores correlations and so needs no trusted rows."""
    return Scatter(jnp.zeros(len(measured), dtype), jnp.eye(len(measured), dtype=dtype), measured)


def scatter_of(
    standard: jax.Array, measured: jax.Array, core: jax.Array, typical: jax.Array
) -> Scatter:
    """The mean and covariance of the rows that `core` marks.

    A core has lost its tails, and so is too narrow. S is therefore scaled until the median d^2 of
    the `typical` rows is the chi-squared median, as it would be for normal columns.
    """
    shares = core.astype(standard.dtype) / jnp.sum(core, dtype=standard.dtype)
    mean = shares @ standard
    centred = jnp.where(measured[None], standard - mean[None], 0)
    whitener = inverse_root(centred.T * shares[None] @ centred, _RIDGE)
    unscaled = Scatter(mean, whitener, measured)
    squares = jnp.sum((centred @ whitener) ** 2, axis=1)
    factor = median(squares, typical) / chi_squared_at(0, unscaled.df)
    return unscaled._replace(whitener=whitener * jax.lax.rsqrt(jnp.where(factor > 0, factor, 1)))


def _crowding(scatter: Scatter, standard: jax.Array, used: jax.Array) -> jax.Array:
    """1 plus each row's number of neighbours, each of which counts for more the nearer it is."""
    dtype = standard.dtype
    points = jnp.clip(scatter.whitened(standard), -_CROWDED_WITHIN, _CROWDED_WITHIN)
    count = jnp.sum(used, dtype=jnp.int32)
    others, distinct = thin(count, min(len(points), _COMPARED_ROWS), dtype)
    squares = jnp.sum(points**2, axis=1)
    squared_gaps = squares[:, None] + squares[others][None] - 2 * points @ points[others].T
    nearness = jnp.maximum(1 - squared_gaps / (_NEAR * jnp.maximum(scatter.df, 1)), 0)
    return 1 + nearness @ distinct.astype(dtype)


def start_weights(standard: jax.Array, measured: jax.Array, used: jax.Array) -> jax.Array:
    """The rows' weights in the S-estimate: small far out in X, and in a tight cluster.

    They sum to 1, and are in proportion to min(1, median d^2 / d^2)^2 min(1, median c / c), for
    the distance d under `unit_scatter` and the crowding c. The `used` rows must come first.
    """
    scatter = unit_scatter(measured, standard.dtype)
    squares = scatter.squared_distances(standard)
    for_distance = jnp.minimum(jnp.maximum(median(squares, used), 1) / squares, 1) ** 2
    crowding = _crowding(scatter, standard, used)
    for_crowding = jnp.minimum(median(crowding, used) / crowding, 1)
    weights = jnp.where(used, for_distance * for_crowding, 0)
    return weights / jnp.sum(weights)

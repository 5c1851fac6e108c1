"""The rows from which a resistant fit learns when a row is an outlier, and their coordinates.

All the rows go in. Out come at most 8,192 of them, evenly spread along an order that no shuffle or
change of units alters, in three forms:

    X  ->  standard = (X - median) / robust deviation  ->  Z = [1, standard] W

W whitens Z under the weights of `distances.start_weights`, so rows that are far out cannot skew it.
"""

import jax
import jax.numpy as jnp

from grr_jax._core.design import Columns
from grr_jax._core.problem import Observed
from grr_jax._models.resistant.distances import Units, inverse_root, median, start_weights, units_of
from grr_jax._support.blocks import by_row, fold
from grr_jax._support.types import Count, pytree
from grr_jax.ranking._ranks import argsort, thin

_MOST_ROWS = 8192
_ATOM = 0.3  # With this share of the response at its median, a flat line fits those rows exactly.
_NOISE_ROUNDINGS = 1000  # Noise under this many rounding errors of the response is none.
# A ridge of this many rounding errors of its trace keeps a Gram matrix definite.
GRAM_ROUNDINGS = 10


@pytree
class AllRows:
    """The data to be screened. Masked rows hold 0.

    Attributes:
        X: The predictors.
        y: The response, less its median and over its spread.
        used: Which rows are not masked.
        count: How many those are.
        n_slopes: The number of columns, less any that are idle.
        finite_y: Whether the response is free of NaN and infinity.
    """

    X: jax.Array
    y: jax.Array
    used: jax.Array
    count: Count
    n_slopes: jax.Array
    finite_y: jax.Array


def all_rows(data: Observed) -> AllRows:
    """The data with its mask applied, and its response in robust units."""
    used = jnp.ones(len(data.y), bool) if data.where is None else data.where
    X = data.X.values if isinstance(data.X, Columns) else jnp.where(used[:, None], data.X, 0)
    response = data.response()
    y = response.values / jnp.where(response.scale == 0, 1, response.scale)
    return AllRows(
        X=X,
        y=jnp.where(used, y, 0),
        used=used,
        count=response.count,
        n_slopes=jnp.int32(X.shape[1] if data.only is None else jnp.sum(data.only)),
        finite_y=jnp.isfinite(response.scale),
    )


@pytree
class Subsample:
    """Some of the rows, with the map that takes any other row to the same coordinates.

    Attributes:
        index: Each one's place among all the rows.
        used: Which entries count. They come first, and the rest only fill the arrays.
        count: How many count.
        standard: Their X, in robust units.
        Z: Their whitened design, with its constant.
        y: Their response.
        weights: Fixed weights for the first line, which sum to 1 and discount rows far out in X.
        least_scale: The least deviation that the noise is taken to have.
        units: The map from X to `standard`.
        whitener: W, the map from [1, standard] to Z.
        finite_X: Whether X is free of NaN and infinity, in all the rows.
    """

    index: jax.Array
    used: jax.Array
    count: jax.Array
    standard: jax.Array
    Z: jax.Array
    y: jax.Array
    weights: jax.Array
    least_scale: jax.Array
    units: Units
    whitener: jax.Array
    finite_X: jax.Array

    def design_of(self, standard: jax.Array) -> jax.Array:
        """Z for any rows, from their X in robust units."""
        return _with_constant(standard) @ self.whitener


def _with_constant(standard: jax.Array) -> jax.Array:
    """The same rows after a first column of ones."""
    return jnp.pad(standard, ((0, 0), (1, 0)), constant_values=1)


def _largest_deviations(rows: AllRows, centre: jax.Array) -> jax.Array:
    """The greatest |x - centre| in each column."""

    def on_block(largest: jax.Array, X: jax.Array, used: jax.Array) -> jax.Array:
        deviations = jnp.where(used[:, None], jnp.abs(X - centre[None]), 0)
        return jnp.maximum(largest, jnp.max(deviations, axis=0))

    return fold(on_block, jnp.zeros_like(centre), rows.X, rows.used)


def _invariant_order(rows: AllRows) -> jax.Array:
    """The rows in order of |y - median|, with ties in order of X's distance from its mean.

    No shuffle or change of units alters it. Masked rows are last.
    """
    dtype = rows.X.dtype
    mean = rows.used.astype(dtype) @ rows.X / jnp.sum(rows.used, dtype=dtype)
    scale = _largest_deviations(rows, mean)
    squares = by_row(lambda X: jnp.nansum(((X - mean[None]) / scale[None]) ** 2, axis=1), rows.X)
    by_distance = argsort(squares.astype(jnp.float32))
    # Rounding lets the two rows either side of the median tie, as they do in exact arithmetic.
    sizes = jnp.where(rows.used, jnp.abs(rows.y), jnp.nan).astype(jnp.float32)
    return by_distance[argsort(sizes[by_distance])]


def _least_scale(y: jax.Array, used: jax.Array) -> jax.Array:
    """A floor for the noise's deviation, given a response whose median is 0.

    The other values of a count or a flag are no outliers beside its usual one. So where much of y
    is 0, the floor is the median size of the rest.
    """
    has_atom = jnp.mean(y == 0, where=used, dtype=y.dtype) >= _ATOM
    floor = jnp.where(has_atom, jnp.nan_to_num(median(jnp.abs(y), used & (y != 0))), 0)
    return jnp.maximum(floor, _NOISE_ROUNDINGS * jnp.finfo(y.dtype).eps)


def subsample_of(rows: AllRows) -> Subsample:
    """Picks the rows, and finds from them the robust units and the whitener."""
    dtype = rows.X.dtype
    places, used = thin(rows.count, min(len(rows.y), _MOST_ROWS), dtype)
    index = _invariant_order(rows)[places]
    X, y = rows.X[index], rows.y[index]

    units = units_of(X, used)
    # A category may be too rare to be in the subsample, and a padded column is constant.
    largest = _largest_deviations(rows, units.centre)
    fallback = jnp.where(largest > 0, largest, 1)
    units = units._replace(scale=jnp.where(units.scale > 0, units.scale, fallback))
    standard = units.standard(X)

    weights = start_weights(standard, units.measured, used)
    design = _with_constant(standard)
    gram = design.T * weights[None] @ design
    whitener = inverse_root(gram, GRAM_ROUNDINGS * jnp.finfo(dtype).eps * jnp.trace(gram))
    return Subsample(
        index=index,
        used=used,
        count=jnp.sum(used, dtype=jnp.int32),
        standard=standard,
        Z=design @ whitener,
        y=y,
        weights=weights,
        least_scale=_least_scale(y, used),
        units=units,
        whitener=whitener,
        finite_X=jnp.all(jnp.isfinite(largest)),
    )

"""The rules by which a row is off the line, and far out in X."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._fits.resistant.distances import Scatter, chi_squared_at
from grr_jax.ranking._order_statistics import masked, sample_quantile
from grr_jax.ranking._ranks import sort

# Later fences are the nearer of these multiples of the half-ranges that hold 50% and 90% of the
# residuals. Both are 3 deviations of normal noise.
_FENCES = ((0.25, 4.45), (0.05, 1.82))
_FAR, _CLUSTERED = 1.96, 4.0  # As normal deviates of the distance: far out, and a cluster's centre.
_CLUSTER_SHIFT, _CLUSTER_EDGE = 1.0, 0.25  # In deviations of X; and as a share of that shift.
# Where so many far-out rows, and such a share of them, are off the line on one side, the fence
# comes in to `_WARY_FENCE` from `_WARY_EDGE` of the way to their centre.
_MANY_OFF, _MUCH_OFF, _WARY_FENCE, _WARY_EDGE = 5, 0.4, 0.4, 0.5
# In deviations of X. Rows whose centre is nearer may be only the tail of a skewed column.
_APART = 3.5
GROSS = 2  # Fences, or 6 deviations of normal noise: further than any of its own rows lie.
_TILT = 0.3  # Deviations of the noise. It adds a tenth to a prediction's squared error.
_ONE_SIDED = 0.8  # The mean sign, where 9 rows in 10 are on one side.
_LEAST_FREE = 1e-3  # A row with a leverage nearer 1 than this has no other line to be off.


class Residuals(NamedTuple):
    """From the line of the other rows, and that line's variance at each row, over the noise's."""

    values: jax.Array
    variances: jax.Array

    def studentized(self, share: Any = 1) -> jax.Array:
        """Over that share of the noise, and the root of that share of the line's error."""
        return self.values * jax.lax.rsqrt(share * (share + self.variances))


class Rules(NamedTuple):
    """When a row is off the line, and when it is far out.

    Attributes:
        root: Z @ root has the squared length of the line's variance there, over the noise's.
        clusters: For the rows above the line and below, the direction in which they cluster, as a
            vector whose product with a row is 1 at the edge; or 0.
        wary: The same for a cluster of rows that are far out.
        tilted: Whether the gross outliers that are not far out would, together, tilt the line.
    """

    theta: jax.Array
    root: jax.Array
    centre: jax.Array
    fence: jax.Array
    scatter: Scatter
    clusters: jax.Array
    wary: jax.Array
    tilted: jax.Array

    def residuals(self, Z: jax.Array, y: jax.Array, shaping: jax.Array) -> Residuals:
        """`shaping` holds each row's weight in the line, whose own pull on it is then undone."""
        variances = jnp.sum((Z @ self.root) ** 2, axis=1)
        free = jnp.maximum(1 - shaping * variances, _LEAST_FREE)
        return Residuals((y - Z @ self.theta - self.centre) / free, variances / free)

    def fences_off(self, residuals: Residuals, standard: jax.Array) -> jax.Array:
        """How far each row is from the line, in fences: past 1, it is off the line.

        A cluster's nearest rows would draw the line toward it, and so let in the rest. So the fence
        comes in there, and on both sides: losing good rows on one would tilt the line.
        """
        wary = jnp.any(self.scatter.whitened(standard) @ self.wary.T > 1, axis=1)
        share = jnp.where(wary, _WARY_FENCE, 1).astype(self.fence.dtype)
        return jnp.abs(residuals.studentized(share)) / self.fence

    def set_aside(self, fences_off: jax.Array, far: jax.Array) -> jax.Array:
        return (far & (fences_off > 1)) | (self.tilted & (fences_off > GROSS))

    def distances(self, standard: jax.Array) -> jax.Array:
        """A row also counts as far out if it lies some way toward a cluster, or as far opposite."""
        apart = jnp.linalg.norm(self.wary, axis=1, keepdims=True) < 1 / (_WARY_EDGE * _APART)
        toward = jnp.where(apart, self.wary * (_WARY_EDGE / _CLUSTER_EDGE), 0)
        directions = jnp.vstack([self.clusters, toward])
        along = jnp.abs(self.scatter.whitened(standard) @ directions.T)
        return jnp.maximum(own_distances(self.scatter, standard), jnp.max(along, axis=1))


def own_distances(scatter: Scatter, standard: jax.Array) -> jax.Array:
    """Over the one at which a row is far out whatever its neighbours."""
    return jnp.sqrt(scatter.squared_distances(standard) / chi_squared_at(_FAR, scatter.df))


def _centres(scatter: Scatter, standard: jax.Array, groups: jax.Array) -> tuple[jax.Array, ...]:
    """Each group's count, its whitened centre and that centre's squared length, a row a group."""
    members = groups.astype(standard.dtype)
    counts = jnp.sum(members, axis=1, keepdims=True)
    shifts = members @ scatter.whitened(standard) / jnp.maximum(counts, 1)
    return counts, shifts, jnp.sum(shifts**2, axis=1, keepdims=True)


def cluster_directions(scatter: Scatter, standard: jax.Array, sides: jax.Array) -> jax.Array:
    """Where rows that are off the line lie together to one side, though none is far out alone."""
    near = own_distances(scatter, standard) <= 1
    counts, shifts, squares = _centres(scatter, standard, sides & near[None])
    clear = counts * squares > chi_squared_at(_CLUSTERED, scatter.df)
    return jnp.where(clear & (squares > _CLUSTER_SHIFT**2), shifts / (_CLUSTER_EDGE * squares), 0)


def wary_directions(
    scatter: Scatter, standard: jax.Array, sides: jax.Array, far: jax.Array
) -> jax.Array:
    counts, shifts, squares = _centres(scatter, standard, sides & far[None])
    many = counts >= jnp.maximum(_MUCH_OFF * jnp.sum(far, dtype=counts.dtype), _MANY_OFF)
    return jnp.where(many & (squares > _CLUSTER_SHIFT**2), shifts / (_WARY_EDGE * squares), 0)


def tilts(white: jax.Array, on: jax.Array, signs: jax.Array) -> jax.Array:
    """Whether rows of these signs are a run that would tilt Wilcoxon's line through those `on` it.

    A run lies on one side: rows on both only show that the noise is wider there. Each has a score
    near sqrt(3), and `white` is the design, whitened over the rows on the line. To first order the
    line then moves by sqrt(3) |sum of sign times centred row| / sqrt(rows on it) deviations of the
    noise, as a root mean square over those rows.
    """
    count = jnp.sum(on, dtype=white.dtype)
    pull = signs @ (white - (on.astype(white.dtype) @ white / count)[None])
    run = jnp.abs(jnp.sum(signs)) > _ONE_SIDED * jnp.sum(jnp.abs(signs))
    return run & (3 * (pull @ pull) > _TILT**2 * count)


def fence_of(residuals: jax.Array, kept: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The residuals' centre, and how far from it they are off the line."""
    values, count = masked(residuals, kept)
    ordered = sort(values)
    tails = jnp.array([[tail, 1 - tail] for tail, _ in _FENCES], values.dtype)
    ends = sample_quantile(ordered, count, tails)
    fences = jnp.array([times for _, times in _FENCES], values.dtype) * jnp.diff(ends)[:, 0] / 2
    # Where most of them are equal, the rest are still no outliers.
    tied = fences[0] <= 1e-3 * fences[1]
    return jnp.mean(ends[0]), jnp.where(tied, fences[1], jnp.min(fences))

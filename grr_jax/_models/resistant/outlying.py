"""The rules by which a row is off the line, far out in X, or part of a run.

These are steps 2 to 4 of "Setting rows aside" in docs/method.md. A line and a scatter of X go in,
and two numbers come out for each row:

    off      = |studentized deleted residual| / fence     past 1, it is *off the line*
    distance = robust distance / its 0.975 quantile       past 1, it is *far out*

The *fence* is about 3 deviations of the noise. A row is set aside if it is both off the line and
far out. Two patterns slip past that rule, and have their own:

- A *cluster* is a set of rows on one side of the line that also lie together in X. Its members
  mask each other, so rows that lie toward it count as far out.
- A *run* is a set of rows that are not far out but are grossly off the line, nearly all on one
  side. It is set aside if it would move the slopes.

Throughout, `standard` is X in robust units, and Z is the whitened design, with its constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._models.resistant.distances import Scatter, chi_squared_at
from grr_jax._support.types import Scalar
from grr_jax.ranking._ranks import masked, sample_quantile, sort

# The fence is the nearer of these multiples of the half-ranges that leave these shares of the
# residuals in each tail. Both are 3 deviations of normal noise.
_FENCE_TAILS = (0.25, 0.05)
_FENCE_MULTIPLES = (4.45, 1.82)
_TIED = 1e-3  # An inner fence under this share of the outer one shows only that residuals are tied.
_LEAST_FREE = 1e-3  # A row with a leverage nearer 1 than this has no other line to be off.
_FAR = 1.96  # The normal deviate of the 0.975 quantile.

_CLUSTER_SHIFT = 1.0  # Deviations of X. A cluster's centre is at least so far from that of all.
_CLUSTER_EVIDENCE = 4.0  # The normal deviate at which a central cluster's shift is not chance.
_CLUSTER_EDGE = 0.25  # Rows count as far out from this share of the way to a cluster's centre.
# A far cluster has at least this many rows, and this share of all the rows that are far out.
_FAR_CLUSTER_ROWS = 5
_FAR_CLUSTER_SHARE = 0.4
_NARROW_FENCE = 0.4  # The fence narrows to this share of itself toward a far cluster,
_NARROW_FROM = 0.5  # from this share of the way to the cluster's centre.
_APART = 3.5  # Deviations of X. A far cluster that is nearer may be only a skewed column's tail.

GROSS = 2  # Fences, or 6 deviations of normal noise: further than such noise ever lies.
_ONE_SIDED = 0.8  # The mean sign, where 9 rows in 10 are on one side.
_HARMFUL_MOVE = 0.3  # Deviations of the noise. It adds a tenth to a prediction's squared error.


class DeletedResiduals(NamedTuple):
    """Each row's residual from the line of the other rows.

    Attributes:
        values: e / (1 - w h), for the residual e, the row's weight w and h = z' (Z'WZ)^-1 z.
        variances: v = h / (1 - w h): that line's variance at the row, over the noise's.
    """

    values: jax.Array
    variances: jax.Array

    def studentized(self, narrowing: Scalar = 1) -> jax.Array:
        """values / sqrt(1 + v), which has the noise's variance in every row.

        With a `narrowing` s it is values / sqrt(s^2 + s v). Against a fixed fence, that allows s
        times the noise's deviation and sqrt(s) times the line's.
        """
        return self.values * jax.lax.rsqrt(narrowing * (narrowing + self.variances))


class Rules(NamedTuple):
    """All that is needed to judge a row.

    A cluster is held as a direction: a vector whose product with a whitened row of X is 1 at the
    cluster's edge, or 0 if there is no cluster. There is one above the line and one below.

    Attributes:
        theta: The line's coefficients on Z.
        root: R such that R R' = (Z'WZ)^-1, for the rows' weights W in the line.
        centre: The centre of the residuals, which is added to the line.
        fence: The size of studentized residual past which a row is off the line.
        scatter: That of X, among the rows on the line.
        central_clusters: The two directions of clusters in which no row is far out by itself.
        far_clusters: The two directions of clusters of rows that are.
        has_run: Whether there is a run that would move the slopes.
    """

    theta: jax.Array
    root: jax.Array
    centre: jax.Array
    fence: jax.Array
    scatter: Scatter
    central_clusters: jax.Array
    far_clusters: jax.Array
    has_run: jax.Array

    def residuals(self, Z: jax.Array, y: jax.Array, line_weights: jax.Array) -> DeletedResiduals:
        """The deleted residuals of rows that had these weights when the line was fitted."""
        variances = jnp.sum((Z @ self.root) ** 2, axis=1)
        free = jnp.maximum(1 - line_weights * variances, _LEAST_FREE)
        return DeletedResiduals((y - Z @ self.theta - self.centre) / free, variances / free)

    def fences_off(self, residuals: DeletedResiduals, standard: jax.Array) -> jax.Array:
        """How far each row is from the line, in fences: past 1, it is off the line.

        A far cluster's nearest rows would draw the line toward it, and so let in the rest. So the
        fence narrows there, on both sides of the line: losing good rows on one would bias it.
        """
        by_cluster = jnp.any(self.scatter.whitened(standard) @ self.far_clusters.T > 1, axis=1)
        narrowing = jnp.where(by_cluster, _NARROW_FENCE, 1).astype(self.fence.dtype)
        return jnp.abs(residuals.studentized(narrowing)) / self.fence

    def distances(self, standard: jax.Array) -> jax.Array:
        """How far out in X each row is: past 1, it is far out.

        It is the greater of the row's relative distance and its way toward the edge of a cluster,
        or in the opposite direction. A far cluster counts only if it lies well apart.
        """
        lengths = jnp.linalg.norm(self.far_clusters, axis=1, keepdims=True)
        apart = lengths < 1 / (_NARROW_FROM * _APART)  # A length is 1 / the distance to the edge.
        far_clusters = jnp.where(apart, self.far_clusters * (_NARROW_FROM / _CLUSTER_EDGE), 0)
        directions = jnp.vstack([self.central_clusters, far_clusters])
        along = jnp.abs(self.scatter.whitened(standard) @ directions.T)
        return jnp.maximum(relative_distances(self.scatter, standard), jnp.max(along, axis=1))

    def set_aside(self, fences_off: jax.Array, far: jax.Array) -> jax.Array:
        """Which rows are both far out and off the line, or are grossly off it if there is a run."""
        return (far & (fences_off > 1)) | (self.has_run & (fences_off > GROSS))


def relative_distances(scatter: Scatter, standard: jax.Array) -> jax.Array:
    """Each row's robust distance over its 0.975 quantile, with no regard to clusters."""
    return jnp.sqrt(scatter.squared_distances(standard) / chi_squared_at(_FAR, scatter.df))


def _toward_groups(
    scatter: Scatter, standard: jax.Array, groups: jax.Array, edge: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each group's direction, its number of rows, and the squared length of its whitened mean.

    Each row of `groups` marks the members of one. A direction's product with a whitened row is 1 at
    `edge` of the way to that mean. It is 0 for a group that is hardly shifted.
    """
    members = groups.astype(standard.dtype)
    counts = jnp.sum(members, axis=1, keepdims=True)
    shifts = members @ scatter.whitened(standard) / jnp.maximum(counts, 1)
    squares = jnp.sum(shifts**2, axis=1, keepdims=True)
    return jnp.where(squares > _CLUSTER_SHIFT**2, shifts / (edge * squares), 0), counts, squares


def central_clusters(scatter: Scatter, standard: jax.Array, sides: jax.Array) -> jax.Array:
    """The directions in which rows that are off the line, but not far out, lie together in X.

    `sides` marks the rows above the fence, and those below. If such a group were drawn at random,
    its count times its mean's squared length would be chi-squared.
    """
    groups = sides & (relative_distances(scatter, standard) <= 1)[None]
    directions, counts, squares = _toward_groups(scatter, standard, groups, _CLUSTER_EDGE)
    significant = counts * squares > chi_squared_at(_CLUSTER_EVIDENCE, scatter.df)
    return jnp.where(significant, directions, 0)


def far_clusters(
    scatter: Scatter, standard: jax.Array, sides: jax.Array, far: jax.Array
) -> jax.Array:
    """The directions in which many of the `far` rows are off the line on one of its `sides`."""
    directions, counts, _ = _toward_groups(scatter, standard, sides & far[None], _NARROW_FROM)
    n_far = jnp.sum(far, dtype=standard.dtype)
    many = counts >= jnp.maximum(_FAR_CLUSTER_SHARE * n_far, _FAR_CLUSTER_ROWS)
    return jnp.where(many, directions, 0)


def is_harmful_run(white: jax.Array, on_line: jax.Array, signs: jax.Array) -> jax.Array:
    """Whether some gross outliers are a run that would move Wilcoxon's line through the rest.

    A run lies on one side: rows on both only show that the noise is wider there. Each has a score
    near sqrt(3). To first order the line then moves by

        sqrt(3) |sum of sign times centred row| / sqrt(number of rows on the line)

    deviations of the noise, as a root mean square over those rows.

    Args:
        white: The design, scaled so that its Gram matrix over the rows on the line is I.
        on_line: Which rows those are.
        signs: The sign of each gross outlier's residual, and 0 for other rows.
    """
    count = jnp.sum(on_line, dtype=white.dtype)
    mean = on_line.astype(white.dtype) @ white / count
    signed_sum = signs @ (white - mean[None])
    one_sided = jnp.abs(jnp.sum(signs)) > _ONE_SIDED * jnp.sum(jnp.abs(signs))
    return one_sided & (3 * (signed_sum @ signed_sum) > _HARMFUL_MOVE**2 * count)


def centre_and_fence(residuals: jax.Array, kept: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The midpoint of the kept residuals' quartiles, and how far from it is off the line."""
    values, count = masked(residuals, kept)
    taus = jnp.array([[tail, 1 - tail] for tail in _FENCE_TAILS], values.dtype)
    ends = sample_quantile(sort(values), count, taus)
    inner, outer = jnp.array(_FENCE_MULTIPLES, values.dtype) * jnp.diff(ends)[:, 0] / 2
    # Where most residuals are equal, the rest are still no outliers.
    fence = jnp.where(inner <= _TIED * outer, outer, jnp.minimum(inner, outer))
    return jnp.mean(ends[0]), fence

"""The score of stage two, where it is to be learned.

The recent rows go in, and a score for each cell of ranks comes out. The learned score estimates the
optimal one, -f'/f, as `scores.estimate` does. That is right for noise that is independent of X.
Where the noise's shape depends on X, it fits some other function than the conditional median.

So it is compared with a cautious score, which is the sign score with its jump rounded and outliers
at half weight. The cautious score serves if the two disagree about the function, or if the rows are
too few or too tied to learn from.
"""

import jax
import jax.numpy as jnp

from grr_jax._core.running.centre import Centre, outlier_discount
from grr_jax._core.running.curve import (
    CELLS,
    Lines,
    bridged,
    middles,
    standardised,
    wilcoxon_slopes,
)
from grr_jax._core.running.memory import Recent, effective_rows, quantiles, quantiles_of_unsorted
from grr_jax.ranking._ranks import at_rank, count_below, interpolate
from grr_jax.scores._blend import BEST, MIN_ROWS, learn, shapes
from grr_jax.scores._grid import BINS, Grid, lay_out

_STEEPNESS = 16  # Of the rounded sign, tanh(16 (u - 1/2)), which is one of the learner's shapes.
# A memory with fewer effective rows than one in so many holds a discrete response or a small table.
# A score learned from it is noisy, and the comparison below has too little power to say so.
_MOST_REPEATS = 8
_GROUPS = 6  # Of rows with like predictions, in which the two scores are compared.
_CRITICAL_VALUE = 15.1  # The 99% point of chi-squared with _GROUPS - 1 degrees of freedom.
# Of Wilcoxon's score, added to the learned one. Without it, rows that the model has yet to fit are
# ignored as outliers for good. Whatever the noise, it adds at most 1/16 to the variance.
_CONVEX_SHARE = 1 / 4


def cautious_slopes(recent: Recent, centre: Centre, edges: jax.Array) -> jax.Array:
    u = middles(edges)
    # The centre's rank, which is the middle one of any residuals that are tied with it.
    sides = jnp.nan_to_num(jnp.sign(centre.location - recent.residuals))
    centre_rank = (1 + jnp.sum(recent.shares * sides)) / 2
    distances = quantiles(recent.residuals, recent.shares, u) - centre.location
    rounded_sign = jnp.tanh(_STEEPNESS * (u - centre_rank))
    return standardised(rounded_sign * outlier_discount(distances, centre.scale), edges)


def _kernel_slopes(on_grid: jax.Array, grid: Grid, bounds: jax.Array) -> jax.Array:
    """The mean of a learned score's kernel part between each two of these residuals.

    It is a mean over residuals, and not over ranks. So a cell that spans a gap between modes adds
    to rho only what -log f changes across the gap.
    """
    below = count_below(grid.ordered, grid.count, bounds) - 1
    low, high = (at_rank(grid.ordered, grid.count, rank) for rank in (below, below + 1))
    ranks = below.astype(bounds.dtype) + jnp.where(high > low, (bounds - low) / (high - low), 0)
    places = interpolate(grid.places, ranks, grid.count)
    integral = grid.bin_width * (jnp.cumsum(on_grid) - on_grid / 2)
    rises, widths = jnp.diff(interpolate(integral, places, BINS)), jnp.diff(bounds)
    return jnp.where(widths > 0, rises / widths, interpolate(on_grid, places[1:], BINS))


def learned_slopes(recent: Recent, rows: jax.Array, edges: jax.Array) -> jax.Array:
    """The optimal score, from `rows` evenly spaced quantiles. It is NaN if they have no density."""
    rows = jnp.round(rows)
    count = rows.astype(jnp.int32)
    ranks = jnp.arange(len(recent.residuals), dtype=rows.dtype)
    sample = quantiles(recent.residuals, recent.shares, (ranks + 0.5) / rows)
    sample = jnp.where(ranks < rows, sample, jnp.nan)
    grid = lay_out(sample, count, sample, count)
    blends = learn(grid)
    bounds = quantiles(recent.residuals, recent.shares, edges)
    from_shapes = blends.weights[BEST] @ shapes(middles(edges))
    slopes = standardised(from_shapes + _kernel_slopes(blends.on_grid[BEST], grid, bounds), edges)

    # Rounding ties the residuals of a code such as 1e30, which then look like a sharp edge.
    has_tied_outliers = jnp.any((jnp.diff(bounds) == 0) & grid.is_gross(bounds[1:]))
    enough_rows = count >= max(MIN_ROWS, len(sample) // _MOST_REPEATS)
    has_density = enough_rows & (grid.continuous == 1) & ~has_tied_outliers
    return jnp.where(has_density, slopes, jnp.nan)


def disagreement(
    recent: Recent, rows: jax.Array, learned: jax.Array, cautious: jax.Array
) -> jax.Array:
    """Hausman's statistic, which is chi-squared if the two scores fit the same function.

    Let d be the cautious score less its projection on the learned one. Its mean over some rows is
    proportional to the gap between the shifts that the two scores ask of them. The loss sees no X,
    so rows are grouped by their prediction, and each group adds (sum of d)^2 / (sum of d^2).
    """
    by_cell = cautious - jnp.mean(cautious * learned) * learned
    ranks = jnp.cumsum(recent.shares) - recent.shares / 2
    d = by_cell[jnp.minimum((ranks * CELLS).astype(jnp.int32), CELLS - 1)]
    taus = jnp.arange(1, _GROUPS, dtype=rows.dtype) / _GROUPS
    limits = quantiles_of_unsorted(recent.predictions, recent.shares, taus)
    groups = jnp.sum(recent.predictions[:, None] > limits[None], axis=1, dtype=jnp.int32)
    sums = jax.ops.segment_sum(recent.shares * d, groups, _GROUPS)
    squares = jax.ops.segment_sum(recent.shares * d**2, groups, _GROUPS)
    return rows * jnp.sum(jnp.where(squares == 0, 0, sums**2 / squares))


def adaptive_lines(recent: Recent, centre: Centre, edges: jax.Array, knots: jax.Array) -> Lines:
    """The loss for these evenly spaced `edges`, at which the centred quantiles are `knots`."""
    rows = effective_rows(recent)
    cautious = cautious_slopes(recent, centre, edges)
    learned = learned_slopes(recent, rows, edges)
    agree = disagreement(recent, rows, learned, cautious) < _CRITICAL_VALUE  # False for NaN.
    hedged = standardised(learned + _CONVEX_SHARE * wilcoxon_slopes(edges), edges)
    # The outer cells reach to infinity, so they must not slope down as they go.
    hedged = hedged.at[0].min(0).at[-1].max(0)
    return Lines(jnp.where(agree, knots, bridged(knots)), jnp.where(agree, hedged, cautious))

"""The score of stage two, where it is to be learned.

The recent rows go in, and a score for each cell of ranks comes out. The learned score estimates the
optimal one, -f'/f, as `scores.estimate` does. That is right for noise that is independent of X.
Where the noise's shape depends on X, it fits some other function than the conditional median. Where
its size does, the score suits the quiet rows, and may fall where the noisy ones lie.

The other choices are Wilcoxon's score, and a cautious one: the sign score with its jump rounded and
outliers at half weight. The cautious score fits about the median. But between two modes it is flat,
and the model would slide onto one of them. So the score is

- the learned one, if the noise is alike in all rows;
- Wilcoxon's, if it is not, but the model fits the median already;
- and otherwise the cautious one, as also where the rows are too few or too tied to learn from.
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
# A score learned from it is noisy, and the tests below have too little power to say so.
_MOST_REPEATS = 8
_GROUPS = 6  # Of rows with like predictions, between which the noise is compared.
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


def differs_by_group(recent: Recent, rows: jax.Array, by_cell: jax.Array) -> jax.Array:
    """For each function d of the rank, whether its mean depends on X. It is False if d is NaN.

    The functions are the columns of `by_cell`. The loss sees no X, so rows are grouped by their
    prediction. With d centred, each group adds (sum of d)^2 / (sum of d^2) to a chi-squared.
    """
    ranks = jnp.cumsum(recent.shares) - recent.shares / 2
    d = by_cell[jnp.minimum((ranks * CELLS).astype(jnp.int32), CELLS - 1)]
    d -= (recent.shares @ d)[None]
    taus = jnp.arange(1, _GROUPS, dtype=rows.dtype) / _GROUPS
    limits = quantiles_of_unsorted(recent.predictions, recent.shares, taus)
    groups = jnp.sum(recent.predictions[:, None] > limits[None], axis=1, dtype=jnp.int32)
    shares = jax.nn.one_hot(groups, _GROUPS, dtype=d.dtype, axis=0) * recent.shares[None]
    sums, squares = shares @ d, shares @ d**2
    return rows * jnp.sum(jnp.where(squares == 0, 0, sums**2 / squares), axis=0) > _CRITICAL_VALUE


def adaptive_lines(recent: Recent, centre: Centre, edges: jax.Array, knots: jax.Array) -> Lines:
    """The loss for these evenly spaced `edges`, at which the centred quantiles are `knots`."""
    rows, wilcoxon = effective_rows(recent), wilcoxon_slopes(edges)
    cautious = cautious_slopes(recent, centre, edges)
    learned = learned_slopes(recent, rows, edges)
    # Hausman's test. The mean of this over some rows is proportional to the gap between the shifts
    # that the two scores ask of them.
    gap = cautious - jnp.mean(cautious * learned) * learned
    mood = wilcoxon**2  # Mood's test of scale.
    shape_differs, size_differs, is_off_median = differs_by_group(
        recent, rows, jnp.stack([gap, mood, cautious], axis=1)
    )
    is_uneven = shape_differs | size_differs
    is_learned = ~is_uneven & ~jnp.isnan(learned[0])

    hedged = standardised(learned + _CONVEX_SHARE * wilcoxon, edges)
    # The outer cells reach to infinity, so they must not slope down as they go.
    hedged = hedged.at[0].min(0).at[-1].max(0)
    fixed = jnp.where(is_uneven & ~is_off_median, wilcoxon, cautious)
    return Lines(jnp.where(is_learned, knots, bridged(knots)), jnp.where(is_learned, hedged, fixed))

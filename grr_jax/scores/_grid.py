"""Sorted residuals, laid out on the grid of bins from which a score is learned.

The residuals go in. Out come each one's place on the grid, and the bandwidths

    h = constant * sparsity * (n / 1000)^(-1/7).

The sparsity is 1 / f where the residuals are dense, so h follows the width of the modes and not
the overall spread. The power is the best one for estimating a density's derivative. A bin is half
the least bandwidth, and wide gaps are closed up, so that distant modes fit on one grid.
"""

import dataclasses

import jax
import jax.numpy as jnp

from grr_jax._support.types import Count, pytree
from grr_jax.ranking._ranks import at_rank, masked, sort, spread, thin

BINS = 2048
_BANDWIDTHS = (0.015, 0.03, 0.06, 0.12, 0.24)  # Times the sparsity,
_BANDWIDTHS_AT = 1000  # for this many rows.
_ROUNDING_BANDWIDTH = 0.7  # Times the response's rounding unit. A kernel so wide smooths it away.
_WIDEST_GAP = 4  # Times the widest bandwidth. No kernel reaches across more, so more is closed up.
_SPARSITY_WINDOWS = 64
_GROSS = 15  # Interquartile ranges from the median, past which no kernel score is learned.
_FEWEST_SPACINGS = 3  # On each side of a rank. With fewer, one close pair would pass for a peak.
_RESOLUTION = 0.1  # Times sparsity / sqrt(n). Residuals lie closer than this only by being tied.

_TIE_ROWS = 4096  # The checks for ties read this many rows, evenly spread.
_ATOM_PROBES = 21  # Quantiles 5% apart: a value that fills more of the rows must be one of them.
# Learning fades out as one value's share of the response grows between these. A sharp limit would
# make the slopes jump between samples either side of it.
_ATOM_SHARES = (0.1, 0.2)
_BUNCHED = 0.05  # A mean resultant length this far above chance shows a lattice,
_COARSE = 0.05  # which matters if its unit is over this share of the residuals' spread.


@pytree
class Grid:
    """Sorted residuals, with their places on a grid of `BINS` bins.

    Attributes:
        ordered: The residuals in increasing order, and then NaN.
        count: How many there are.
        places: Each one's place, in bins. The median is in the middle, and some may be off the end.
        bandwidths: The kernels' bandwidths, in bins.
        bin_width: A bin's width, in the units of the residuals.
        sparsity: 1 / f, where the residuals are dense.
        continuous: 1 where the noise has a density to learn, falling to 0 where ties leave none.
    """

    ordered: jax.Array
    count: Count
    places: jax.Array
    bandwidths: jax.Array
    bin_width: jax.Array
    sparsity: jax.Array
    continuous: jax.Array

    def density(self, u: jax.Array) -> jax.Array:
        """f(F^-1(u)), as the share of the rows in a window of ranks over that window's width.

        The window spans about sqrt(n) ranks. It narrows toward each end, and so keeps a sharp edge
        that a kernel would blur.
        """
        n = jnp.asarray(self.count, u.dtype)
        rank = jnp.clip(jnp.round(u * n - 0.5), 0, n - 1)
        from_end = jnp.minimum(rank, n - 1 - rank)
        half = jnp.floor(jnp.maximum(jnp.minimum(from_end, jnp.sqrt(n)) / 2, _FEWEST_SPACINGS))
        low, high = jnp.maximum(rank - half, 0), jnp.minimum(rank + half, n - 1)
        width = at_rank(self.ordered, self.count, high) - at_rank(self.ordered, self.count, low)
        # Over k spacings, it is (k - 1) / (n width) that has the mean f.
        return (high - low - 1) / n / jnp.maximum(width, _RESOLUTION * self.sparsity / jnp.sqrt(n))

    def is_gross(self, residuals: jax.Array) -> jax.Array:
        """Which residuals are far enough out to be a code, such as -999, and no noise."""
        distance = jnp.abs(residuals - self.ordered[self.count // 2])
        return distance > _GROSS * spread(self.ordered, self.count)

    def histogram(self) -> jax.Array:
        """The number of residuals in each bin. The end bins also hold all that lie beyond them."""
        bins = jnp.clip(jnp.round(self.places), 0, BINS - 1).astype(jnp.int32)
        used = jnp.arange(len(bins), dtype=jnp.int32) < self.count
        return jnp.zeros(BINS, self.places.dtype).at[bins].add(used.astype(self.places.dtype))


def _rounding_unit(ordered: jax.Array) -> jax.Array:
    """The least gap between distinct sorted values, or 0 if all are equal."""
    gaps = jnp.diff(ordered)
    least = jnp.min(jnp.where(gaps > 0, gaps, jnp.inf), initial=jnp.inf)
    return jnp.where(jnp.isfinite(least), least, 0)


def _on_lattice(ordered: jax.Array, count: Count, unit: jax.Array) -> jax.Array:
    """Whether the residuals still bunch at coarse multiples of `unit`, and so have no density.

    It is Rayleigh's test. The length of the mean of exp(2 pi i r / unit) is 1 on a lattice, and by
    chance is seldom over 2 / sqrt(n).
    """
    index, distinct = thin(count, min(len(ordered), _TIE_ROWS), ordered.dtype)
    n = jnp.sum(distinct, dtype=ordered.dtype)
    angles = 2 * jnp.pi * ordered[index] / unit
    cosines = jnp.sum(jnp.cos(angles), where=distinct)
    sines = jnp.sum(jnp.sin(angles), where=distinct)
    bunched = jnp.hypot(cosines, sines) / n > _BUNCHED + 2 / jnp.sqrt(n)
    return bunched & (unit > _COARSE * spread(ordered, count))


def _largest_atom(ordered: jax.Array, count: Count) -> jax.Array:
    """The share of the rows that the commonest value fills. Under 5%, it may be understated."""
    dtype = ordered.dtype
    ranks = jnp.linspace(0, 1, _ATOM_PROBES, dtype=dtype) * jnp.asarray(count, dtype)
    index, distinct = thin(count, min(len(ordered), _TIE_ROWS), dtype)
    same = (ordered[index][None] == at_rank(ordered, count, ranks)[:, None]) & distinct[None]
    return jnp.max(jnp.sum(same, axis=1, dtype=dtype)) / jnp.sum(distinct, dtype=dtype)


def _sparsity(ordered: jax.Array, count: Count) -> jax.Array:
    """1 / f where the residuals are dense: its lower quartile over windows of sqrt(n) ranks.

    Windows that ties fill do not count. If ties fill them all, the result is 1.
    """
    n = jnp.asarray(count, ordered.dtype)
    window = jnp.ceil(jnp.sqrt(n))
    starts = jnp.linspace(0, 1, _SPARSITY_WINDOWS, dtype=ordered.dtype) * (n - 1 - window)
    widths = at_rank(ordered, count, starts + window) - at_rank(ordered, count, starts)
    widths, n_positive = masked(widths, widths > 0)
    return jnp.nan_to_num(sort(widths)[n_positive // 4] * n / window, nan=1)


def lay_out(ordered: jax.Array, count: Count, observed: jax.Array, n_observed: Count) -> Grid:
    """The grid for a sample of residuals.

    Args:
        ordered: The residuals in increasing order, and then NaN.
        count: How many there are.
        observed: The sorted response, which shows the rounding and the ties that fitting hides. No
            bandwidth is much below its least gap, or the score would learn that rounding.
        n_observed: How many values that has.
    """
    n = jnp.asarray(count, ordered.dtype)
    unit = _rounding_unit(observed)
    sparsity = _sparsity(ordered, count)
    bandwidths = jnp.array(_BANDWIDTHS, n.dtype) * sparsity * (n / _BANDWIDTHS_AT) ** (-1 / 7)
    bandwidths = jnp.maximum(bandwidths, _ROUNDING_BANDWIDTH * unit)
    bin_width = bandwidths[0] / 2

    gaps = jnp.nan_to_num(jnp.diff(ordered, prepend=ordered[0]))
    places = jnp.cumsum(jnp.minimum(gaps, _WIDEST_GAP * bandwidths[-1]) / bin_width)
    places += BINS / 2 - places[count // 2]

    small, large = _ATOM_SHARES
    continuous = jnp.clip((large - _largest_atom(observed, n_observed)) / (large - small), 0, 1)
    continuous = jnp.where(_on_lattice(ordered, count, unit), 0, continuous)

    grid = Grid(ordered, count, places, bandwidths / bin_width, bin_width, sparsity, continuous)
    # A cluster of gross outliers would look like a sharp mode, so they go to the grid's ends.
    ends = jnp.sign(places - BINS / 2) * BINS
    return dataclasses.replace(grid, places=jnp.where(grid.is_gross(ordered), ends, places))

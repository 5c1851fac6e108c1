"""Sorted residuals laid out on a grid of bins, and estimates of their density."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax.ranking._order_statistics import at_rank, masked, spread, thin
from grr_jax.ranking._ranks import sort

BINS = 2048
_BANDWIDTHS = (0.015, 0.03, 0.06, 0.12, 0.24)  # Times 1 / f in the bulk of the data, at n = 1000.
_TAIL_ROWS = 3.0  # Kernel scores fade where fewer rows than this are within a bandwidth.
_GROSS = 15  # Interquartile ranges from the median, past which no kernel score is learned.
_FEWEST_SPACINGS = 3  # On each side of a rank. With fewer, one close pair would pass for a peak.
_RESOLUTION = 0.1  # Times 1 / (f sqrt(n)). Residuals lie closer than this only by being tied.
# Learning fades out as one value's share of the response grows between these. A sharp limit would
# make the slopes jump between samples either side of it.
_ATOM_SHARES = (0.1, 0.2)


class Grid(NamedTuple):
    """Sorted residuals as places on a grid of bins, and bandwidths in bins.

    Attributes:
        sparsity: 1 / f in the bulk of the residuals.
        continuous: 1 where the noise has a density to learn, falling to 0 where ties leave none.
    """

    ordered: jax.Array
    count: Any
    places: jax.Array
    bandwidths: jax.Array
    bin_width: jax.Array
    sparsity: jax.Array
    continuous: jax.Array

    def density(self, u: jax.Array) -> jax.Array:
        """f(F^-1(u)) from spacings, whose window narrows toward an edge as no kernel does."""
        n = jnp.asarray(self.count, u.dtype)
        place = jnp.clip(jnp.round(u * n - 0.5), 0, n - 1)
        half = jnp.minimum(jnp.minimum(place, n - 1 - place), jnp.sqrt(n)) / 2
        half = jnp.floor(jnp.maximum(half, _FEWEST_SPACINGS))
        low, high = jnp.maximum(place - half, 0), jnp.minimum(place + half, n - 1)
        width = at_rank(self.ordered, self.count, high) - at_rank(self.ordered, self.count, low)
        return (high - low - 1) / n / jnp.maximum(width, _RESOLUTION * self.sparsity / jnp.sqrt(n))

    def is_gross(self, residuals: jax.Array) -> jax.Array:
        """Which residuals are far enough out to be a code, such as -999, and no noise."""
        distance = jnp.abs(residuals - self.ordered[self.count // 2])
        return distance > _GROSS * spread(self.ordered, self.count)

    def histogram(self) -> jax.Array:
        bins = jnp.clip(jnp.round(self.places), 0, BINS - 1).astype(jnp.int32)
        used = jnp.arange(len(bins), dtype=jnp.int32) < self.count
        return jnp.zeros(BINS, self.places.dtype).at[bins].add(used.astype(self.places.dtype))


def _rounding_unit(ordered: jax.Array) -> jax.Array:
    """The least gap between distinct values."""
    gaps = jnp.diff(ordered)
    least = jnp.min(jnp.where(gaps > 0, gaps, jnp.inf), initial=jnp.inf)
    return jnp.where(jnp.isfinite(least), least, 0)


def _on_lattice(ordered: jax.Array, count: Any, unit: jax.Array) -> jax.Array:
    """Whether the residuals still bunch at coarse multiples of `unit`, and so have no density."""
    index, distinct = thin(count, min(len(ordered), 4096), ordered.dtype)
    angle, n = 2 * jnp.pi * ordered[index] / unit, jnp.sum(distinct, dtype=ordered.dtype)
    bunching = jnp.hypot(*(jnp.sum(f(angle), where=distinct) for f in (jnp.cos, jnp.sin))) / n
    return (bunching > 0.05 + 2 / jnp.sqrt(n)) & (unit > 0.05 * spread(ordered, count))


def _largest_atom(ordered: jax.Array, count: Any) -> jax.Array:
    """The share of the rows that the commonest value fills, if that is much of them."""
    probes = jnp.linspace(0, 1, 21, dtype=ordered.dtype) * jnp.asarray(count, ordered.dtype)
    index, distinct = thin(count, min(len(ordered), 4096), ordered.dtype)
    same = (ordered[index][None] == at_rank(ordered, count, probes)[:, None]) & distinct[None]
    dtype = ordered.dtype
    return jnp.max(jnp.sum(same, axis=1, dtype=dtype)) / jnp.sum(distinct, dtype=dtype)


def lay_out(ordered: jax.Array, count: Any, observed: jax.Array, n_observed: Any) -> Grid:
    """Scales the grid to the width of the modes, not to the overall spread, and closes up gaps.

    `observed` is the sorted response. No bandwidth is much below its least gap, or the score would
    learn its rounding.
    """
    dtype, unit = ordered.dtype, _rounding_unit(observed)
    n = jnp.asarray(count, dtype)
    window = jnp.ceil(jnp.sqrt(n))
    starts = jnp.linspace(0, 1, 64, dtype=dtype) * (n - 1 - window)
    widths = at_rank(ordered, count, starts + window) - at_rank(ordered, count, starts)
    widths, positive = masked(widths, widths > 0)
    sparsity = jnp.nan_to_num(sort(widths)[positive // 4] * n / window, nan=1)
    bandwidths = jnp.array(_BANDWIDTHS, dtype) * sparsity * (n / 1000) ** (-1 / 7)
    bandwidths = jnp.maximum(bandwidths, 0.7 * unit)
    bin_width = bandwidths[0] / 2
    gaps = jnp.minimum(jnp.nan_to_num(jnp.diff(ordered, prepend=ordered[0])), 4 * bandwidths[-1])
    places = jnp.cumsum(gaps / bin_width)
    places += BINS / 2 - places[count // 2]
    small, large = _ATOM_SHARES
    continuous = jnp.clip((large - _largest_atom(observed, n_observed)) / (large - small), 0, 1)
    continuous = jnp.where(_on_lattice(ordered, count, unit), 0, continuous)
    grid = Grid(ordered, count, places, bandwidths / bin_width, bin_width, sparsity, continuous)
    # A cluster of gross outliers would look like a sharp mode.
    outside = jnp.sign(places - BINS / 2) * BINS
    return grid._replace(places=jnp.where(grid.is_gross(ordered), outside, places))


class KernelScores(NamedTuple):
    """-f'/f on the grid at each bandwidth, and it and its slope as a row sees them without itself.

    `own_slope` is what the row's own bump adds to that slope.
    """

    values: jax.Array
    held_out: jax.Array
    held_out_slope: jax.Array
    own_slope: jax.Array


def kernel_scores(counts: jax.Array, bandwidths: jax.Array) -> KernelScores:
    dtype, bins = counts.dtype, jnp.arange(BINS)
    frequency = 2 * jnp.pi * jnp.arange(BINS // 2 + 1, dtype=dtype) / BINS
    gaussian = jnp.exp(-((bandwidths[:, None] * frequency[None]) ** 2) / 2)
    # The end bins hold all that lies beyond them, and the transform wraps around.
    spectrum = jnp.fft.rfft(jnp.where((bins > 64) & (bins < BINS - 64), counts, 0))
    filters = jnp.stack([gaussian, frequency[None] * gaussian, -(frequency[None] ** 2) * gaussian])
    spectra = jnp.stack([spectrum, 1j * spectrum, spectrum])[:, None]
    f, slope, bend = jnp.fft.irfft(filters.astype(spectra.dtype) * spectra)
    h = bandwidths[:, None]
    own = 1 / (h * (2 * jnp.pi) ** 0.5)
    others = jnp.maximum(f - own, 0) + _TAIL_ROWS * own
    held_out = -slope / others
    return KernelScores(
        values=-slope / (jnp.maximum(f, 0) + _TAIL_ROWS * own),
        held_out=held_out,
        held_out_slope=held_out**2 - (bend + own / h**2) / others,
        own_slope=own / h**2 / (others + own),
    )

"""Kernel estimates of the optimal score, from a histogram of the residuals.

Counts by bin and some bandwidths h go in. With f the sum of a Gaussian kernel K_h at each residual,

    psi = -f' / (f + 3 K_h(0))

comes out, at each bin. The extra term fades psi to 0 in the tails, where a few rows would decide
it. To judge psi fairly, it is also given as each row would see it without its own kernel. All
lengths are in bins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax.scores._grid import BINS

_TAIL_ROWS = 3.0  # The estimates fade where fewer rows than this are within a bandwidth.
# This many bins at each end are left out. The last holds all that lies beyond it, and a convolution
# by Fourier's transform wraps around.
_MARGIN = 64


class KernelScores(NamedTuple):
    """Arrays with a row for each bandwidth and a column for each bin.

    Attributes:
        values: psi, from all the rows.
        held_out: psi at a row in that bin, from the other rows.
        held_out_derivative: psi' there, from the other rows.
        self_derivative: What the row's own kernel would add to psi', through f'' alone.
    """

    values: jax.Array
    held_out: jax.Array
    held_out_derivative: jax.Array
    self_derivative: jax.Array


def _smoothed(counts: jax.Array, bandwidths: jax.Array) -> jax.Array:
    """f, f' and f'' along a leading axis: the counts convolved with K_h and its derivatives."""
    bins = jnp.arange(BINS)
    spectrum = jnp.fft.rfft(jnp.where((bins > _MARGIN) & (bins < BINS - _MARGIN), counts, 0))
    frequency = 2 * jnp.pi * jnp.arange(BINS // 2 + 1, dtype=counts.dtype) / BINS
    gaussian = jnp.exp(-((bandwidths[:, None] * frequency[None]) ** 2) / 2)
    # Each derivative multiplies a transform by i times the frequency.
    filters = jnp.stack([gaussian, frequency[None] * gaussian, -(frequency[None] ** 2) * gaussian])
    spectra = jnp.stack([spectrum, 1j * spectrum, spectrum])[:, None]
    return jnp.fft.irfft(filters.astype(spectra.dtype) * spectra)


def _in_float32(counts: jax.Array, bandwidths: jax.Array) -> jax.Array:
    """The same for a TPU, which has no Fourier transform in float64."""
    found = _smoothed(counts.astype(jnp.float32), bandwidths.astype(jnp.float32))
    return found.astype(counts.dtype)


def kernel_scores(counts: jax.Array, bandwidths: jax.Array) -> KernelScores:
    """The estimates at each bandwidth, for a histogram of `BINS` counts."""
    f, df, d2f = jax.lax.platform_dependent(counts, bandwidths, tpu=_in_float32, default=_smoothed)
    # At a row's own place, its kernel adds K_h(0) to f, nothing to f', and -K_h(0) / h^2 to f''.
    h = bandwidths[:, None]
    peak = 1 / (h * (2 * jnp.pi) ** 0.5)
    held_out_f = jnp.maximum(f - peak, 0) + _TAIL_ROWS * peak
    held_out = -df / held_out_f
    return KernelScores(
        values=-df / (jnp.maximum(f, 0) + _TAIL_ROWS * peak),
        held_out=held_out,
        held_out_derivative=held_out**2 - (d2f + peak / h**2) / held_out_f,
        self_derivative=peak / h**2 / (held_out_f + peak),
    )

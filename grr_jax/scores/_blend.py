"""A learned score, as a blend of candidates.

No one bandwidth suits both a heavy tail and a narrow mode. So the score is a non-negative blend of
candidates: kernel estimates of -f'/f at several bandwidths, and a few classic scores. For any psi,
E[psi'] = E[psi * -f'/f], so the blend nearest to the optimal score can be fitted without knowing
f (score matching). A candidate must beat Wilcoxon's by more than its own noise to enter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from grr_jax.ranking._order_statistics import at_rank, masked, spread, thin
from grr_jax.ranking._ranks import sort
from grr_jax.scores._custom import interpolate
from grr_jax.scores._isotonic import isotonic
from grr_jax.scores._score import positions, standardise

MIN_ROWS = 100
_BINS = 2048
_BANDWIDTHS = (0.015, 0.03, 0.06, 0.12, 0.24)  # Times 1 / f in the bulk of the data, at n = 1000.
_TAIL_ROWS = 3.0  # Kernel scores fade where fewer rows than this are within a bandwidth.
_GROSS = 15  # Interquartile ranges from the median, past which no kernel score is learned.
_EVIDENCE = 2.5  # The standard errors by which a candidate must improve on Wilcoxon's score.


class Grid(NamedTuple):
    """Sorted residuals as places on a grid of bins, and bandwidths in bins."""

    places: jax.Array
    bandwidths: jax.Array
    discrete: jax.Array  # The noise has no density to learn.


class Blend(NamedTuple):
    """A learned score: weights for the classic scores, plus a function on the grid."""

    weights: jax.Array
    on_grid: jax.Array
    kernel_share: jax.Array  # Of the curvature c_H.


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


def _has_atom(ordered: jax.Array, count: Any) -> jax.Array:
    """Whether one value fills a fifth of the rows."""
    starts = jnp.linspace(0, 0.8, 256, dtype=ordered.dtype) * jnp.asarray(count, ordered.dtype)
    ends = starts.astype(jnp.int32) + count // 5
    return jnp.any(at_rank(ordered, count, starts) == at_rank(ordered, count, ends))


def lay_out(ordered: jax.Array, count: Any, observed: jax.Array) -> Grid:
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
    places += _BINS / 2 - places[count // 2]
    # A cluster of gross outliers, such as a code of -999, would look like a sharp mode.
    gross = jnp.abs(ordered - ordered[count // 2]) > _GROSS * spread(ordered, count)
    places = jnp.where(gross, jnp.sign(places - _BINS / 2) * _BINS, places)
    discrete = _on_lattice(ordered, count, unit) | _has_atom(observed, count)
    return Grid(places, bandwidths / bin_width, discrete)


def histogram(places: jax.Array, keep: jax.Array) -> jax.Array:
    bins = jnp.clip(jnp.round(places), 0, _BINS - 1).astype(jnp.int32)
    return jnp.zeros(_BINS, places.dtype).at[bins].add(keep.astype(places.dtype))


def _classic(u: jax.Array) -> jax.Array:
    """Wilcoxon's score first, then those for heavy tails, light tails and skew either way."""
    centred, bounded = 2 * u - 1, jnp.clip(u, 0.002, 0.998)
    return jnp.stack([centred, jnp.sin(jnp.pi * centred), ndtri(bounded), u**4, -((1 - u) ** 4)])


def _kernel_scores(counts: jax.Array, bandwidths: jax.Array) -> tuple[jax.Array, ...]:
    """-f'/f at each bandwidth; and it, its slope and f as a row sees them without itself."""
    dtype, bins = counts.dtype, jnp.arange(_BINS)
    frequency = 2 * jnp.pi * jnp.arange(_BINS // 2 + 1, dtype=dtype) / _BINS
    gaussian = jnp.exp(-((bandwidths[:, None] * frequency[None]) ** 2) / 2)
    # The end bins hold all that lies beyond them, and the transform wraps around.
    spectrum = jnp.fft.rfft(jnp.where((bins > 64) & (bins < _BINS - 64), counts, 0))
    filters = jnp.stack([gaussian, frequency[None] * gaussian, -(frequency[None] ** 2) * gaussian])
    spectra = jnp.stack([spectrum, 1j * spectrum, spectrum])[:, None]
    f, slope, bend = jnp.fft.irfft(filters.astype(spectra.dtype) * spectra)
    h = bandwidths[:, None]
    own = 1 / (h * (2 * jnp.pi) ** 0.5)
    others = jnp.maximum(f - own, 0)
    held_out = -slope / (others + _TAIL_ROWS * own)
    held_out_slope = held_out**2 - (bend + own / h**2) / (others + _TAIL_ROWS * own)
    return -slope / (jnp.maximum(f, 0) + _TAIL_ROWS * own), held_out, held_out_slope, others


def _non_negative_minimum(gram: jax.Array, gain: jax.Array, start: jax.Array) -> jax.Array:
    """argmin of w'Gw / 2 - gain'w over w >= 0, by accelerated projected gradients."""
    rate = 1 / jnp.max(jnp.sum(jnp.abs(gram), axis=1))

    def step(t: jax.Array, pair: jax.Array) -> jax.Array:
        ahead = pair[0] + jnp.asarray(t, gain.dtype) / jnp.asarray(t + 3, gain.dtype) * (
            pair[0] - pair[1]
        )
        return jnp.stack([jnp.maximum(ahead + rate * (gain - gram @ ahead), 0), pair[0]])

    return jax.lax.fori_loop(0, 200, step, jnp.stack([start, start]))[0]


def learn(counts: jax.Array, bandwidths: jax.Array) -> Blend:
    """The best blend for the residuals in a histogram."""
    n, running = jnp.sum(counts), jnp.cumsum(counts)
    share, above, below = counts / n, _classic(running / n), _classic((running - counts) / n)
    kernel, held_out, held_out_slope, others = _kernel_scores(counts, bandwidths)
    # The slope of phi(F(x)) is phi'(u) f(x).
    classic_slope = (above - below) * (others[1] / jnp.maximum(counts, 1))[None]
    values = jnp.vstack([(above + below) / 2, held_out])
    slopes = jnp.vstack([classic_slope, held_out_slope])

    values -= (values @ share)[:, None]
    size = jnp.sqrt(values**2 @ share) + 1e-12
    values, slopes = values / size[:, None], slopes / size[:, None]
    gram, gain = values * share[None] @ values.T, slopes @ share
    advantage = slopes - gram[0][:, None] * slopes[:1]
    noise = jnp.sqrt(jnp.maximum(advantage**2 @ share - (advantage @ share) ** 2, 0) / n)
    only_wilcoxon = (jnp.arange(len(gain)) == 0).astype(gain.dtype)
    # The discount for noise fades once a candidate is far past it, as in the garrote.
    margin = _EVIDENCE * noise
    discount = margin * jnp.where(advantage @ share > margin, margin / (advantage @ share), 1)
    weights = _non_negative_minimum(gram, gain - discount, only_wilcoxon * gain[0])
    weights = jnp.where(jnp.sum(weights) > 0, weights, only_wilcoxon)
    k = len(above)
    kernel_share = jnp.clip(jnp.nan_to_num(weights[k:] @ gain[k:] / (weights @ gain)), 0, 1)
    return Blend((weights / size)[:k], (weights / size)[k:] @ kernel, kernel_share)


def tabulate(
    blend: Blend, places: jax.Array, count: Any, learned: Any, monotone: bool
) -> jax.Array:
    """The scores of `count` sorted residuals at `places`; Wilcoxon's if not `learned`.

    Reading the kernel part at the residuals themselves, not at their expected places, puts a
    gap between modes at the very rank where this sample has it.
    """
    ranks, total = (
        jnp.arange(1, len(places) + 1, dtype=places.dtype),
        jnp.asarray(count, places.dtype),
    )
    u, keep = positions(ranks, total), ranks <= total
    raw = blend.weights @ _classic(u) + interpolate(blend.on_grid, jnp.nan_to_num(places), _BINS)
    if monotone:
        raw = isotonic(raw, keep)
    table = standardise(raw, keep, total)
    return jnp.where(learned & jnp.isfinite(table[0]), table, standardise(u, keep, total))


def pooled_places(grid: Grid, count: Any, size: int) -> jax.Array:
    """The places of `size` evenly spaced quantiles of the residuals."""
    u = jnp.arange(1, size + 1, dtype=grid.places.dtype) / (size + 1)
    return interpolate(grid.places, u * jnp.asarray(count + 1, u.dtype) - 1, count)

"""Estimates of tau = 1 / c_H, which sets both the best step size and the standard errors.

Sorted residuals and their scores go in. For residuals of density f and distribution function F,

    c_H = integral of f(F^-1(u)) d phi(u)

is the paper's constant of Condition 3, after an integration by parts. The density comes from
spacings: f is about (ranks between two order statistics) / (n times their distance). Each estimate
reads a bounded number of the residuals, so the sort is its whole cost.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring
from grr_jax._support import control
from grr_jax._support.types import STATIC, Count, Scalar, pytree
from grr_jax.ranking._ranks import (
    at_rank,
    count_below,
    evenly_weighted,
    sample_quantile,
    sort,
    spacing,
    spread,
    stretched,
    thin,
)

_Z = 1.959963984540054  # The 0.975 quantile of the standard normal.
MAD_TO_DEVIATION = 1.4826  # Under normal noise.
# Residuals are equal within this share of their spread, which is as closely as a solver reaches a
# kink, or within `ROUNDINGS` times the rounding error of one.
TIE, ROUNDINGS = 1e-6, 64
# In interquartile ranges. A larger 1 / c_H says that the loss is flat, not how far to go.
LONGEST_STEP = 8
READS = 4096  # Order statistics: enough that thinning adds far less than sampling does.
# Hall and Sheather's half-window is about this times n^(2/3) u (1 - u) ranks, for 95% intervals.
_HALL_SHEATHER = 3.2
_FEWEST_SPACINGS = 2  # On each side of a rank. With fewer, 1 / width has no finite variance.
_MAX_HUBER_CORRECTION = 4  # It is a first-order term, and means nothing past this.
# Koul, Sievers and McKean's window is this quantile of the pairs' distances, over sqrt(n).
_PAIR_QUANTILE = 0.8
_BISECTIONS = 20  # Of the log of that quantile, which finds it to 5 digits.
# Under one mode that window holds 1 to 2 times 1 / sqrt(n) of the pairs. With more than this, or
# than `_FULL_SMALL_WINDOW` / n in a small sample, outliers or distant modes have stretched it.
_FULL_WINDOW, _FULL_SMALL_WINDOW = 2.5, 20


@pytree
class SortedResiduals:
    """Sorted residuals of a fit with `p` slopes. Those within `tie` of each other are equal."""

    ordered: jax.Array
    count: Count
    p: jax.Array
    tie: jax.Array
    reads: int = dataclasses.field(default=READS, metadata=STATIC)  # The most, for an estimate.

    @property
    def n(self) -> jax.Array:
        """`count` as a float."""
        return jnp.asarray(self.count, self.ordered.dtype)


def tie_distance(ordered: jax.Array, count: Count, resolution: jax.Array) -> jax.Array:
    """The distance within which residuals count as equal. `resolution` is their rounding error."""
    return jnp.maximum(TIE * spread(ordered, count), ROUNDINGS * resolution)


def sorted_residuals(
    ordered: jax.Array, count: Count, p: Scalar, resolution: jax.Array
) -> SortedResiduals:
    """The first `count` of `ordered`, from a fit with p slopes."""
    tie = tie_distance(ordered, count, resolution)
    return SortedResiduals(ordered, count, jnp.asarray(p, ordered.dtype), tie)


def curvature(e: SortedResiduals, table: jax.Array, kernel_share: Scalar = 0) -> jax.Array:
    """c_H, as the sum over ranks of (the score's rise there) * (the residuals' density there).

    A smooth score averages many narrow windows. Where the score jumps up, one window carries the
    estimate, so it widens to Hall and Sheather's. The residuals that the fit tied there are not
    counted, and the window is wide enough that they fill at most half of it. The sum is then
    divided by Huber's small-sample correction, to which `to_tau` adds that for degrees of freedom.

    A learned score is partly a kernel estimate of -f'/f from these very residuals, and
    `kernel_share`, from 0 to 1, is that part. It rises where the spacings happen to be short, which
    changes the bias of the density, and its own `inflation` takes the place of Huber's correction.
    """
    n, dtype = e.n, e.ordered.dtype
    index, _ = thin(e.count, min(len(table), e.reads // 2), dtype)
    rises = jnp.diff(table[index])
    # Each step's share, with its two neighbours, of the score's total variation: 1 at a lone jump.
    sizes = jnp.pad(jnp.abs(rises), 1)
    share = (sizes[:-2] + sizes[1:-1] + sizes[2:]) / jnp.sum(sizes)
    place = (index[:-1] + index[1:]).astype(dtype) / 2
    narrow = jnp.maximum(
        jnp.minimum(jnp.minimum(place, n - place), jnp.sqrt(n) / 2), _FEWEST_SPACINGS
    )
    wide = _HALL_SHEATHER * n ** (2 / 3) * (place / n) * (1 - place / n)
    tied = e.p * share  # A fit passes through p rows, at the ranks where its score jumps.
    half = jnp.maximum(
        jnp.maximum(narrow, wide * jnp.sqrt(share) * (rises > 0).astype(dtype)),
        jnp.maximum(_FEWEST_SPACINGS + tied / 2, tied),
    )
    low = jnp.maximum(jnp.floor(place - half), 0)
    high = jnp.minimum(jnp.ceil(place + half), n - 1)
    width = spacing(e.ordered, e.count, low, high, e.tie)
    # s spacings estimate the density as (s - 1) / width, but as s / width beside a rise that is
    # itself in proportion to one of them.
    density = jnp.maximum(high - low - 1 + kernel_share - tied, 0.5) / (n * width)
    terms = jnp.where(rises == 0, 0, rises * density)
    c_H = jnp.sum(terms)

    # Huber's correction 1 + (p / n) Var(psi') / c_H^2, for psi = phi(F), jumps aside. It counts
    # twice: for the estimate's true error, and because a fit shrinks its own residuals.
    slopes = (at_rank(table, e.count, high) - at_rank(table, e.count, low)) / width
    variance = jnp.maximum(jnp.sum(jnp.nan_to_num((1 - share) * terms * slopes)) - c_H**2, 0)
    return c_H / jnp.minimum(
        1 + 2 * (1 - kernel_share) * e.p / n * variance / c_H**2, _MAX_HUBER_CORRECTION
    )


def effective(
    ordered: jax.Array,
    scoring: Scoring,
    weights: jax.Array | None,
    p: Scalar,
    resolution: jax.Array,
) -> tuple[SortedResiduals, jax.Array]:
    """An unweighted sample that tells as much as these weighted residuals; and its table of scores.

    Its size is Kish's effective one, and p shrinks in proportion.
    """
    if weights is None:
        return sorted_residuals(ordered, scoring.count, p, resolution), scoring.table
    even, size = evenly_weighted(ordered, weights, scoring.count)
    share = size.astype(ordered.dtype) / scoring.count.astype(ordered.dtype)
    return sorted_residuals(even, size, p * share, resolution), stretched(
        scoring.table, scoring.count, size
    )


def to_tau(c_H: jax.Array, e: SortedResiduals) -> jax.Array:
    """1 / c_H, corrected for the p slopes. It is 0 for a perfect fit, and infinite if c_H <= 0."""
    tau = jnp.sqrt((e.n + 1) / (e.n - e.p)) / jnp.maximum(c_H, 0)
    return jnp.where(e.ordered[e.count - 1] - e.ordered[0] <= e.tie, 0, tau)


def _share_within(e: SortedResiduals, t: jax.Array, size: int) -> jax.Array:
    """The share of all pairs of residuals that differ by at most each t, from `size` of them."""
    index, distinct = thin(e.count, min(len(e.ordered), size), t.dtype)
    above = count_below(e.ordered, e.count, e.ordered[index][None] + t[:, None]) - 1 - index[None]
    total = jnp.sum(jnp.where(distinct[None], above, 0).astype(t.dtype), axis=1)
    return 2 * total / (jnp.sum(distinct, dtype=t.dtype) * (e.n - 1))


def wilcoxon_tau(e: SortedResiduals, fallback: jax.Array) -> jax.Array:
    """The estimate of Koul, Sievers and McKean (1987), with the corrections that Rfit applies.

    For Wilcoxon's score 1 / tau = sqrt(12) * (the density of e_i - e_j at 0). That density is taken
    as H / 2t, where H is the share of pairs within t of each other.

    It takes `fallback` where its window says little about a density: where outliers or distant
    modes stretch it, or where ties fill it.
    """
    n, dtype = e.n, e.ordered.dtype

    def halve(_: jax.Array, bracket: jax.Array) -> jax.Array:
        """Bisects, on a log scale, for the `_PAIR_QUANTILE` of the pairs' distances."""
        middle = jnp.sqrt(bracket[0]) * jnp.sqrt(bracket[1])
        enough = _share_within(e, middle[None], e.reads // 8)[0] >= _PAIR_QUANTILE
        return jnp.where(jnp.stack([~enough, enough]), middle, bracket)

    extent = e.ordered[e.count - 1] - e.ordered[0]
    t = control.fori_loop(_BISECTIONS, halve, jnp.stack([e.tie, extent]))[1] / jnp.sqrt(n)
    H, share_tied = _share_within(e, jnp.stack([t, e.tie]), e.reads)

    # Huber's correction needs h, the share of the residuals within two robust deviations.
    index, distinct = thin(e.count, min(len(e.ordered), e.reads), dtype)
    distance = jnp.abs(e.ordered[index] - sample_quantile(e.ordered, e.count, 0.5))
    distance, kept = jnp.where(distinct, distance, jnp.nan), jnp.sum(distinct, dtype=jnp.int32)
    mad = MAD_TO_DEVIATION * sample_quantile(sort(distance), kept, 0.5)
    h = jnp.sum(distance <= 2 * mad, dtype=dtype) / kept.astype(dtype)

    tau = 2 * t / (math.sqrt(12) * H) * jnp.sqrt((n + 1) / (n - e.p)) * (1 + e.p / n * (1 - h) / h)
    sound = (H <= jnp.maximum(_FULL_WINDOW / jnp.sqrt(n), _FULL_SMALL_WINDOW / n)) & (
        share_tied < H / 2
    )
    return jnp.where(sound, tau, fallback)


def tied_at(e: SortedResiduals, quantile: Scalar, table: jax.Array) -> jax.Array:
    """How many residuals the fit itself tied at this quantile: p where the whole score jumps."""
    place = e.n * jnp.asarray(quantile, e.ordered.dtype)
    jump = at_rank(table, e.count, place + 1) - at_rank(table, e.count, place - 2)
    return e.p * jnp.clip(jump / (jnp.max(table) - jnp.min(table)), 0, 1)


def quantile_std_error(e: SortedResiduals, quantile: Scalar, table: jax.Array) -> jax.Array:
    """The standard error of a quantile of the residuals, from its distribution-free interval."""
    quantile = jnp.asarray(quantile, e.ordered.dtype)
    place = e.n * quantile
    half = _Z * jnp.sqrt(place * (1 - quantile)) + tied_at(e, quantile, table) / 2 + 0.5
    low, high = jnp.floor(place - half), jnp.ceil(place + half) - 1
    # An interval cut short by the end of the data stands for fewer standard errors.
    reach = (jnp.minimum(high, e.n - 1) - jnp.maximum(low, 0)) / (high - low)
    width = spacing(e.ordered, e.count, low, high, e.tie)
    return width / (2 * _Z * reach) * jnp.sqrt(e.n / (e.n - e.p - 1))

"""The Bahadur representation of a rank fit: its Hessian H, and each row's term g_i.

In go the whitened rows z_i, the residuals e_i in units of tau, and their scoring. Out come the two
parts of

    whitened slopes - their true values ~ H^-1 (g_1 + ... + g_n) / n.

Write a_i for row i's score, psi(e) for the score of a residual e, and m(u) = E[z | rank = u]. Then

    H   = mean of psi'(e_i) (z_i - m_i) (z_i - m_i)',
    g_i = z_i a_i + t_i,    t_i = integral of m(u) d phi(u) over the ranks above row i, centred.

t_i is there because row i also moves the ranks of the other rows. With noise independent of X,
m = 0, so t_i = 0 and H = c_H I: that is the paper's Theorem 2. In units of tau, c_H is 1.

psi is a step function, so psi' is a difference over a window. Each row's window is about as wide as
the fit's error at that row, since that is how far its residual really moves.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from grr_jax._core.design import Design
from grr_jax._core.loss import Scoring
from grr_jax._support import control, linalg
from grr_jax._support.arrays import times
from grr_jax._support.blocks import summed
from grr_jax._support.types import ByRow
from grr_jax.ranking._portable import Cells

# A window's half-width, in standard errors. A wider one flattens the density, a narrower is noisy.
_WINDOW = 1.5
_WIDEST_TYPICAL = 0.17  # Times tau. With many columns, the errors outgrow the noise's own features.
_WIDEST_QUANTILE = 0.99  # Of the residuals' sizes. No row's window is wider.
_BINS = 9  # m is constant over each of this many equal parts of the score's total variation.
_RIDGE = 0.003  # Times c_H. A direction that no row's window informs has no finite error otherwise.
_FLATTEST = 0.1  # That ridge is at most this share of the curvature of the widest noise.
_RANK_BINS = 256  # Of equal weight, where the g_i are wanted alone.
# The windows start from the classical errors. They are widened to the robust ones, again and again
# while one row holds over `_DOMINANT` of a direction or their mean square grows by `_GROWTH`.
_ROUNDS, _DOMINANT, _GROWTH = 4, 0.2, 2.0
# The fit passes through a row that holds all of a direction, whatever its noise. The curvature at
# such a row says nothing, so its window is this many times wider.
_DOMINANT_WIDENING = 5
# With p columns and N rows in the windows, sampling alone spreads H's eigenvalues and biases its
# inverse by a few times p / N, which is called the crowding here. So H's size may move toward c_H
# by `_CALIBRATION` times that, and its shape toward the identity, wholly once it is `_CROWDED`.
_CALIBRATION, _CROWDED = 2.5, 0.25


class Bahadur(NamedTuple):
    """H^-1, and what makes up the g_i. No part is as large as Z, which the methods take.

    The ranks are cut into a few bins, within each of which m is constant. Then, with weights w,
    g_i = w_i a_i (z_i - m[bin]) + w_i offset[bin].

    Attributes:
        inverse_hessian: H^-1.
        scores: w_i a_i.
        weights: w_i, which is 0 in masked rows.
        bins: Each row's bin.
        means: m in each bin.
        offsets: t_i + m_i a_i in each bin.
        hat: The diagonal of the fit's hat matrix, psi'(e_i) (z_i - m_i)' H^-1 (z_i - m_i) / n. It
            is the share of a row's score that the fit takes from it by moving toward it.
        ranks: Each row's rank, in (0, 1).
        leverage: The diagonal of the hat matrix of least squares.
    """

    inverse_hessian: jax.Array
    scores: ByRow
    weights: ByRow
    bins: ByRow
    means: jax.Array
    offsets: jax.Array
    hat: ByRow
    ranks: ByRow
    leverage: ByRow

    def centred(self, Z: jax.Array, weights: jax.Array, bins: jax.Array) -> jax.Array:
        """z_i - m_i for a block of rows, and 0 in masked ones."""
        return jnp.where(weights[:, None] == 0, 0, Z - self.means[bins])

    def terms(
        self, Z: jax.Array, scores: jax.Array, weights: jax.Array, bins: jax.Array
    ) -> jax.Array:
        """g_i for a block of rows."""
        return times(scores, self.centred(Z, weights, bins)) + times(weights, self.offsets[bins])

    def sum_of_terms(self, Z: Design, factors: jax.Array) -> jax.Array:
        """The sum of factor_i g_i, for factors that are 0 in masked rows."""
        scores = factors * self.scores
        by_bin = jnp.stack([scores, factors * self.weights], axis=1)
        of_means, of_offsets = _sums_by_bin(by_bin, self.bins, len(self.means))
        return Z.correlate(scores) * Z.count - of_means @ self.means + of_offsets @ self.offsets

    def with_mean_zero(self, Z: Design) -> Self:
        """The same, with the g_i centred."""
        mean_term = self.sum_of_terms(Z, jnp.ones_like(self.weights)) / Z.count
        return self._replace(offsets=self.offsets - mean_term[None])


def _sums_by_bin(values: jax.Array, bins: jax.Array, count: int = _BINS) -> jax.Array:
    """The sum of each of `count` bins' rows of `values`, with the bins along the last axis."""
    # Summing by block keeps float32's digits.
    return summed(lambda values, bins: jax.ops.segment_sum(values, bins, count), values, bins).T


def mid_ranks(residuals: jax.Array, scoring: Scoring) -> jax.Array:
    """R_i - 1/2: the middle of each row's stretch of the cumulative weight, which ties share."""
    middles = jnp.arange(len(residuals), dtype=residuals.dtype) + 0.5
    identity = Cells(middles, jnp.ones_like(middles), jnp.full_like(middles, -1))
    ranks = Scoring(identity, scoring.count, scoring.weights)(residuals)
    return ranks if scoring.weights is None else jnp.nan_to_num(ranks / scoring.weights)


def score_slopes(residuals: jax.Array, scoring: Scoring, half_width: jax.Array) -> jax.Array:
    """w_i psi'(e_i), as (psi(e_i + h_i) - psi(e_i - h_i)) / 2 h_i; and 0 in masked rows.

    The 2n ends of the windows are ranked together, which takes one sort.
    """
    ends = jnp.concatenate([residuals + half_width, residuals - half_width])
    above, below = jnp.split(scoring.twice()(ends), 2)
    return jnp.where(jnp.isnan(residuals), 0, (above - below) / (2 * half_width))


def _bins(scoring: Scoring, ranks: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row's bin, from its `mid_ranks`; and how much the score rises across each bin."""
    table, dtype = scoring.table, scoring.table.dtype
    in_use = jnp.arange(len(table), dtype=jnp.int32) < scoring.count
    steps = jnp.where(in_use, jnp.diff(table, prepend=table[0]), 0)
    variation = jnp.cumsum(jnp.abs(steps))
    # The edges are a little off round shares, where the ranks of an even score would sit on them.
    edges = (jnp.arange(1, _BINS, dtype=dtype) + 1e-3) * variation[-1] / _BINS
    first_after = jnp.sum(variation[None] < edges[:, None], axis=1, dtype=jnp.int32)
    overshoot = jnp.sign(steps[first_after]) * (variation[first_after] - edges)
    at_edges = table[first_after] - overshoot
    rises = jnp.diff(at_edges, prepend=table[0], append=table[scoring.count - 1])
    bins = jnp.zeros(len(ranks), jnp.int32)
    for k in range(_BINS - 1):
        bins += (ranks >= first_after[k].astype(dtype)).astype(jnp.int32)
    return bins, rises


class _BinMoments(NamedTuple):
    """Sums over the rows, for s_i = w_i psi'(e_i). All but the last are by bin."""

    z_by_size: jax.Array  # Of |s_i| z_i.
    z_by_slope: jax.Array  # Of s_i z_i.
    slopes: jax.Array  # Of s_i.
    gram: jax.Array  # Of s_i z_i z_i', times the bin's correction.


def _raw_hessian(
    Z: Design, slopes: jax.Array, bins: jax.Array, calibration: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """n H, as the sum of s_i (z_i - m_i) (z_i - m_i)' for s = calibration * slopes; and m.

    m is the mean of z in each bin, with each row weighted by |s_i|.
    """
    sizes, squares = _sums_by_bin(jnp.stack([jnp.abs(slopes), slopes**2], axis=1), bins)
    # Bessel's correction: a bin's mean takes one degree of freedom from its effective rows.
    unbiased = 1 / (1 - jnp.minimum(jnp.nan_to_num(squares / sizes**2), 0.5))
    numbers = jnp.arange(_BINS, dtype=jnp.int32)

    def moments(Z: jax.Array, slopes: jax.Array, bins: jax.Array) -> _BinMoments:
        member = jnp.where(bins[None] == numbers[:, None], slopes[None], 0)
        gram = times(slopes * unbiased[bins], Z).T @ Z
        return _BinMoments(jnp.abs(member) @ Z, member @ Z, jnp.sum(member, axis=1), gram)

    sums = Z.summed(moments, slopes * calibration, bins)
    # A bin that lies inside a jump of the score has no rows, and borrows those beside it.
    nearby = 1e-3 ** jnp.abs(numbers[:, None] - numbers[None]).astype(Z.dtype)
    means = jnp.nan_to_num(nearby @ sums.z_by_size / (calibration * nearby @ sizes)[:, None])
    cross = times(unbiased, sums.z_by_slope - times(sums.slopes / 2, means)).T @ means
    return sums.gram - cross - cross.T, means


def _shrunk(eigenvalues: jax.Array, centre: jax.Array, crowding: jax.Array) -> jax.Array:
    """Eigenvalues, drawn toward `centre` by up to their spread in Marchenko and Pastur's law.

    By chance alone they would lie between (1 - sqrt(crowding))^2 and (1 + sqrt(crowding))^2 times
    it.
    """
    logs = jnp.log(eigenvalues / centre)
    root = jnp.sqrt(jnp.minimum(crowding, 1))
    by_chance = jnp.clip(logs, 2 * jnp.log1p(-root), 2 * jnp.log1p(root))
    return centre * jnp.exp(logs - jnp.minimum(crowding / _CROWDED, 1) ** 2 * by_chance)


def inverse_curvature(hessian: jax.Array) -> jax.Array:
    """H^-1, for an H in units of tau. It is finite even in a direction that no row informs."""
    eigenvalues, vectors = linalg.eigh(hessian)
    return vectors / jnp.maximum(eigenvalues, _RIDGE)[None] @ vectors.T


class _Hessian(NamedTuple):
    """An estimate of H, and the windows for the next."""

    rounds: jax.Array  # How many estimates have been made.
    unsettled: jax.Array  # Whether the windows changed enough for another.
    variances: jax.Array  # Of each row's fitted value, over tau^2. They set the windows.
    calibration: jax.Array  # The factor that moves H's size toward c_H. The first round sets it.
    means: jax.Array  # m in each bin.
    inverse: jax.Array  # H^-1.
    hat: jax.Array  # As in `Bahadur`.


def bahadur(Z: Design, residuals: jax.Array, scoring: Scoring) -> Bahadur:
    """The residuals must be in units of tau, and so is the result."""
    n, n_slopes, p, dtype = Z.count, Z.rank, len(Z.mean), Z.dtype
    ranks = mid_ranks(residuals, scoring)
    bins, rises = _bins(scoring, ranks)
    classical = Z.variances()
    window = jnp.minimum(_WINDOW, _WIDEST_TYPICAL * jnp.sqrt(n / (n_slopes + 1)))
    # Light rows may be far noisier than the rest, and yet be all that is known of a slope.
    places = mid_ranks(residuals, Scoring(scoring.cells, scoring.count))
    in_bulk = Z.used & (jnp.abs(places / n - 0.5) < _WIDEST_QUANTILE / 2)
    widest = jnp.max(jnp.abs(residuals), where=in_bulk, initial=1)
    least = jnp.minimum(_RIDGE, _FLATTEST / widest)

    def next_estimate(last: _Hessian) -> _Hessian:
        half_widths = jnp.minimum(window * jnp.sqrt(last.variances), widest)
        slopes = score_slopes(residuals, scoring, half_widths)
        mean_slope = jnp.maximum(jnp.sum(slopes) / n, _RIDGE)
        crowding = jnp.minimum(n_slopes * jnp.sum(slopes**2) / (n * mean_slope) ** 2, 1)
        most = 1 + _CALIBRATION * crowding
        toward_classical = jnp.clip(1 / mean_slope, 1 / most, most)
        calibration = jnp.where(last.rounds == 0, toward_classical, last.calibration)

        hessian, means = _raw_hessian(Z, slopes, bins, calibration)
        eigenvalues, vectors = linalg.eigh(hessian / n)
        inverses = 1 / _shrunk(
            jnp.maximum(eigenvalues, 0) + least, mean_slope * calibration, crowding
        )

        # (z - m)' H^-k (z - m) / n. k = 1 gives the hat matrix, and k = 2 a fitted value's
        # variance.
        def forms(Z: jax.Array, bins: jax.Array) -> tuple[jax.Array, jax.Array]:
            squares = (vectors.T @ (Z - means[bins]).T) ** 2  # XLA is faster along long rows.
            first, second = jnp.stack([inverses, inverses**2]) @ squares / n
            return first, second

        in_hat, in_variance = Z.by_row(forms, bins)
        hat = jnp.clip(slopes * calibration * in_hat, 0, 1)
        dominance = jnp.maximum(hat - crowding, 0)
        variances = jnp.maximum(classical, 1 / n + in_variance)
        variances *= (1 + (_DOMINANT_WIDENING - 1) * dominance**2) ** 2
        grown = jnp.sum(variances, where=Z.used) > _GROWTH * jnp.sum(last.variances, where=Z.used)
        return _Hessian(
            rounds=last.rounds + 1,
            unsettled=grown | (jnp.max(dominance) > _DOMINANT),
            variances=variances,
            calibration=calibration,
            means=means,
            inverse=vectors * inverses[None] @ vectors.T,
            hat=hat,
        )

    start = _Hessian(
        rounds=jnp.int32(0),
        unsettled=jnp.bool(True),
        variances=classical,
        calibration=jnp.ones_like(n),
        means=jnp.zeros((_BINS, p), dtype),
        inverse=jnp.zeros((p, p), dtype),
        hat=jnp.zeros_like(classical),
    )
    hessian = control.while_loop(
        lambda last: last.unsettled & (last.rounds < _ROUNDS), next_estimate, start
    )

    # Within a bin, t_i = (sum of m * rise over it and the bins above) - m (a_i - its first score).
    first_scores = scoring.table[0] + jnp.cumsum(rises) - rises
    from_here_up = jax.lax.cumsum(rises[:, None] * hessian.means, reverse=True)
    uncentred = Bahadur(
        inverse_hessian=hessian.inverse,
        scores=scoring(residuals),
        weights=Z.row_weights,
        bins=bins,
        means=hessian.means,
        offsets=from_here_up + first_scores[:, None] * hessian.means,
        hat=hessian.hat,
        ranks=ranks / n,
        leverage=Z.row_weights * classical,
    )
    return uncentred.with_mean_zero(Z)


def terms_alone(Z: Design, residuals: jax.Array, scoring: Scoring) -> Bahadur:
    """The g_i, from the ranks and with no density, so that they hold under ties. H is left NaN.

    t_i is the sum of w_j z_j phi'(R_j) over the rows above row i, where a tied row counts half.
    phi' is the score's rise across a row's bin and a window beyond, which evens out any step.
    """
    n, table, weights = Z.count, scoring.table, Z.row_weights
    ranks = mid_ranks(residuals, scoring) / n
    bins = jnp.minimum((ranks * _RANK_BINS).astype(jnp.int32), _RANK_BINS - 1)
    sizes = _sums_by_bin(weights, bins, _RANK_BINS)
    ends, window = jnp.cumsum(sizes), n**0.8 / 2
    lower, upper = (
        jnp.clip(place, 0, n - 1).astype(jnp.int32)
        for place in (ends - sizes - window, ends + window)
    )
    slopes = (table[upper] - table[lower]) / jnp.maximum(upper - lower, 1).astype(Z.dtype)

    def sums(Z: jax.Array, weights: jax.Array, bins: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(times(weights, Z), bins, _RANK_BINS)

    by_bin = times(slopes, Z.summed(sums, weights, bins))
    return Bahadur(
        inverse_hessian=jnp.full_like(Z.whitener, jnp.nan),
        scores=scoring(residuals),
        weights=weights,
        bins=bins,
        means=jnp.zeros_like(by_bin),
        offsets=jax.lax.cumsum(by_bin, reverse=True) - by_bin / 2,
        hat=jnp.full_like(weights, jnp.nan),
        ranks=ranks,
        leverage=weights * Z.variances(),
    ).with_mean_zero(Z)

"""How the whitened slopes answer a change in one row: the loss's Hessian and the rows' influence.

Let m(u) = E[z | the residual's rank is u], and psi(e) be the score of a residual e. Then

    H = mean of psi'(e_i) (z_i - m_i) (z_i - m_i)',

and row i moves the slopes by H^-1 (z_i a_i + t_i) / n. Here t_i is the centred integral of m d phi
over the ranks above row i, which comes from estimating the ranks. With noise independent of X,
m = 0 and H = c_H I.

psi is a step function, so psi' is a difference over a window. Each row's is about as wide as the
fit's error at that row, since that is how far its residual really moves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.rows import Rows
from grr_jax._support import control
from grr_jax._support.blocks import summed
from grr_jax._support.weights import times
from grr_jax.ranking._weighted import Cells
from grr_jax.scores._scoring import Scoring

_WINDOW = (
    1.5  # Standard errors on each side. A wider one flattens the density, a narrower is noisy.
)
_WIDEST_TYPICAL = 0.17  # Times tau. With many columns, the errors outgrow the noise's own features.
_BINS = 9  # m is constant over each of this many equal parts of the score's total variation.
_RIDGE = 0.003  # Times c_H. A direction that no row's window informs has no finite error otherwise.
# The windows start from the classical errors. They are widened to the robust ones, again and again
# while one row holds over `_DOMINANT` of a direction or their mean square grows by `_GROWTH`.
_ROUNDS, _DOMINANT, _GROWTH = 4, 0.2, 2.0
# A row that holds all of a direction is one that the fit passes through, whatever its noise. Its
# own curvature says nothing, so its window widens this many times more.
_OUTRUN = 5
_WIDEST_QUANTILE = 0.99  # Of the residuals' sizes. No row's noise is taken to be larger.
# With p columns and N rows in the windows, sampling alone spreads H's eigenvalues and biases its
# inverse by a few times p / N. So H's size may move toward the classical c_H by `_LEAN` times
# that, and its shape leans on the identity, wholly once p / N reaches `_CROWDED`.
_LEAN, _CROWDED = 2.5, 0.25


class Sensitivity(NamedTuple):
    """The parts of the sandwich. None is as large as Z, which the methods take.

    Attributes:
        inverse_hessian: H^-1.
        scores: a_i, times the row's weight.
        weights: The rows' own, or 1; and 0 where masked.
        bins: Each row's bin.
        means: m in each bin.
        offsets: t_i + m_i a_i in each bin.
        hat: The share of its own score that the fit takes from each row.
        ranks: Each row's place in (0, 1).
        leverage: The diagonal of the hat matrix of least squares.
    """

    inverse_hessian: jax.Array
    scores: jax.Array
    weights: jax.Array
    bins: jax.Array
    means: jax.Array
    offsets: jax.Array
    hat: jax.Array
    ranks: jax.Array
    leverage: jax.Array

    def centred(self, Z: jax.Array, weights: jax.Array, bins: jax.Array) -> jax.Array:
        """z_i - m_i for some rows, and 0 in masked ones."""
        return jnp.where(weights[:, None] == 0, 0, Z - self.means[bins])

    @property
    def by_row(self) -> tuple[jax.Array, ...]:
        return self.scores, self.weights, self.bins

    def influence(self, Z: jax.Array, scores: Any, weights: Any, bins: Any) -> jax.Array:
        """z_i a_i + t_i, times the row's weight, for some rows and their part of `by_row`."""
        return times(scores, self.centred(Z, weights, bins)) + times(weights, self.offsets[bins])

    def centred_sum(self, rows: Rows, factors: jax.Array) -> jax.Array:
        """`factors @ centred(Z)`, for factors that are 0 in masked rows, without that matrix."""
        return rows.correlate(factors) - _by_bin(factors, self.bins) @ self.means

    def influence_sum(self, rows: Rows, factors: jax.Array) -> jax.Array:
        """`factors @ influence(Z)`, without that matrix."""
        from_ranks = _by_bin(factors * self.weights, self.bins) @ self.offsets
        return self.centred_sum(rows, factors * self.scores) + from_ranks


def _by_bin(values: jax.Array, bins: jax.Array) -> jax.Array:
    """Each bin's sum, along the first axis."""
    return summed(lambda v, b: v.T @ jax.nn.one_hot(b, _BINS, dtype=v.dtype), values, bins)


class _Round(NamedTuple):
    number: jax.Array
    unsettled: jax.Array
    errors: jax.Array  # Of each row's fitted value, squared and over tau^2.
    calibration: jax.Array
    means: jax.Array
    inverse: jax.Array
    hat: jax.Array


def mid_ranks(residuals: jax.Array, scoring: Scoring) -> jax.Array:
    """The middle of each row's stretch of the cumulative weight; the same for tied rows."""
    middles = jnp.arange(len(residuals), dtype=residuals.dtype) + 0.5
    cells = Cells(middles, jnp.ones_like(middles), jnp.full_like(middles, -1))
    places = Scoring(cells, scoring.count, scoring.weights)(residuals)
    return places if scoring.weights is None else jnp.nan_to_num(places / scoring.weights)


def _bins(scoring: Scoring, places: jax.Array) -> tuple[Any, jax.Array]:
    """Each row's bin, and how much the score rises in each bin."""
    table, dtype = scoring.table, scoring.table.dtype
    ranks = jnp.arange(len(table), dtype=jnp.int32)
    steps = jnp.where(ranks < scoring.count, jnp.diff(table, prepend=table[0]), 0)
    variation = jnp.cumsum(jnp.abs(steps))
    # The edges are a little off round shares, where the ranks of an even score would sit on them.
    edges = (jnp.arange(1, _BINS, dtype=dtype) + 1e-3) * variation[-1] / _BINS
    after = jnp.sum(variation[None] < edges[:, None], axis=1, dtype=jnp.int32)
    at_edges = table[after] - jnp.sign(steps[after]) * (variation[after] - edges)
    rises = jnp.diff(at_edges, prepend=table[0], append=table[scoring.count - 1])
    return sum(
        (places >= after[k].astype(dtype)).astype(jnp.int32) for k in range(_BINS - 1)
    ), rises


def _denoised(values: jax.Array, level: jax.Array, crowding: jax.Array) -> jax.Array:
    """Eigenvalues, drawn toward `level` by up to their spread in Marchenko and Pastur's law."""
    logs = jnp.log((jnp.maximum(values, 0) + _RIDGE) / level)
    root = jnp.sqrt(jnp.minimum(crowding, 1))
    by_chance = jnp.clip(logs, 2 * jnp.log1p(-root), 2 * jnp.log1p(root))
    return level * jnp.exp(logs - jnp.minimum(crowding / _CROWDED, 1) ** 2 * by_chance)


def sensitivity(rows: Rows) -> Sensitivity:
    """The residuals must be in units of the classical tau, 1 / c_H, and so is the result."""
    (*_, residuals, scoring, rank), n, used = rows, rows.n, rows.used
    p, dtype, places = rows.values.shape[1], rows.dtype, mid_ranks(residuals, scoring)
    bins, rises = _bins(scoring, places)
    numbers = jnp.arange(_BINS, dtype=jnp.int32)
    # A bin that lies inside a jump has no rows, and borrows those beside it.
    nearby = 1e-3 ** jnp.abs(numbers[:, None] - numbers[None]).astype(dtype)
    classical = (1 + rows.by_row(lambda Z: Z**2 @ jnp.ones(p, dtype))) / n

    window = jnp.minimum(_WINDOW, _WIDEST_TYPICAL * jnp.sqrt(n / (rank + 1)))
    extreme = jnp.abs(places / n - 0.5) < _WIDEST_QUANTILE / 2
    widest = jnp.max(jnp.abs(residuals), where=used & extreme, initial=1)

    def refine(state: _Round) -> _Round:
        slopes = rows.slopes(jnp.minimum(window * jnp.sqrt(state.errors), widest))
        sizes, squares = _by_bin(jnp.stack([jnp.abs(slopes), slopes**2], axis=1), bins)
        level = jnp.maximum(jnp.sum(slopes) / n, _RIDGE)
        crowding = jnp.minimum(rank * jnp.sum(slopes**2) / (n * level) ** 2, 1)
        most = 1 + _LEAN * crowding
        calibration = jnp.where(
            state.number == 0, jnp.clip(1 / level, 1 / most, most), state.calibration
        )
        slopes *= calibration
        # Each bin's own mean takes a degree of freedom from it.
        unbiased = 1 / (1 - jnp.minimum(jnp.nan_to_num(squares / sizes**2), 0.5))

        def moments(Z: jax.Array, slopes: jax.Array, bins: jax.Array) -> tuple[jax.Array, ...]:
            member = jnp.where(bins[None] == numbers[:, None], slopes[None], 0)
            gram = times(slopes * unbiased[bins], Z).T @ Z
            return jnp.abs(member) @ Z, member @ Z, jnp.sum(member, axis=1), gram

        by_size, by_slope, totals, gram = rows.summed(moments, slopes, bins)
        means = jnp.nan_to_num(nearby @ by_size / (calibration * nearby @ sizes)[:, None])
        mixed = times(unbiased, by_slope - times(totals / 2, means)).T @ means
        values, vectors = jnp.linalg.eigh((gram - mixed - mixed.T) / n)
        inverses = 1 / _denoised(values, level * calibration, crowding)
        powers = jnp.stack([inverses, inverses**2], axis=1) / n
        squares = rows.by_row(lambda Z, bins: ((Z - means[bins]) @ vectors) ** 2 @ powers, bins)
        hat = jnp.clip(slopes * squares[:, 0], 0, 1)

        dominance = jnp.maximum(hat - crowding, 0)
        errors = jnp.maximum(classical, 1 / n + squares[:, 1])
        errors *= (1 + (_OUTRUN - 1) * dominance**2) ** 2
        grown = jnp.sum(errors, where=used) > _GROWTH * jnp.sum(state.errors, where=used)
        unsettled = grown | (jnp.max(dominance) > _DOMINANT)
        inverse = vectors * inverses[None] @ vectors.T
        return _Round(state.number + 1, unsettled, errors, calibration, means, inverse, hat)

    blank = jnp.zeros((_BINS, p), dtype), jnp.zeros((p, p), dtype), jnp.zeros_like(classical)
    start = _Round(jnp.int32(0), jnp.bool(True), classical, jnp.ones_like(n), *blank)
    end = control.while_loop(
        lambda state: state.unsettled & (state.number < _ROUNDS), refine, start
    )

    # Within a bin t is linear in the score, which makes it -m a for a single jump.
    pieces, scores = rises[:, None] * end.means, scoring(residuals)
    starts = scoring.table[0] + jnp.cumsum(rises) - rises
    offsets = jax.lax.cumsum(pieces, reverse=True) + starts[:, None] * end.means
    weights = rows.weights
    by_bin, by_row = (bins, end.means, offsets), (end.hat, places / n, weights * classical)
    parts = Sensitivity(end.inverse, scores, weights, *by_bin, *by_row)
    overall = parts.influence_sum(rows, jnp.ones_like(weights))
    return parts._replace(offsets=offsets - overall[None] / n)

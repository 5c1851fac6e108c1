"""The error of a fixed effect, from its own level's residuals.

A `Linearised` fit with absorbed factors goes in, with a `Correlation`. An effect makes its rows'
scores a_i sum to zero, so

    effect - its true value ~ sum of w_i a_i / sum of w_i psi'(e_i),    over its level's rows.

The variance of that sum is the sandwich's, over the level's cells: its rows, or those of them that
share a group or a time. But a level that lies within one group has a single cell, whose total the
fit has set to zero. Its rows are then taken as a series, in the order given, whose serial
correlation is that of one AR(1) process for all the levels. So are its cells, under lags.

`level_scores` is a program. The rest runs on the host, since the cells' number depends on the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._core.correlation import Correlation, Serial
from grr_jax._core.effects import Labels
from grr_jax._core.hat import are_nested, n_levels
from grr_jax._core.linearised import Linearised
from grr_jax._support.arrays import reciprocal
from grr_jax._support.types import ByRow
from grr_jax.ranking._ranks import argsort, count_below, interpolate

_NARROWEST = 0.05  # Times tau: the least half-width of the window in which psi' is measured.
_LEAST_SLOPE = 0.2  # Of psi, over the level's scale. A score that falls can show none.
_SERIAL_EVIDENCE = 3  # The normal deviate past which neighbours count as correlated.
_CORRELATIONS = np.linspace(0, 0.95, 20)[:, None]


class EffectErrors(NamedTuple):
    """For each level: its effect's variance, and that estimate's degrees of freedom."""

    variances: np.ndarray
    df: np.ndarray


class LevelScores(NamedTuple):
    """Each row's w_i a_i, and each level's sum of w_i psi'(e_i)."""

    by_row: ByRow
    slopes: jax.Array


def level_scores(fit: Linearised) -> tuple[LevelScores, ...]:
    """Those of each factor. psi' is a difference over a window as wide as a level's residuals."""
    e, scoring, weights = fit.residuals, fit.scoring, fit.weights
    order, scores = argsort(e), scoring(e)
    weight_below = jnp.pad(jnp.cumsum(weights[order]), (1, 0))

    def psi(values: jax.Array) -> jax.Array:
        ranks = weight_below[count_below(e[order], scoring.count, values)]
        return interpolate(scoring.table, ranks - 0.5, scoring.count)

    def of_factor(levels: Labels) -> LevelScores:
        totals = levels.sums(weights)
        scales = jnp.maximum(levels.middles(jnp.abs(e))[1], _NARROWEST * fit.tau)
        half = scales[levels.codes]
        above, below = psi(jnp.stack([e + half, e - half]))
        slopes = levels.sums(weights * (above - below) / (2 * half))
        slopes = jnp.maximum(slopes, _LEAST_SLOPE * totals / jnp.maximum(scales, fit.tau))
        means = levels.sums(scores) * reciprocal(totals)
        return LevelScores(scores - weights * means[levels.codes], slopes)

    assert fit.Z.effects is not None
    return tuple(map(of_factor, fit.Z.effects.factors.labels))


def _variance_of_mean(rho: np.ndarray | float, length: np.ndarray) -> np.ndarray:
    """That of so many neighbours in an AR(1) process of variance 1."""
    return (1 + rho) / (length * (1 - rho)) - 2 * rho * (1 - rho**length) / (
        length * (1 - rho)
    ) ** 2


def _serial_correlation(totals: np.ndarray, levels: np.ndarray) -> float:
    """The AR(1) coefficient of cells in order within their `levels`; 0 unless it is beyond chance.

    Each series has lost its mean, which lowers the correlation of its neighbours (Nickell). So the
    answer is the coefficient at which that lowered correlation is the one observed.
    """
    neighbours = levels[1:] == levels[:-1]
    if not neighbours.any() or not totals.any():
        return 0.0
    observed = (totals[1:] * totals[:-1]) @ neighbours / (totals @ totals)
    lengths, counts = np.unique(np.unique(levels, return_counts=True)[1], return_counts=True)
    rho = _CORRELATIONS
    of_mean = _variance_of_mean(rho, lengths)
    end_with_mean = (1 - rho**lengths) / (lengths * (1 - rho))
    products = (lengths - 1) * rho - (lengths + 1) * of_mean + 2 * end_with_mean
    expected = products @ counts / (lengths * (1 - of_mean) @ counts)
    if (observed - expected[0]) * np.sqrt(neighbours.sum()) < _SERIAL_EVIDENCE:
        return 0.0
    return float(np.interp(observed, expected, rho[:, 0]))


def _over_cells(
    scores: LevelScores,
    weights: np.ndarray,
    levels: np.ndarray,
    groups: np.ndarray | None,
    lags: bool,
) -> EffectErrors:
    """Under one kind of group, or with None for independent rows."""
    n, size = len(levels), n_levels(levels)
    within, in_series = np.arange(n), np.zeros(size, bool)
    if groups is not None:
        in_one_group = are_nested(levels, groups)
        within, in_series = np.where(in_one_group[levels], within, groups), in_one_group | lags
    keys, cells = np.unique(levels.astype(np.int64) * n + within, return_inverse=True)
    level_of, totals = keys // n, np.bincount(cells, scores.by_row)
    shares = np.bincount(cells, weights) / np.bincount(levels, weights)[level_of]
    lengths = np.bincount(level_of)

    with np.errstate(all="ignore"):  # A level of one row has no error.
        # Taking out the level's mean leaves this share of a total's variance.
        left = (1 - shares) ** 2 + np.bincount(level_of, shares**2)[level_of] - shares**2
        variances = np.bincount(level_of, totals**2 / left) / scores.slopes[:size] ** 2
        df = np.bincount(level_of, shares**2) ** 2 / np.bincount(level_of, shares**4) - 1
        rho = in_series * _serial_correlation(*(v[in_series[level_of]] for v in (totals, level_of)))
        of_mean = _variance_of_mean(rho, lengths)
        variances *= (lengths - 1) * of_mean / (1 - of_mean)
    return EffectErrors(variances, np.maximum(df * (1 - rho**2) / (1 + rho**2), 1))


def effect_errors(
    fit: Linearised, scores: LevelScores, levels: np.ndarray, correlation: Correlation
) -> EffectErrors:
    """Those of one factor, whose codes are `levels`. Two kinds of group give the larger."""
    weights = np.asarray(fit.weights)
    lags = isinstance(correlation, Serial) and int(correlation.lags) > 0
    kinds: list[np.ndarray | None] = [np.asarray(groups.codes) for groups in correlation.partitions]
    found = np.array([_over_cells(scores, weights, levels, own, lags) for own in kinds or [None]])
    variances, df = found[np.argmax(found[:, 0], axis=0), :, np.arange(found.shape[2])].T
    # The other parameters have taken their share of the residuals too.
    return EffectErrors(
        variances * (len(levels) - len(df)) / float(fit.n - fit.Z.parameters - 1), df
    )

"""The percentile intervals that end the paper's Algorithm 3."""

import jax
from scipy.special import ndtri

from grr_jax._support.arrays import namespace
from grr_jax._support.types import AnyArray


def percentile_intervals(draws: AnyArray, level: float, t: AnyArray | None = None) -> jax.Array:
    """Those of draws of shape `(..., n_draws, k)`, with their two ends along a last axis.

    Where the draws' spread rests on few groups, `t` is Student's quantile at this level, and they
    widen as it does on the normal's.
    """
    xp = namespace(draws)
    points = xp.asarray([1 - level, 1 + level, 1], draws.dtype) / 2
    found = xp.moveaxis(xp.quantile(draws, points, axis=-2), 0, -1)
    ends, median = found[..., :2], found[..., 2:]
    if t is None:
        return ends
    return median + t[..., None] / float(ndtri((1 + level) / 2)) * (ends - median)

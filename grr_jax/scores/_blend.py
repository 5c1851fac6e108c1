"""A learned score, as a blend of candidates.

No one bandwidth suits both a heavy tail and a narrow mode. So the score is a non-negative blend of
candidates: some fixed shapes, and kernel estimates of -f'/f at several bandwidths. For any psi,
E[psi'] = E[psi * -f'/f], so the blend nearest to the optimal score can be fitted without knowing
f (score matching). A candidate must beat Wilcoxon's by more than its own noise to enter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._support import control
from grr_jax.ranking._order_statistics import interpolate
from grr_jax.scores._grid import BINS, Grid, kernel_scores
from grr_jax.scores._isotonic import isotonic
from grr_jax.scores._score import normal_quantile, positions, standardise

MIN_ROWS = 100
_EVIDENCE = 2.5  # The standard errors by which a candidate must improve on Wilcoxon's score.
_EDGE_POWERS = (4, 12, 36)  # u^k rests on about the last 1 / k of the ranks.
_CUSP = 8  # The steepness of a rounded sign score, whose curvature is steadier than a jump's.
_ROUNDS = 300  # Of projected gradients, which leave under 0.1% of the gain.
# The share of a chosen candidate's discount that is taken as its luck in this sample. It is the one
# at which classical errors match the estimates' spread, over the noises of `configs/adaptive.toml`.
_LUCK = 0.3


class Blend(NamedTuple):
    """A score of curvature 1, so that blends mix as their slopes do.

    Attributes:
        weights: Those of the fixed shapes.
        on_grid: The kernel part.
        kernel_share: That part's share of the curvature.
        flattery: What the residuals that it was learned on add to its curvature.
    """

    weights: jax.Array
    on_grid: jax.Array
    kernel_share: jax.Array
    flattery: jax.Array


# The blends that `learn` stacks: Wilcoxon's score, the best of increasing shapes, the best of all.
WILCOXON, SMOOTH, BEST = range(3)


def shapes(u: jax.Array) -> jax.Array:
    """Wilcoxon's score; those for light tails, a sharp edge and a cusp; and last for heavy tails.

    All but the last increase.
    """
    centred, normal = 2 * u - 1, normal_quantile(jnp.clip(u, 0.002, 0.998))
    edges = [edge for k in _EDGE_POWERS for edge in (u**k, -((1 - u) ** k))]
    return jnp.stack(
        [centred, normal, *edges, jnp.tanh(_CUSP * centred), jnp.sin(jnp.pi * centred)]
    )


def _non_negative_minimum(gram: jax.Array, gain: jax.Array, allowed: jax.Array) -> jax.Array:
    """argmin of w'Gw / 2 - gain'w over w >= 0, by accelerated projected gradients.

    It is solved for each row of `allowed`, starting from the first candidate alone.
    """
    rate = 1 / jnp.max(jnp.sum(jnp.abs(gram), axis=1))

    def step(t: jax.Array, pair: jax.Array) -> jax.Array:
        momentum = jnp.asarray(t, gain.dtype) / jnp.asarray(t + 3, gain.dtype)
        ahead = pair[0] + momentum * (pair[0] - pair[1])
        moved = jnp.maximum(ahead + rate * (gain[None] - ahead @ gram), 0)
        return jnp.stack([jnp.where(allowed, moved, 0), pair[0]])

    start = jnp.zeros((2, *allowed.shape), gain.dtype).at[:, :, 0].set(gain[0])
    return control.fori_loop(_ROUNDS, step, start)[0]


def learn(grid: Grid) -> Blend:
    """Three blends, along a leading axis."""
    counts = grid.histogram()
    n, running = jnp.sum(counts), jnp.cumsum(counts)
    ends = shapes(jnp.append(0.0, running / n))
    share, above, below = counts / n, ends[:, 1:], ends[:, :-1]
    kernel = kernel_scores(counts, grid.bandwidths)
    # The slope of phi(F(x)) is phi'(u) f(x).
    density = grid.density((running - counts / 2) / n) * grid.bin_width
    shape_slopes = (above - below) * (n * density / jnp.maximum(counts, 1))[None]
    values = jnp.vstack([(above + below) / 2, kernel.held_out])
    slopes = jnp.vstack([shape_slopes, kernel.held_out_slope])

    values -= (values @ share)[:, None]
    size = jnp.sqrt(values**2 @ share) + 1e-12
    values, slopes = values / size[:, None], slopes / size[:, None]
    gram, gain = values * share[None] @ values.T, slopes @ share
    advantage = slopes - gram[0][:, None] * slopes[:1]
    noise = jnp.sqrt(jnp.maximum(advantage**2 @ share - (advantage @ share) ** 2, 0) / n)
    # The discount for noise fades once a candidate is far past it, as in the garrote.
    margin = _EVIDENCE * noise
    discount = margin * jnp.where(advantage @ share > margin, margin / (advantage @ share), 1)

    k = len(above)
    allowed = jnp.arange(len(gain))[None] < jnp.array([[1], [k - 1], [len(gain)]])
    weights = _non_negative_minimum(gram, gain - discount, allowed)
    weights /= (weights @ gain)[:, None]
    flattery = weights[:, k:] @ (kernel.own_slope @ share / size[k:]) + _LUCK * weights @ discount
    raw = weights / size[None]
    return Blend(raw[:, :k], raw[:, k:] @ kernel.values, weights[:, k:] @ gain[k:], flattery)


def evaluate(blends: Blend, grid: Grid, count: Any, size: int) -> jax.Array:
    """Each of the blends at `count` ranks, in vectors of length `size`.

    Reading the kernel part at the residuals themselves, not at their expected places, puts a
    gap between modes at the very rank where this sample has it.
    """
    dtype = grid.places.dtype
    u = positions(jnp.arange(1, size + 1, dtype=dtype), jnp.asarray(count, dtype))
    places = interpolate(grid.places, u * jnp.asarray(grid.count + 1, dtype) - 1, grid.count)
    from_grid = jax.vmap(interpolate, (0, None, None))(blends.on_grid, jnp.nan_to_num(places), BINS)
    return blends.weights @ shapes(u) + from_grid


def as_table(raw: jax.Array, count: Any, monotone: bool) -> jax.Array:
    """The standardised scores from a blend's values."""
    keep = jnp.arange(len(raw), dtype=jnp.int32) < count
    return standardise(
        isotonic(raw, keep) if monotone else raw, keep, jnp.asarray(count, raw.dtype)
    )

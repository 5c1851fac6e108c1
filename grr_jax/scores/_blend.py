"""A learned score, as a blend of candidates that is fitted by score matching.

Residuals on a `Grid` go in, and an estimate of the optimal score psi* = -f'/f comes out. Here a
score is a function psi of the residual, psi(x) = phi(F(x)), and its curvature c_H is E[psi'].

No one bandwidth suits both a heavy tail and a narrow mode. So psi = sum of w_k psi_k with w >= 0,
over candidates psi_k: some fixed shapes, and kernel estimates at several bandwidths. Integration
by parts gives E[psi psi*] = E[psi'], so

    E[(psi - psi*)^2] / 2 = w'Gw / 2 - c'w + constant,   G_jk = E[psi_j psi_k],   c_k = E[psi_k'],

which can be minimised without knowing f (Hyvärinen, 2005). Each c_k is first discounted for its
sampling error, so that a candidate must beat Wilcoxon's score by more than chance to enter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._support import control
from grr_jax._support.types import Count
from grr_jax.ranking._ranks import interpolate
from grr_jax.scores._grid import BINS, Grid
from grr_jax.scores._isotonic import isotonic
from grr_jax.scores._kernel import KernelScores, kernel_scores
from grr_jax.scores._score import normal_quantile, positions, standardise

MIN_ROWS = 100  # No score is learned from fewer residuals.
_EVIDENCE = 2.5  # The standard errors by which a candidate must improve on Wilcoxon's score.
_NORMAL_TAIL = 0.002  # Normal scores are held flat over this share of each end, to stay finite.
_EDGE_POWERS = (4, 12, 36)  # u^k rests on about the last 1 / k of the ranks.
_CUSP = 8  # The steepness of a rounded sign score, whose curvature is steadier than a jump's.
_LEAST_DEVIATION = 1e-12  # It keeps a constant candidate from being divided by 0.
_STEPS = 300  # Of projected gradients, which leave under 0.1% of the gain.
# A candidate is chosen partly because this sample overstates its curvature, by about this share of
# its discount. It is the share at which classical errors match the estimates' spread, over the
# noises of `configs/adaptive.toml`.
_SELECTION_BIAS = 0.3

# The blends that `learn` stacks: Wilcoxon's score, the best of increasing shapes, the best of all.
WILCOXON, INCREASING, BEST = range(3)


class Blend(NamedTuple):
    """A score psi, scaled so that E[psi'] = 1 with the residuals measured in bins.

    On that scale, a mix of blends estimates the same mix of their slopes, to first order.

    Attributes:
        weights: The weight of each of the fixed `shapes`.
        on_grid: The kernel part: the weighted sum of the kernel estimates, at each bin.
        kernel_share: That part's share of the curvature.
        optimism: The share by which the residuals that it was learned from overstate its curvature.
    """

    weights: jax.Array
    on_grid: jax.Array
    kernel_share: jax.Array
    optimism: jax.Array


def shapes(u: jax.Array) -> jax.Array:
    """The fixed candidates phi(u), one in each row. Wilcoxon's is first; all but the last rise."""
    wilcoxon = 2 * u - 1
    light_tails = normal_quantile(jnp.clip(u, _NORMAL_TAIL, 1 - _NORMAL_TAIL))
    sharp_edges = [edge for k in _EDGE_POWERS for edge in (u**k, -((1 - u) ** k))]
    cusp = jnp.tanh(_CUSP * wilcoxon)
    heavy_tails = jnp.sin(jnp.pi * wilcoxon)
    return jnp.stack([wilcoxon, light_tails, *sharp_edges, cusp, heavy_tails])


def _candidates(
    grid: Grid, counts: jax.Array, kernel: KernelScores
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The fixed shapes and then the kernel estimates, one in each row, with a column for each bin.

    Returns psi_k, with mean 0 and variance 1 over a histogram with these `counts`; psi_k', on the
    same scale; and the standard deviation that each was divided by.
    """
    n, running = jnp.sum(counts), jnp.cumsum(counts)
    at_edges = shapes(jnp.append(0.0, running / n))
    lower, upper = at_edges[:, :-1], at_edges[:, 1:]
    # The derivative of phi(F(x)) is phi'(u) f(x), and a bin spans counts / n of u.
    density = grid.density((running - counts / 2) / n) * grid.bin_width
    shape_derivatives = (upper - lower) * (n * density / jnp.maximum(counts, 1))[None]
    values = jnp.vstack([(upper + lower) / 2, kernel.held_out])
    derivatives = jnp.vstack([shape_derivatives, kernel.held_out_derivative])

    mass = counts / n
    values -= (values @ mass)[:, None]
    deviations = jnp.sqrt(values**2 @ mass) + _LEAST_DEVIATION
    return values / deviations[:, None], derivatives / deviations[:, None], deviations


def _discounts(derivatives: jax.Array, gram: jax.Array, mass: jax.Array, n: jax.Array) -> jax.Array:
    """What to take off each candidate's curvature c_k for its sampling error.

    A candidate's advantage is the curvature of its part that is uncorrelated with Wilcoxon's score,
    E[psi_k' - G_0k psi_0']. It is 0 if Wilcoxon's is optimal. The discount is a margin of some
    standard errors of that mean. Once the advantage is past the margin, the discount fades as
    margin^2 / advantage, as in Breiman's garrote. `mass` is each bin's share of the n residuals.
    """
    terms = derivatives - gram[0][:, None] * derivatives[:1]
    advantage = terms @ mass
    std_error = jnp.sqrt(jnp.maximum(terms**2 @ mass - advantage**2, 0) / n)
    margin = _EVIDENCE * std_error
    return margin * jnp.where(advantage > margin, margin / advantage, 1)


def _non_negative_minimum(gram: jax.Array, linear: jax.Array, allowed: jax.Array) -> jax.Array:
    """The w >= 0 that minimises w'Gw / 2 - linear'w, by Nesterov's projected gradients.

    There is one answer for each row of `allowed`, which marks the entries that may be above 0. Each
    starts from the first candidate alone.
    """
    dtype = linear.dtype
    rate = 1 / jnp.max(jnp.sum(jnp.abs(gram), axis=1))  # No eigenvalue of G exceeds that sum.

    def step(t: jax.Array, last_two: jax.Array) -> jax.Array:
        current, previous = last_two
        momentum = jnp.asarray(t, dtype) / jnp.asarray(t + 3, dtype)
        ahead = current + momentum * (current - previous)
        moved = jnp.maximum(ahead + rate * (linear[None] - ahead @ gram), 0)
        return jnp.stack([jnp.where(allowed, moved, 0), current])

    start = jnp.zeros((2, *allowed.shape), dtype).at[:, :, 0].set(linear[0])
    return control.fori_loop(_STEPS, step, start)[0]


def learn(grid: Grid) -> Blend:
    """The blends `WILCOXON`, `INCREASING` and `BEST`, stacked along a leading axis."""
    counts = grid.histogram()
    n = jnp.sum(counts)
    mass = counts / n  # A product with it is a mean over the residuals.
    kernel = kernel_scores(counts, grid.bandwidths)
    values, derivatives, deviations = _candidates(grid, counts, kernel)
    gram = values * mass[None] @ values.T
    curvatures = derivatives @ mass
    discounts = _discounts(derivatives, gram, mass, n)

    # Each blend draws on the first this many candidates: one, the shapes that rise, and all.
    n_shapes = len(values) - len(kernel.values)
    allowed = jnp.arange(len(values))[None] < jnp.array([[1], [n_shapes - 1], [len(values)]])
    weights = _non_negative_minimum(gram, curvatures - discounts, allowed)
    weights /= (weights @ curvatures)[:, None]

    kernel_weights = weights[:, n_shapes:]
    self_curvatures = kernel.self_derivative @ mass / deviations[n_shapes:]
    unstandardised = weights / deviations[None]
    return Blend(
        weights=unstandardised[:, :n_shapes],
        on_grid=unstandardised[:, n_shapes:] @ kernel.values,
        kernel_share=kernel_weights @ curvatures[n_shapes:],
        optimism=kernel_weights @ self_curvatures + _SELECTION_BIAS * weights @ discounts,
    )


def evaluate(blends: Blend, grid: Grid, count: Count, size: int) -> jax.Array:
    """Each blend's value at the ranks 1, ..., `count`, in a row of length `size`.

    The kernel part is read at the sample's quantiles of the residuals. That puts a gap between
    modes at the very rank where this sample has it.
    """
    dtype = grid.places.dtype
    u = positions(jnp.arange(1, size + 1, dtype=dtype), jnp.asarray(count, dtype))
    places = interpolate(grid.places, u * jnp.asarray(grid.count + 1, dtype) - 1, grid.count)
    read_each = jax.vmap(interpolate, (0, None, None))
    kernel_part = read_each(blends.on_grid, jnp.nan_to_num(places), BINS)
    return blends.weights @ shapes(u) + kernel_part


def as_table(raw: jax.Array, count: Count, monotone: bool) -> jax.Array:
    """The scores a(1), ..., a(count) from one row of `evaluate`, standardised and then zeros.

    If `monotone`, the nearest increasing sequence is taken first.
    """
    keep = jnp.arange(len(raw), dtype=jnp.int32) < count
    values = isotonic(raw, keep) if monotone else raw
    return standardise(values, keep, jnp.asarray(count, raw.dtype))

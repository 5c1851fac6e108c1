"""The loss of one row, as a function rho of its residual.

A score phi and the distribution function F of the centred residuals give rho'(r) = phi(F(r)). That
is the paper's sub-gradient, with the rank R / n replaced by F(r). The ranks (0, 1) are cut into
cells, and phi is taken as constant in each. So rho is a chain of straight lines, with knots at the
quantiles that bound the cells. Its least value is 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from grr_jax._core.running.state import RunningState
from grr_jax.scores._score import Score

_BITS = 8
CELLS = 2**_BITS
_POINTS_IN_A_CELL = 8  # At which a given score is read, so that a jump inside the cell counts.


class Lines(NamedTuple):
    """rho, up to a constant: its `CELLS` slopes, and the knots between them."""

    knots: jax.Array
    slopes: jax.Array


def edges_for(score: Score | None, dtype: DTypeLike) -> jax.Array:
    """The ranks from 0 to 1 that bound the cells, half on each side of the score's quantile tau.

    A quantile's score jumps at tau, so its rho is exactly the check loss.
    """
    half = jnp.linspace(0, 1, CELLS // 2 + 1, dtype=dtype)
    tau = jnp.asarray(0.5 if score is None else score._quantile, dtype)
    return jnp.concatenate([tau * half, tau + (1 - tau) * half[1:]])


def middles(edges: jax.Array) -> jax.Array:
    return (edges[:-1] + edges[1:]) / 2


def standardised(slopes: jax.Array, edges: jax.Array) -> jax.Array:
    """The cells' scores, brought to mean 0 and mean square 1 over the ranks."""
    widths = jnp.diff(edges)
    centred = slopes - jnp.sum(widths * slopes)
    return centred * jax.lax.rsqrt(jnp.sum(widths * centred**2))


def slopes_of(score: Score, edges: jax.Array) -> jax.Array:
    """The mean of the score over each cell."""
    within = (jnp.arange(_POINTS_IN_A_CELL, dtype=edges.dtype) + 0.5) / _POINTS_IN_A_CELL
    u = edges[:-1, None] + jnp.diff(edges)[:, None] * within[None]
    values = score._phi(jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg).ravel())
    return standardised(values.reshape(u.shape).mean(axis=1), edges)


def wilcoxon_slopes(edges: jax.Array) -> jax.Array:
    return standardised(middles(edges), edges)


def bridged(knots: jax.Array) -> jax.Array:
    """Each knot averaged with its neighbours, out to a fifth of the way to the nearer end.

    That hardly changes a smooth law, but it spreads knots across a gap between modes. F is flat in
    a gap, so two groups of rows that the model is drawing together would otherwise stop there.
    """
    index = jnp.arange(len(knots), dtype=jnp.int32)
    reach = jnp.minimum(index, index[::-1]) // 5
    is_near = jnp.abs(index[:, None] - index[None]) <= reach[:, None]
    return jnp.sum(jnp.where(is_near, knots[None], 0), axis=1) / (2 * reach + 1).astype(knots.dtype)


def intercepts_of(knots: jax.Array, slopes: jax.Array) -> jax.Array:
    """The intercepts at which neighbouring lines meet at their knot, with the lowest knot at 0."""
    changes = -jnp.diff(slopes) * knots
    # Summing outward from the middle keeps a gross outlier's rounding out of the other lines.
    below = -jax.lax.cumsum(changes[: CELLS // 2], reverse=True)
    above = jnp.cumsum(changes[CELLS // 2 :])
    intercepts = jnp.concatenate([below, jnp.zeros(1, knots.dtype), above])
    return intercepts - jnp.min(intercepts[1:] + slopes[1:] * knots)


def cell_of(residuals: jax.Array, knots: jax.Array) -> jax.Array:
    """The number of knots below each residual, by bisection written out so that XLA fuses it."""
    cell = jnp.zeros(residuals.shape, jnp.int32)
    for bit in reversed(range(_BITS)):
        trial = cell + 2**bit
        cell = jnp.where(knots[trial - 1] < residuals, trial, cell)
    return cell


def rho(residuals: jax.Array, state: RunningState) -> jax.Array:
    """The loss of each residual, in their dtype."""
    dtype = residuals.dtype
    cell = cell_of(residuals, state.knots.astype(dtype))
    return state.intercepts[cell].astype(dtype) + state.slopes[cell].astype(dtype) * residuals

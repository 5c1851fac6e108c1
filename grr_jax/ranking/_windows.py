"""Residuals that are each spread evenly over a window r_i +- h, as a smoothed loss ranks them.

The distribution F of them all is linear between the windows' 2n edges, so a running sum over the
edges gives the mean of any function of F over each window.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._support.types import Scalar
from grr_jax.ranking._ranks import argsort, invert


class Windows(NamedTuple):
    """The windows, in order of residual, and their edges in order. Lengths are in units of 2h."""

    order: jax.Array  # Sorts the residuals.
    used: jax.Array  # Which places in that order hold a row.
    runs: jax.Array  # The number of each one's run: a chain of windows that overlap.
    edge_order: jax.Array  # Sorts the lower edges followed by the upper ones.
    ends: jax.Array  # The places of each window's lower edge, and of its upper.
    lengths: jax.Array  # From each edge to the next.
    is_open: jax.Array  # Whether any window covers that stretch.
    half_width: Scalar

    def weights(self, by_row: jax.Array | None) -> jax.Array:
        """The rows' weights in order, which are 1 if they have none."""
        return self.used.astype(self.lengths.dtype) if by_row is None else by_row[self.order]

    def density(self, weights: jax.Array) -> jax.Array:
        """From one edge to the next, F's density is the weight of the windows that are open."""
        density = jnp.cumsum(jnp.concatenate([weights, -weights])[self.edge_order])
        return jnp.where(self.is_open, jnp.maximum(density, 0), 0)

    def mean_and_slope(
        self, values: jax.Array, integrals: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A function's over each window, from its values at the edges and integrals between."""
        lower, upper = self.ends
        running = jnp.pad(jnp.cumsum(integrals), (1, 0))
        rise = jnp.maximum(values[upper] - values[lower], 0)
        return running[upper] - running[lower], rise / (2 * self.half_width)


def windows_about(residuals: jax.Array, half_width: Scalar) -> Windows:
    """Those of h = `half_width`. It takes two sorts."""
    n, order = len(residuals), argsort(residuals)
    ordered = residuals[order]
    # Gaps between runs are closed up to 2, so that outliers cost no digits.
    gaps = jnp.diff(ordered, prepend=ordered[0]) / (2 * half_width)
    gaps = jnp.nan_to_num(gaps, nan=2, posinf=2)
    starts = jnp.cumsum(jnp.minimum(gaps, 2))
    edges = jnp.concatenate([starts, starts + 1])
    edge_order = argsort(edges)
    return Windows(
        order=order,
        used=~jnp.isnan(ordered),
        runs=jnp.cumsum(gaps >= 1, dtype=jnp.int32),
        edge_order=edge_order,
        ends=invert(edge_order).reshape(2, n),
        lengths=jnp.diff(edges[edge_order], append=edges[-1]),
        is_open=jnp.cumsum(jnp.where(edge_order < n, 1, -1), dtype=jnp.int32) > 0,
        half_width=half_width,
    )

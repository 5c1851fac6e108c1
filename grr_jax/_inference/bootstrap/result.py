"""`Bootstrap`: the draws, and the percentile intervals that end the paper's Algorithm 3."""

import dataclasses
from typing import Annotated

import jax
import numpy as np
from scipy.special import ndtri, stdtrit

from grr_jax._support.checks import in_range
from grr_jax._support.padding import Axes
from grr_jax._support.pickling import State, Stored
from grr_jax._support.pytree import pytree
from grr_jax._support.runtime import namespace, on_host
from grr_jax._support.student import t_quantile
from grr_jax._support.types import AnyArray


@pytree
class Bootstrap(Stored):
    """Bootstrap draws of a fit. All of them, settled or not, enter the intervals.

    Attributes:
        draws: The slopes, of shape `(n_draws, p)`.
        intercept_draws: The intercepts, of shape `(n_draws,)`.
        converged: For each draw, whether it settled. One that gave weight 0 to every row of a
            rare category has nothing to settle on, and counts as unsettled.
    """

    draws: Annotated[jax.Array, Axes("draws", "columns")]
    intercept_draws: Annotated[jax.Array, Axes("draws")]
    converged: Annotated[jax.Array, Axes("draws")]
    # The number of groups whose rows shared a multiplier, if any did.
    _n_groups: jax.Array | None = dataclasses.field(default=None, repr=False)

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        return {"_n_groups": None, **state}

    def _percentiles(
        self, draws: AnyArray, level: float, df: np.ndarray | None = None
    ) -> jax.Array:
        """The intervals of draws of shape `(..., n_draws, k)`. `df` may give each column's."""
        xp, level = namespace(draws), in_range("The confidence level", level, 0, 1)
        points = xp.asarray([1 - level, 1 + level, 1], draws.dtype) / 2
        found = xp.moveaxis(xp.quantile(draws, points, axis=-2), 0, -1)
        ends, median = found[..., :2], found[..., 2:]
        if self._n_groups is None and df is None:
            return ends
        # The draws' spread rests on few groups, so it widens as Student's t does on the normal.
        if df is None:
            assert self._n_groups is not None
            t = t_quantile(level, xp.asarray(self._n_groups - 1, draws.dtype)[..., None])
        else:
            t = stdtrit(df, (1 + level) / 2)
        widening = t[..., None] / float(ndtri((1 + level) / 2))
        return median + widening * (ends - median)

    @property
    @on_host
    def n_unsettled(self) -> jax.Array:
        """The number of draws that did not settle."""
        return (~self.converged).sum(axis=-1)

    @property
    @on_host
    def std_error(self) -> jax.Array:
        """The standard deviation of each slope's draws."""
        return self.draws.std(axis=-2, ddof=1)

    @property
    @on_host
    def intercept_std_error(self) -> jax.Array:
        """The standard deviation of the intercept's draws."""
        return self.intercept_draws.std(axis=-1, ddof=1)

    @on_host
    def conf_int(self, level: float = 0.95) -> jax.Array:
        """Percentile intervals for the slopes, of shape `(p, 2)`; wider for few groups."""
        return self._percentiles(self.draws, level)

    @on_host
    def intercept_conf_int(self, level: float = 0.95) -> jax.Array:
        """The percentile interval for the intercept, of shape `(2,)`."""
        return self._percentiles(self.intercept_draws[..., None], level)[..., 0, :]

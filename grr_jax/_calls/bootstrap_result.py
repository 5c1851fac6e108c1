"""`Bootstrap`, the public result of the draws."""

from collections.abc import Callable
from math import prod

import jax
import numpy as np

from grr_jax._calls.programs import on_host
from grr_jax._core.bootstrap.intervals import percentile_intervals
from grr_jax._core.estimate import t_quantile
from grr_jax._support.arrays import namespace
from grr_jax._support.checks import in_range
from grr_jax._support.pickling import State, Stored
from grr_jax._support.types import AnyArray, PyTree, hidden, pytree


@pytree
class Bootstrap(Stored):
    """Bootstrap draws of a fit. All of them, settled or not, enter the intervals.

    Attributes:
        draws: The slopes, of shape `(n_draws, p)`. For a `Solution` they are a pytree like its
            `params`, with the draws along each leaf's first axis, and None where a leaf was not
            fitted.
        intercept_draws: The intercepts, of shape `(n_draws,)`.
        converged: For each draw, whether it settled. One that gave weight 0 to every row of a
            rare category has nothing to settle on, and counts as unsettled.
    """

    draws: PyTree
    intercept_draws: jax.Array
    converged: jax.Array
    # The number of groups whose rows shared a multiplier, if any did.
    _n_groups: jax.Array | None = hidden()
    # For a solution, which parameters the data does not determine. No draw moves them freely.
    _undetermined: PyTree = hidden()

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        return {"_n_groups": None, "_undetermined": None, **state}

    def _percentiles(self, draws: AnyArray, level: float) -> jax.Array:
        level, t = in_range("The confidence level", level, 0, 1), None
        if self._n_groups is not None:
            df = namespace(draws).asarray(self._n_groups - 1, draws.dtype)
            t = t_quantile(float(level), df[..., None])
        return percentile_intervals(draws, level, t)

    def _by_parameter(
        self, summary: Callable[[AnyArray], AnyArray], if_undetermined: float | list[float]
    ) -> PyTree:
        """The `summary` of each leaf of the draws, given to it in the shape `(..., n_draws, k)`."""
        if self._undetermined is None:
            return summary(self.draws)
        batch = self.converged.shape[:-1]

        def of_leaf(draws: AnyArray, undetermined: AnyArray) -> AnyArray:
            xp, ends = namespace(draws), np.shape(if_undetermined)
            found = summary(draws.reshape(*self.converged.shape, undetermined.size // prod(batch)))
            found = found.reshape(undetermined.shape + ends)
            unknown = xp.asarray(if_undetermined, found.dtype)
            marked = undetermined.reshape(undetermined.shape + (1,) * len(ends))
            return xp.where(marked, xp.broadcast_to(unknown, found.shape), found)

        return jax.tree.map(of_leaf, self.draws, self._undetermined)

    @property
    @on_host
    def n_unsettled(self) -> jax.Array:
        """The number of draws that did not settle."""
        return (~self.converged).sum(axis=-1)

    @property
    @on_host
    def std_error(self) -> PyTree:
        """The standard deviation of each slope's draws; infinite for an unidentified parameter."""
        return self._by_parameter(lambda draws: draws.std(axis=-2, ddof=1), np.inf)

    @property
    @on_host
    def intercept_std_error(self) -> jax.Array:
        """The standard deviation of the intercept's draws."""
        return self.intercept_draws.std(axis=-1, ddof=1)

    @on_host
    def conf_int(self, level: float = 0.95) -> PyTree:
        """Percentile intervals for the slopes, of shape `(p, 2)`; wider for few groups.

        For a `Solution` they are a pytree like its `params`, with the two ends along a last axis.
        """
        return self._by_parameter(lambda draws: self._percentiles(draws, level), [-np.inf, np.inf])

    @on_host
    def intercept_conf_int(self, level: float = 0.95) -> jax.Array:
        """The percentile interval for the intercept, of shape `(2,)`."""
        return self._percentiles(self.intercept_draws[..., None], level)[..., 0, :]

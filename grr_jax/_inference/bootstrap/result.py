"""The result of a bootstrap."""

from typing import Any

from grr_jax._support.checks import in_range
from grr_jax._support.pickling import Stored
from grr_jax._support.pytree import pytree
from grr_jax._support.runtime import namespace


def _percentiles(draws: Any, level: float, axis: int) -> Any:
    xp, level = namespace(draws), in_range("The confidence level", level, 0, 1)
    ends = xp.asarray([1 - level, 1 + level], draws.dtype) / 2
    return xp.moveaxis(xp.quantile(draws, ends, axis=axis), 0, -1)


@pytree
class Bootstrap(Stored):
    """Bootstrap draws of a fit. All of them, settled or not, enter the intervals.

    Attributes:
        draws: The slopes, of shape `(n_draws, p)`.
        intercept_draws: The intercepts, of shape `(n_draws,)`.
        converged: For each draw, whether it settled. One that gave weight 0 to every row of a
            rare category has nothing to settle on, and counts as unsettled.
    """

    draws: Any
    intercept_draws: Any
    converged: Any

    @property
    def n_unsettled(self) -> Any:
        """The number of draws that did not settle."""
        return (~self.converged).sum(axis=-1)

    @property
    def std_error(self) -> Any:
        """The standard deviation of each slope's draws."""
        return self.draws.std(axis=-2, ddof=1)

    @property
    def intercept_std_error(self) -> Any:
        """The standard deviation of the intercept's draws."""
        return self.intercept_draws.std(axis=-1, ddof=1)

    def conf_int(self, level: float = 0.95) -> Any:
        """Percentile intervals for the slopes, of shape `(p, 2)`."""
        return _percentiles(self.draws, level, -2)

    def intercept_conf_int(self, level: float = 0.95) -> Any:
        """The percentile interval for the intercept, of shape `(2,)`."""
        return _percentiles(self.intercept_draws, level, -1)

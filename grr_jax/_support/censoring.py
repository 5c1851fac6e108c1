"""The flags of rows whose response is only a bound."""

from typing import NamedTuple

import jax

from grr_jax._support.padding import ByRow


class Censoring(NamedTuple):
    """For each row, whether its true response is above the one recorded; and whether below."""

    above: ByRow
    below: ByRow

    @property
    def exact(self) -> jax.Array:
        """The rows that are not censored."""
        return ~(self.above | self.below)

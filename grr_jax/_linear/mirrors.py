"""A row and its mirror image are one observation.

A model with no intercept is fitted to 2n rows: the residuals, and then their negatives. The
`Correlation` of the n residuals goes in, and out comes that of the 2n rows, in which each mirror is
in its row's group.
"""

import jax
import jax.numpy as jnp

from grr_jax._linear.correlation import Clustered, Correlation
from grr_jax._support.labels import Labels
from grr_jax.ranking._ranks import argsort, invert


def with_mirrors(correlation: Correlation, residuals: jax.Array) -> Correlation:
    """`residuals` are those of all 2n rows, and NaN where masked."""
    if not correlation.partitions:
        # Each pair is a group. They are numbered by rank, so that draws ignore the rows' order.
        own = residuals[: len(residuals) // 2]
        ranks = jnp.where(jnp.isnan(own), 0, invert(argsort(own)))
        correlation = Clustered(Labels(ranks, len(own)))

    def doubled(node: object) -> object:
        return Labels(jnp.tile(node.codes, 2), node.size) if isinstance(node, Labels) else node

    return jax.tree.map(doubled, correlation, is_leaf=lambda node: isinstance(node, Labels))

"""Scores for a model that sets its own height, from each residual and its mirror image.

The loss of `_core/loss.py` ignores a shift. That of the 2n values (r, -r) does not, since a shift
moves the two halves apart. It is the signed-rank loss, the mean of a+(rank of |r_i|) |r_i|, which
is least where the residuals are symmetric about 0.

A quantile q other than the median has no such symmetry. Its loss is the pinball loss,

    (q - [r < 0]) r = |r| / 2 + (q - 1/2) r,

which is the sign score's on (r, -r), and a term that is linear in r. That term is called the tilt.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from grr_jax._core.correlation import Clustered, Correlation
from grr_jax._core.effects import Labels
from grr_jax._core.linearised import Linearised
from grr_jax._core.loss import Scoring, scoring_of
from grr_jax._core.problem import Exact
from grr_jax._support.arrays import namespace, times
from grr_jax._support.types import ByRow, Count, Flag, pytree, with_rows
from grr_jax.ranking._portable import Cells
from grr_jax.ranking._ranks import argsort, invert
from grr_jax.scores._classic import sign
from grr_jax.scores._score import Score


def mirrored(values: jax.Array) -> jax.Array:
    """The rows, followed by their negatives."""
    return jnp.concatenate([values, -values])


def _scaled(cells: Cells, factor: jax.Array) -> Cells:
    return cells._replace(means=factor * cells.means, rises=factor * cells.rises)


@pytree
class Signed(Score):
    """The score `base` on mirrored rows, without the tilt.

    It is scaled so that half the difference between a row's score and its mirror's, which is all
    that the loss sees, has mean square 1.
    """

    base: Score

    @property
    def _is_wilcoxon(self) -> Flag:
        return self.base._is_wilcoxon

    def _table(self, count: ArrayLike, size: int, dtype: DTypeLike) -> jax.Array:
        return self._cells(count, size, dtype).means

    def _cells(self, count: ArrayLike, size: int, dtype: DTypeLike) -> Cells:
        cells = self.base._cells(count, size, dtype)
        odd_part = (cells.means - jnp.roll(cells.means[::-1], count)) / 2
        by_rank = _scaled(cells, jnp.sqrt(jnp.asarray(count, dtype) / jnp.sum(odd_part**2)))
        q = jnp.asarray(self.base._quantile, dtype)
        by_sign = _scaled(sign()._cells(count, size, dtype), 0.5 / jnp.sqrt(q * (1 - q)))
        return jax.tree.map(lambda a, b: jnp.where(q == 0.5, a, b), by_rank, by_sign)


@pytree
class SignedScoring(Scoring):
    """The scoring of mirrored rows.

    Attributes:
        tilt: What each row adds to its score, whatever its rank. A mirror adds the opposite.
    """

    tilt: ByRow = dataclasses.field(kw_only=True)

    def __call__(self, residuals: jax.Array) -> jax.Array:
        tilt = jnp.where(jnp.isnan(residuals), 0, self.tilt)
        return super().__call__(residuals) + times(self.weights, tilt)


@pytree
class MirroredLinearised(Linearised):
    """A row and its mirror image are one observation, and so are always in one group."""

    rows_an_observation: ClassVar[int] = 2

    def among_rows(self, correlation: Correlation) -> Correlation:
        if not correlation.partitions:
            # Each pair is a group. They are numbered by rank, so that draws ignore the rows' order.
            own = self.residuals[: len(self.residuals) // 2]
            ranks = jnp.where(jnp.isnan(own), 0, invert(argsort(own)))
            correlation = Clustered(Labels(ranks, len(own)))
        return with_rows(correlation, lambda codes: namespace(codes).tile(codes, 2))


@pytree
class Mirrored(Exact):
    """The `Observation` of mirrored rows. Its score must be `Signed`."""

    def scoring(
        self, score: Score, count: Count, like: jax.Array, weights: jax.Array | None
    ) -> SignedScoring:
        assert isinstance(score, Signed)
        q = jnp.asarray(score.base._quantile, like.dtype)
        tilt = jnp.full(len(like) // 2, (q - 0.5) / jnp.sqrt(q * (1 - q)))
        return SignedScoring(**vars(scoring_of(score, count, like, weights)), tilt=mirrored(tilt))

    def linearised(self, plain: Linearised) -> Linearised:
        return MirroredLinearised(**vars(plain))

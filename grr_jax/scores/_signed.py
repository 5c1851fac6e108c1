"""Scores for a model that sets its own level, from each residual and its mirror image.

The loss of `_loss.py` ignores a shift. That of the 2n values (r, -r) does not, since a shift moves
the two halves apart. It is the signed-rank loss, the mean of a+(rank of |r_i|) |r_i|, which is
least where the residuals are symmetric about 0.

A quantile q other than the median has no such symmetry. Its loss is the pinball loss,

    (q - [r < 0]) r = |r| / 2 + (q - 1/2) r,

which is the sign score's on (r, -r), and a term that is linear in r. That term is called the tilt.
"""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from grr_jax._support.pytree import pytree
from grr_jax._support.types import Count, Flag
from grr_jax._support.weights import times
from grr_jax.ranking._weighted import Cells
from grr_jax.scores._classic import sign
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of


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
        q = jnp.asarray(self.base._level, dtype)
        by_sign = _scaled(sign()._cells(count, size, dtype), 0.5 / jnp.sqrt(q * (1 - q)))
        return jax.tree.map(lambda a, b: jnp.where(q == 0.5, a, b), by_rank, by_sign)


@pytree
class SignedScoring(Scoring):
    """The scoring of mirrored rows.

    Attributes:
        tilt: What each row adds to its score, whatever its rank. A mirror adds the opposite.
    """

    tilt: jax.Array = dataclasses.field(kw_only=True)

    rows_an_observation: ClassVar[int] = 2

    def __call__(self, residuals: jax.Array) -> jax.Array:
        tilt = jnp.where(jnp.isnan(residuals), 0, self.tilt)
        return super().__call__(residuals) + times(self.weights, tilt)

    def reordered(self, order: jax.Array) -> Self:
        return dataclasses.replace(super().reordered(order), tilt=self.tilt[order])

    def twice(self) -> Self:
        return dataclasses.replace(super().twice(), tilt=jnp.tile(self.tilt, 2))


def signed_scoring(
    score: Score, count: Count, like: jax.Array, weights: jax.Array | None
) -> SignedScoring:
    """As `scoring_of`, where `count`, `like` and `weights` are those of the mirrored rows."""
    plain = scoring_of(Signed(score), count, like, weights)
    q = jnp.asarray(score._level, like.dtype)
    tilt = jnp.full(len(like) // 2, (q - 0.5) / jnp.sqrt(q * (1 - q)))
    return SignedScoring(plain.cells, plain.count, weights, tilt=mirrored(tilt))

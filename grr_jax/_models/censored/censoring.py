"""A response of which some values are only bounds.

The solver and the inference are those of any linear fit. The flags only change how rows get their
scores, so that the loss is Gehan's, and the intercept is the median of the residuals' law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.design import Design, Predictors, whiten
from grr_jax._core.linearised import Linearised
from grr_jax._core.loss import LossInputs, loss_of, scoring_of
from grr_jax._models.censored.gehan import GehanScoring
from grr_jax._models.censored.linearised import CensoredLinearised
from grr_jax._support.arrays import nan_unless, rows_kept
from grr_jax._support.types import ByRow, Count
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._score import Score


class Censoring(NamedTuple):
    """An `Observation`: whether each row's true response is above the one recorded; or below."""

    above: ByRow
    below: ByRow

    @property
    def exact(self) -> jax.Array:
        return ~(self.above | self.below)

    def is_sound(self, used: jax.Array | None) -> jax.Array:
        """Whether no row in use is censored both ways."""
        return ~jnp.any(self.above & self.below, where=used)

    def scoring(
        self, score: Score, count: Count, like: jax.Array, weights: jax.Array | None
    ) -> GehanScoring:
        """Gehan's scores, whatever is asked for."""
        plain = scoring_of(wilcoxon(), count, like, weights)
        return GehanScoring(**vars(plain), above=self.above, below=self.below)

    def determines_slopes(self, design: Design) -> jax.Array:
        """The exact rows alone must, since bounds may leave a slope free to grow."""
        exact = self.exact & design.used
        weights = exact.astype(design.dtype)
        rows = Predictors(design.columns, exact, jnp.sum(weights), weights)
        whitener = whiten(rows, design.fitted, None).whitener
        return jnp.isfinite(jnp.sum(whitener)) & self.is_sound(design.used)

    def linearised(self, plain: Linearised) -> Linearised:
        return CensoredLinearised(**vars(plain))


def censored_loss(score: Score, sample: LossInputs, censoring: Censoring) -> jax.Array:
    """Gehan's loss. As in `grr_loss`, its derivative in residual k is that row's score over n."""
    is_sound = censoring.is_sound(rows_kept(sample.where, sample.weights))
    return loss_of(score, sample, censoring.scoring) * nan_unless(is_sound, 1.0)

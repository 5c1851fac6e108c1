"""What was seen of each row's response.

It is all that a model of the response may change in a linear fit: how the rows get their scores,
and so what the fit looks like near its solution. Solvers, errors, draws and derivatives follow.
"""

from typing import Protocol

import jax

from grr_jax._core.design import Design
from grr_jax._core.linearised import Linearised
from grr_jax._core.loss import Scoring, scoring_of
from grr_jax._support.types import Count, Flag, pytree
from grr_jax.scores._score import Score


class Observation(Protocol):
    """The protocol. Every kind is a pytree."""

    @property
    def exact(self) -> Flag:
        """The rows whose response is known."""

    def scoring(
        self, score: Score, count: Count, like: jax.Array, weights: jax.Array | None
    ) -> Scoring:
        """How the rows get their scores. The arguments are those of `scoring_of`."""

    def determines_slopes(self, design: Design) -> Flag:
        """Whether what was seen bounds every slope of a design that has full rank."""

    def linearised(self, plain: Linearised) -> Linearised:
        """The fit near its solution, from how it would look if each response were exact."""


@pytree
class Exact:
    """The usual observation: each response is known, and is ranked as it stands."""

    @property
    def exact(self) -> Flag:
        return True

    def scoring(
        self, score: Score, count: Count, like: jax.Array, weights: jax.Array | None
    ) -> Scoring:
        return scoring_of(score, count, like, weights)

    def determines_slopes(self, design: Design) -> Flag:
        return True

    def linearised(self, plain: Linearised) -> Linearised:
        return plain

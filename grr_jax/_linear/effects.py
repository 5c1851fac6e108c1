"""Fixed effects: the matrix D of several factors' dummies, which is never formed.

D @ values is a gather for each factor, and D' @ values a sum by level. A vector of effects holds
all the factors' levels, one factor after another.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._support import control
from grr_jax._support.labels import Labels
from grr_jax._support.pytree import pytree
from grr_jax._support.weights import times

_MOST_STEPS = 10_000  # Balanced factors take one, and workers who seldom change firms hundreds.


def conjugate_gradients(
    product: Callable[[jax.Array], jax.Array],
    inverse_diagonal: jax.Array,
    right: jax.Array,
    enough: jax.Array,
    most: int = _MOST_STEPS,
) -> tuple[jax.Array, jax.Array]:
    """A solution of A x = right for each column, and whether all came within `enough`.

    That bounds r' diag(A)^-1 r, for the remainder r. A is semi-definite, and may be singular.
    """

    def size(remainder: jax.Array) -> jax.Array:
        return jnp.sum(times(inverse_diagonal, remainder**2), axis=0, keepdims=True)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, remainder, direction, before, steps = state
        image, going = product(direction), before > enough
        bend = jnp.sum(direction * image, axis=0, keepdims=True)
        length = jnp.where(going & (bend > 0), before / bend, 0)
        after = size(remainder := remainder - length * image)
        turned = (
            times(inverse_diagonal, remainder) + jnp.where(going, after / before, 0) * direction
        )
        return x + length * direction, remainder, turned, after, steps + 1

    start = jnp.zeros_like(right), right, times(inverse_diagonal, right), size(right), jnp.int32(0)
    end = control.while_loop(lambda s: jnp.any(s[3] > enough) & (s[4] < most), step, start)
    return end[0], ~jnp.any(end[3] > enough)


def reciprocal(values: jax.Array) -> jax.Array:
    """It is 0 for a level that has no rows."""
    return jnp.where(values > 0, 1 / values, 0)


@pytree
class Factors:
    labels: tuple[Labels, ...]

    def parts(self, effects: jax.Array) -> list[jax.Array]:
        ends = list(itertools.accumulate(labels.size for labels in self.labels))
        return jnp.split(effects, ends[:-1])

    def by_factor(self, effects: jax.Array, rows: Any = slice(None)) -> list[jax.Array]:
        pairs = zip(self.parts(effects), self.labels, strict=True)
        return [part.at[labels.codes[rows]].get(mode="clip") for part, labels in pairs]

    def apply(self, effects: jax.Array, rows: Any = slice(None)) -> jax.Array:
        """Those rows of D @ effects."""
        first, *rest = self.by_factor(effects, rows)
        return sum(rest, first)

    def sums(self, values: jax.Array) -> jax.Array:
        """D' @ values."""
        return jnp.concatenate([labels.sums(values) for labels in self.labels])

    def fit(self, values: jax.Array, weights: jax.Array, tolerance: float) -> jax.Array:
        """The effects of weighted least squares for each column, to this share of its size."""
        inverse = reciprocal(self.sums(weights))
        right = self.sums(times(weights, values))
        if len(self.labels) == 1:
            return times(inverse, right)
        effects, solved = conjugate_gradients(
            lambda x: self.sums(times(weights, self.apply(x))),
            inverse,
            right,
            tolerance**2 * (weights @ values**2)[None],
        )
        return jnp.where(solved, effects, jnp.nan)

    def identified(self, used: jax.Array) -> jax.Array:
        """The rank of D. It is exact for two factors. For more, only pairs' overlap counts."""
        total = jnp.sum(self.sums(used.astype(jnp.int32)) > 0, dtype=jnp.int32)
        for k, later in enumerate(self.labels[1:], 1):
            overlaps = [_components(earlier, later, used) for earlier in self.labels[:k]]
            total -= jnp.max(jnp.stack(overlaps))
        return total

    def levels_within(self, groups: Labels, used: jax.Array) -> jax.Array:
        """The most levels of a factor each of whose levels lies in one group; and at least 1."""
        most = jnp.int32(1)
        for labels in self.labels:
            last = jax.ops.segment_max(jnp.where(used, groups.codes, -1), labels.codes, labels.size)
            nested = jnp.all(last[labels.codes] == groups.codes, where=used)
            most = jnp.maximum(most, jnp.where(nested, jnp.sum(last >= 0, dtype=jnp.int32), 0))
        return most


def _components(first: Labels, second: Labels, used: jax.Array) -> jax.Array:
    """Into how many sets the rows join the levels. Each set has one effect to spare."""
    levels, none = jnp.arange(second.size, dtype=jnp.int32), jnp.int32(second.size)

    def least(values: jax.Array, labels: Labels) -> jax.Array:
        return jax.ops.segment_min(jnp.where(used, values, none), labels.codes, labels.size)

    def join(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        roots = state[0]
        reached = jnp.minimum(roots, least(least(roots[second.codes], first)[first.codes], second))
        # Moving the old root too, and then following the links, shortens a long chain quickly.
        reached = reached.at[roots].min(reached)
        return reached[reached], jnp.any(reached != roots) & (
            jnp.max(reached, where=present, initial=0) > 0
        )

    present = second.sums(used.astype(jnp.int32)) > 0
    roots = control.while_loop(lambda state: state[1], join, (levels, jnp.bool(True)))[0]
    return jnp.sum(present & (roots == levels), dtype=jnp.int32)


@pytree
class Effects:
    """Factors, and what they explain of the columns: D @ loadings.

    Attributes:
        identified: How many effects there are to estimate, with the intercept.
    """

    factors: Factors
    loadings: jax.Array
    identified: jax.Array

"""Fixed effects: the matrix D of several factors' dummies, which is never formed.

D @ values is a gather for each factor, and D' @ values a sum by level. A vector of effects holds
all the factors' levels, one factor after another. Labels go in; out come those two products, the
least-squares effects (D'WD)^- D'W x of any column x, and the rank of D.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support import blocks, control
from grr_jax._support.arrays import reciprocal, times
from grr_jax._support.types import STATIC, Array, Axes, ByRow, PyTree, pytree
from grr_jax.ranking._ranks import argsort

_MOST_STEPS = 10_000  # Balanced factors take one, and workers who seldom change firms hundreds.


class _Conjugate(NamedTuple):
    """The state of conjugate gradients, with a column for each right-hand side."""

    x: jax.Array  # The solution so far.
    remainder: jax.Array  # right - A x.
    direction: jax.Array  # Of the next step.
    size: jax.Array  # remainder' diag(A)^-1 remainder.
    steps: jax.Array


def conjugate_gradients(
    product: Callable[[jax.Array], jax.Array],
    inverse_diagonal: jax.Array,
    right: jax.Array,
    enough: jax.Array,
    most: int = _MOST_STEPS,
) -> tuple[jax.Array, jax.Array]:
    """A solution of A x = right for each column, and whether all came within `enough`.

    That bounds r' diag(A)^-1 r, for the remainder r. `product` multiplies by A, which is
    semi-definite and may be singular. Its diagonal is the preconditioner.
    """

    def size(remainder: jax.Array) -> jax.Array:
        return jnp.sum(times(inverse_diagonal, remainder**2), axis=0, keepdims=True)

    def step(last: _Conjugate) -> _Conjugate:
        going = last.size > enough
        image = product(last.direction)
        curvature = jnp.sum(last.direction * image, axis=0, keepdims=True)
        length = jnp.where(going & (curvature > 0), last.size / curvature, 0)
        remainder = last.remainder - length * image
        new_size = size(remainder)
        momentum = jnp.where(going, new_size / last.size, 0)
        direction = times(inverse_diagonal, remainder) + momentum * last.direction
        return _Conjugate(
            last.x + length * last.direction, remainder, direction, new_size, last.steps + 1
        )

    def unfinished(last: _Conjugate) -> jax.Array:
        return jnp.any(last.size > enough) & (last.steps < most)

    first_direction = times(inverse_diagonal, right)
    start = _Conjugate(jnp.zeros_like(right), right, first_direction, size(right), jnp.int32(0))
    end = control.while_loop(unfinished, step, start)
    return end.x, ~jnp.any(end.size > enough)


def sums_of_squares(
    values: jax.Array, weights: jax.Array, centre: jax.Array | float = 0.0
) -> jax.Array:
    """For each column, the sum of weight * (value - centre)^2. `centre` may be a row of them."""
    return blocks.summed(lambda values, weights: weights @ (values - centre) ** 2, values, weights)


@pytree
class Labels:
    """Each row's label, as one of the codes 0, 1, ... All are under `size`, which may have room."""

    codes: ByRow
    size: int = dataclasses.field(metadata=STATIC)

    @property
    def count(self) -> jax.Array:
        """How many labels there are."""
        return self.codes.max() + 1

    def sums(self, values: Array) -> Array:
        """The sum of each label's rows of `values`. NumPy's matrices stay on the host."""
        if isinstance(values, np.ndarray):
            return np.column_stack([np.bincount(self.codes, own, self.size) for own in values.T])
        return jax.ops.segment_sum(values, self.codes, self.size)

    def middles(self, values: jax.Array) -> jax.Array:
        """Each label's lower and upper medians of the values that are not NaN, or 0 with none."""
        used = ~jnp.isnan(values)
        codes = jnp.where(used, self.codes.astype(values.dtype), jnp.nan)
        by_value = argsort(values)
        order = by_value[argsort(codes[by_value])]  # By label, and within it by value.
        sizes = self.sums(used.astype(jnp.int32))
        first = jnp.cumsum(sizes) - sizes
        return jnp.where(
            sizes[None] > 0, values[order[first[None] + jnp.stack([sizes - 1, sizes]) // 2]], 0
        )


@pytree
class Factors:
    """The matrix D, by each factor's labels."""

    labels: tuple[Labels, ...]

    def parts(self, effects: jax.Array) -> list[jax.Array]:
        """A vector of effects, cut into one for each factor."""
        ends = list(itertools.accumulate(labels.size for labels in self.labels))
        return jnp.split(effects, ends[:-1])

    def by_factor(self, effects: jax.Array) -> list[jax.Array]:
        """For each factor, the effect of each row."""
        pairs = zip(self.parts(effects), self.labels, strict=True)
        return [part.at[labels.codes].get(mode="clip") for part, labels in pairs]

    def apply(self, effects: jax.Array) -> jax.Array:
        """D @ effects."""
        first, *rest = self.by_factor(effects)
        return sum(rest, first)

    def sums(self, values: jax.Array) -> jax.Array:
        """D' @ values."""
        return jnp.concatenate([labels.sums(values) for labels in self.labels])

    def less(
        self, values: jax.Array, effects: jax.Array, centre: jax.Array | float = 0.0
    ) -> jax.Array:
        """values - centre - D @ effects, with no other matrix made on the way."""
        return blocks.by_row(lambda values, own: values - centre - own.apply(effects), values, self)

    def _sums_by_block(
        self, terms: Callable[..., jax.Array], n_columns: int, *arrays: jax.Array
    ) -> jax.Array:
        """D' @ terms(self, *arrays), for a matrix of terms that is made a block at a time."""

        def add(sums: list[jax.Array], *block: PyTree) -> list[jax.Array]:
            *values, own = block
            found, pairs = terms(own, *values), zip(sums, own.labels, strict=True)
            return [part.at[labels.codes].add(found) for part, labels in pairs]

        blank = [jnp.zeros((labels.size, n_columns), arrays[0].dtype) for labels in self.labels]
        return jnp.concatenate(blocks.fold(add, blank, *arrays, self))

    def fit(self, values: jax.Array, weights: jax.Array, tolerance: float) -> jax.Array:
        """Each column's least-squares effects, to `tolerance` times its size; or else NaN."""
        inverse, p = reciprocal(self.sums(weights)), values.shape[1]
        right = self._sums_by_block(lambda _, values, w: times(w, values), p, values, weights)
        if len(self.labels) == 1:
            return times(inverse, right)
        effects, solved = conjugate_gradients(
            lambda x: self._sums_by_block(lambda own, w: times(w, own.apply(x)), p, weights),
            inverse,
            right,
            tolerance**2 * sums_of_squares(values, weights)[None],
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
        """The number of levels of the largest factor nested in the groups; or 1 if none is."""
        most = jnp.int32(1)
        for labels in self.labels:
            last = jax.ops.segment_max(jnp.where(used, groups.codes, -1), labels.codes, labels.size)
            nested = jnp.all(last[labels.codes] == groups.codes, where=used)
            most = jnp.maximum(most, jnp.where(nested, jnp.sum(last >= 0, dtype=jnp.int32), 0))
        return most


def _components(first: Labels, second: Labels, used: jax.Array) -> jax.Array:
    """The number of connected components of the graph in which each row links two levels.

    Each component has one effect to spare. Every level of `second` points to the least such level
    that it is known to be linked with, its root, until no root changes.
    """
    levels = jnp.arange(second.size, dtype=jnp.int32)
    present = second.sums(used.astype(jnp.int32)) > 0

    def least(values: jax.Array, labels: Labels) -> jax.Array:
        """The least of the rows' values in each level."""
        return jax.ops.segment_min(jnp.where(used, values, second.size), labels.codes, labels.size)

    def join(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """New roots, and whether to go on: not if none changed, or if all are level 0."""
        roots, _ = state
        of_first = least(roots[second.codes], first)
        reached = jnp.minimum(roots, least(of_first[first.codes], second))
        # Moving the old root too, and then following the links, shortens a long chain quickly.
        reached = reached.at[roots].min(reached)
        going = jnp.any(reached != roots) & (jnp.max(reached, where=present, initial=0) > 0)
        return reached[reached], going

    roots, _ = control.while_loop(lambda state: state[1], join, (levels, jnp.bool(True)))
    return jnp.sum(present & (roots == levels), dtype=jnp.int32)


@pytree
class Effects:
    """Factors, and what they explain of the columns: D @ loadings.

    Attributes:
        factors: D.
        loadings: The least-squares effects of each centred column of X.
        identified: How many effects there are to estimate, with the intercept.
    """

    factors: Factors
    loadings: Annotated[jax.Array, Axes("levels", "columns")]
    identified: jax.Array

    def explained(self, codes: np.ndarray) -> np.ndarray:
        """D @ loadings on the host, at any rows. `codes` has a column for each factor."""
        sizes = [labels.size for labels in self.factors.labels]
        return np.asarray(self.loadings)[codes + np.cumsum(sizes) - sizes].sum(axis=1)

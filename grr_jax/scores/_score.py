"""The protocol that every score follows.

A score is a function phi on (0, 1). A number of rows n goes in, and the paper's scores come out:

    a_n(i) = phi(i / (n + 1)), shifted and scaled to have mean 0 and mean square 1.

A subclass defines `_phi`, and overrides `_scores` if it has a better rule for a_n(i). Compiled code
reads the scores in one of two forms:

- The *table* is a_n(1), ..., a_n(n), followed by zeros up to a fixed size, since n may be traced.
- The *cells* add the score's shape between the ranks, which weighted rows need. Cell i is the
  stretch [i - 1, i] of the cumulative weight. The score's mean there is a_n(i), and it rises
  across the cell either evenly or in one jump.
"""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.typing import ArrayLike, DTypeLike

from grr_jax._support.arrays import float_dtype
from grr_jax._support.checks import real_array, whole_number
from grr_jax._support.guest import own_transfers
from grr_jax._support.pickling import Stored
from grr_jax._support.types import AnyArray, Flag, Scalar
from grr_jax.ranking._portable import Cells

NO_JUMP = -1  # In `Cells.knots`, it marks a cell that rises evenly.


def normal_quantile(u: jax.Array) -> jax.Array:
    """Phi^-1(u). A TPU takes it in float32, since `ndtri` reads bits that its float64 lacks."""
    return jax.lax.platform_dependent(
        u, tpu=lambda u: ndtri(u.astype(jnp.float32)).astype(u.dtype), default=ndtri
    )


def standardise(raw: jax.Array, keep: jax.Array, count: Scalar) -> jax.Array:
    """Gives `raw` mean 0 where kept, 0 elsewhere, and squares that sum to `count`.

    A constant becomes NaN. A single rank is no fault of the score, and gets 0.
    """
    raw = jnp.where(keep, raw, 0)
    kept = jnp.maximum(jnp.sum(keep, dtype=jnp.int32), 1).astype(raw.dtype)
    # Taking one entry off first leaves a constant at exactly 0, not at its rounding error.
    raw = jnp.where(keep, raw - raw[jnp.argmax(keep)], 0)
    centred = jnp.where(keep, raw - jnp.sum(raw) / kept, 0)
    return centred * jax.lax.rsqrt(jnp.where(count > 1, jnp.sum(centred**2) / count, 1))


class Score(Stored):
    """A score-generating function phi on (0, 1), and the scores a_n(i) that it generates.

    Every score is a pytree, so it passes through `jit`, `vmap` and `grad` like an array.

    Example:
        >>> score = grr.scores.sign()
        >>> print(score(jnp.array([0.1, 0.9])), score.values(4))
        [-1.  1.] [-1. -1.  1.  1.]
    """

    @own_transfers
    def __call__(self, u: ArrayLike) -> jax.Array:
        """phi(u), elementwise."""
        u = real_array("u", u)
        return _phi(self, jnp.asarray(u, float_dtype(u)))

    @own_transfers
    def values(self, n: int) -> jax.Array:
        """a_n(1), ..., a_n(n), with mean 0 and mean square 1."""
        return _values(self, whole_number("n", n, 1))

    def _phi(self, u: jax.Array) -> jax.Array:
        """phi(u), for an array of floats that has been checked."""
        raise NotImplementedError

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        """a_n at `ranks`, which are 1, 2, ... as floats. Past n = `count` it is arbitrary."""
        return standardise(self._phi(positions(ranks, count)), ranks <= count, count)

    @property
    def _quantile(self) -> float | AnyArray:
        """Which quantile of the residuals serves as the intercept."""
        return 0.5

    @property
    def _is_wilcoxon(self) -> Flag:
        """Whether it is Wilcoxon's score, whose c_H has an estimate of its own."""
        return False

    def _table(self, count: ArrayLike, size: int, dtype: DTypeLike) -> jax.Array:
        """`values(count)` followed by zeros up to `size`, for a count that may be traced."""
        ranks = jnp.arange(1, size + 1, dtype=dtype)
        n = jnp.asarray(count, dtype)
        return jnp.where(ranks <= n, self._scores(ranks, n), 0)

    def _cells(self, count: ArrayLike, size: int, dtype: DTypeLike) -> Cells:
        """`_table`, with the score's shape between the ranks."""
        return even_cells(self._table(count, size, dtype), count)


def even_cells(table: jax.Array, count: ArrayLike) -> Cells:
    """The cells of a smooth score, from its table alone.

    Each rises evenly, by the gentler of the steps to its two neighbours, or not at all where the
    score turns. That is exact for Wilcoxon's score, and an increasing table gives an increasing
    score.
    """
    index = jnp.arange(len(table), dtype=jnp.int32)
    steps = jnp.diff(table)
    before, after = jnp.pad(steps, (1, 0)), jnp.pad(steps, (0, 1))
    # The first and last cells have one neighbour each.
    before, after = jnp.where(index > 0, before, after), jnp.where(index < count - 1, after, before)
    gentler = jnp.where(jnp.abs(before) < jnp.abs(after), before, after)
    rises = jnp.where((before * after > 0) & (index < count), gentler, 0)
    return Cells(table, rises, jnp.full_like(table, NO_JUMP))


def jumping_cells(table: jax.Array, places: jax.Array, jumps: jax.Array) -> Cells:
    """The cells of a step function, which has these `jumps` at these `places` in [0, n].

    Several jumps in one cell act as one, at the mean of their places weighted by their sizes.
    """
    cell = places.astype(jnp.int32)
    sizes = jnp.abs(jumps)
    terms = jnp.stack([jumps, sizes, sizes * (places % 1)], axis=1)
    rises, total_sizes, moments = jax.ops.segment_sum(terms, cell, len(table)).T
    return Cells(table, rises, moments / jnp.where(total_sizes > 0, total_sizes, 1))


@jax.jit
def _phi(score: Score, u: jax.Array) -> jax.Array:
    """`Score.__call__`, compiled."""
    return score._phi(u)


@functools.partial(jax.jit, static_argnums=1)
def _values(score: Score, n: int) -> jax.Array:
    """`Score.values`, compiled."""
    return score._table(n, n, float_dtype())


def positions(ranks: jax.Array, count: jax.Array) -> jax.Array:
    """u = i / (n + 1) for each rank i. It is kept below 1, where an unbounded score is infinite."""
    u = jnp.minimum(ranks, count) / (count + 1)
    return jnp.minimum(u, 1 - jnp.finfo(ranks.dtype).epsneg)

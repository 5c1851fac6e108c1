"""The protocol that every score follows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.typing import ArrayLike, DTypeLike

from grr_jax._support.checks import real_array, whole_number
from grr_jax._support.guest import own_transfers
from grr_jax._support.pickling import Stored
from grr_jax._support.runtime import float_dtype
from grr_jax.ranking._weighted import Cells


def normal_quantile(u: jax.Array) -> jax.Array:
    """JAX's own reads the bits of its argument, which for float64 a TPU cannot."""
    return jax.lax.platform_dependent(
        u, tpu=lambda u: ndtri(u.astype(jnp.float32)).astype(u.dtype), default=ndtri
    )


def standardise(raw: jax.Array, keep: jax.Array, count: Any) -> jax.Array:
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
        raise NotImplementedError

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        """a_count at `ranks`, which are 1, 2, ... as floats. Entries past `count` are ignored."""
        return standardise(self._phi(positions(ranks, count)), ranks <= count, count)

    @property
    def _level(self) -> Any:
        """The quantile of the residuals that serves as the intercept."""
        return 0.5

    @property
    def _is_wilcoxon(self) -> Any:
        return False

    def _table(self, count: ArrayLike, size: int, dtype: DTypeLike) -> jax.Array:
        """`values(count)` followed by zeros up to `size`, for a count that may be traced."""
        ranks, total = jnp.arange(1, size + 1, dtype=dtype), jnp.asarray(count, dtype)
        return jnp.where(ranks <= total, self._scores(ranks, total), 0)

    def _cells(self, count: ArrayLike, size: int, dtype: DTypeLike) -> Cells:
        """`_table`, and the score between the ranks, which weights reach."""
        return even_cells(self._table(count, size, dtype), count)


def even_cells(table: jax.Array, count: Any) -> Cells:
    """Cells that each rise by the gentler of the steps to their two neighbours.

    That is exact for Wilcoxon's score, and an increasing table gives an increasing score.
    """
    ranks, steps = jnp.arange(len(table), dtype=jnp.int32), jnp.diff(table)
    before, after = jnp.pad(steps, (1, 0)), jnp.pad(steps, (0, 1))
    before, after = jnp.where(ranks > 0, before, after), jnp.where(ranks < count - 1, after, before)
    rises = jnp.where(jnp.abs(before) < jnp.abs(after), before, after)
    rises = jnp.where((before * after > 0) & (ranks < count), rises, 0)
    return Cells(table, rises, jnp.full_like(table, -1))


def jumping_cells(table: jax.Array, places: jax.Array, jumps: jax.Array) -> Cells:
    """The cells of a score that is flat but for `jumps` at these places among the ranks.

    Several jumps in one cell act as one, at their mean place.
    """
    cell, sizes = places.astype(jnp.int32), jnp.abs(jumps)
    terms = jnp.stack([jumps, sizes, sizes * (places % 1)], axis=1)
    rises, sizes, moments = jax.ops.segment_sum(terms, cell, len(table)).T
    return Cells(table, rises, moments / jnp.where(sizes > 0, sizes, 1))


@jax.jit
def _phi(score: Score, u: jax.Array) -> jax.Array:
    return score._phi(u)


@functools.partial(jax.jit, static_argnums=1)
def _values(score: Score, n: int) -> jax.Array:
    return score._table(n, n, float_dtype())


def positions(ranks: jax.Array, count: jax.Array) -> jax.Array:
    """i / (n + 1), kept below 1, where unbounded scores are infinite."""
    return jnp.minimum(jnp.minimum(ranks, count) / (count + 1), 1 - jnp.finfo(ranks.dtype).epsneg)

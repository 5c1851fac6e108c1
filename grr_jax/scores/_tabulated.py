"""Any score as plain arrays, so that one compiled program serves them all.

JAX compiles a program again for each class of score. So a score and a number of rows go in here,
and a `Tabulated` comes out, which holds the values a_n(i) and is of one class for all.
"""

import functools

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from grr_jax._support.padding import pad
from grr_jax._support.pytree import pytree
from grr_jax._support.runtime import program
from grr_jax._support.types import AnyArray, Flag, as_argument
from grr_jax.ranking._weighted import Cells
from grr_jax.scores._classic import Normal, Quantile, Sinusoidal, Wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score

_NAMED: tuple[type[Score], ...] = (Wilcoxon, Quantile, Sinusoidal, Normal)


@pytree
class Tabulated(Score):
    """A score at the one count, size and dtype that it was tabulated for.

    Its fields are the original's `_cells`, `_level` and `_is_wilcoxon`. It has no phi.
    """

    cells: Cells
    level: AnyArray
    is_wilcoxon: Flag

    def _table(self, count: ArrayLike, size: int, dtype: DTypeLike) -> jax.Array:
        return self.cells.means

    def _cells(self, count: ArrayLike, size: int, dtype: DTypeLike) -> Cells:
        return self.cells

    @property
    def _level(self) -> float | AnyArray:
        return self.level

    @property
    def _is_wilcoxon(self) -> Flag:
        return self.is_wilcoxon


@functools.partial(program, static=("size",))
def _named_cells(kind: jax.Array, level: jax.Array, count: jax.Array, *, size: int) -> Cells:
    """The cells of `_NAMED[kind]`. The four scores are branches of one program."""
    scores = [Quantile(level) if named is Quantile else named() for named in _NAMED]
    branches = [functools.partial(score._cells, count, size, level.dtype) for score in scores]
    return jax.lax.switch(kind, branches)


@functools.partial(program, static=("size",))
def _other_cells(score: Score, level: jax.Array, count: jax.Array, *, size: int) -> Cells:
    """The cells of any other score, in the dtype of `level`. Each class compiles its own."""
    return score._cells(count, size, level.dtype)


@functools.lru_cache(4)
def _recent_cells(kind: int, level: float, count: int, size: int, dtype: DTypeLike) -> Cells:
    """`_named_cells`, remembered: one analysis asks for the same table many times."""
    return _named_cells(np.int32(kind), np.asarray(level, dtype), np.int32(count), size=size)


def tabulated(score: Score, count: int, size: int, dtype: DTypeLike) -> Tabulated:
    """`score` for `count` rows in vectors of length `size`. It runs outside transformations."""
    level = np.asarray(score._level, dtype)
    if type(score) in _NAMED:
        cells = _recent_cells(_NAMED.index(type(score)), float(level), count, size, level.dtype)
    else:
        if isinstance(score, Values) and len(score.a) <= size:
            # Padded, values of every length share one program.
            used = np.int32(len(score.a) if score.used is None else score.used)
            score = Values(as_argument(pad(np.asarray(score.a, dtype), size)), used=used)
        cells = _other_cells(score, level, np.int32(count), size=size)
    return Tabulated(cells, level, as_argument(np.bool_(score._is_wilcoxon)))

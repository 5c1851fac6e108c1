"""Padding small data to one of a few sizes, so that one compiled program serves many shapes.

The new rows are masked and the new columns idle, so no result changes. JAX would also compile again
for each class of score, so a padded program takes any score as a `Tabulated`: its values a_n(i).
"""

import functools
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from grr_jax._calls.programs import program
from grr_jax._core.effects import Labels
from grr_jax._support.arrays import to_host
from grr_jax._support.types import AnyArray, Flag, as_argument, pytree, with_arrays
from grr_jax.ranking._portable import Cells
from grr_jax.scores._classic import Normal, Quantile, Sinusoidal, Wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score

T = TypeVar("T")

# Two sizes take every table up to the larger, where a fit lasts milliseconds and compiling seconds.
TINY_ROWS, TINY_COLUMNS = 256, 12
SMALL_ROWS, SMALL_COLUMNS = 1024, 32
# Past these, padding would cost memory and more than a few milliseconds a fit.
_MOST_ROWS, _MOST_CELLS = 1 << 16, 1 << 20
_FEWEST_WIDE_ROWS, _FEWEST_COLUMNS = 128, 4


_NAMED: tuple[type[Score], ...] = (Wilcoxon, Quantile, Sinusoidal, Normal)


def round_up(size: int) -> int:
    """To a power of two, or to three quarters of one."""
    power = 1 << (size - 1).bit_length()
    return 3 * power // 4 if 4 * size <= 3 * power else power


def padded_rows(n: int) -> int | None:
    return max(round_up(n), SMALL_ROWS) if n <= _MOST_ROWS else None


def padded_shape(n: int, p: int) -> tuple[int, int] | None:
    if n <= TINY_ROWS and p <= TINY_COLUMNS:
        return TINY_ROWS, TINY_COLUMNS
    if n <= SMALL_ROWS and p <= SMALL_COLUMNS:
        return SMALL_ROWS, SMALL_COLUMNS
    rows, columns = max(round_up(n), _FEWEST_WIDE_ROWS), max(round_up(p), _FEWEST_COLUMNS)
    return (rows, columns) if rows <= _MOST_ROWS and rows * columns <= _MOST_CELLS else None


def pad(array: Any, *shape: int) -> np.ndarray:
    array = np.asarray(array)
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def resized(record: T, rows: int, columns: int, **others: int) -> T:
    """The record on the host, with each named axis cut or padded with zeros to its size."""
    sizes = {"rows": rows, "ranks": rows, "columns": columns, "parameters": columns + 1, **others}

    def of_array(array: Any, axes: tuple[str, ...]) -> np.ndarray:
        array = np.asarray(array)
        named = [sizes.get(axis, own) for axis, own in zip(axes, array.shape, strict=False)]
        shape = *named, *array.shape[len(axes) :]
        cut = array[tuple(map(slice, shape))]
        return cut if cut.shape == shape else pad(cut, *shape)

    return with_arrays(record, of_array)


@pytree
class Tabulated(Score):
    """A score at the one count, size and dtype that it was tabulated for.

    Its fields are the original's `_cells`, `_quantile` and `_is_wilcoxon`. It has no phi.
    """

    cells: Cells
    height_quantile: AnyArray
    is_wilcoxon: Flag

    def _table(self, count: ArrayLike, size: int, dtype: DTypeLike) -> jax.Array:
        return self.cells.means

    def _cells(self, count: ArrayLike, size: int, dtype: DTypeLike) -> Cells:
        return self.cells

    @property
    def _quantile(self) -> float | AnyArray:
        return self.height_quantile

    @property
    def _is_wilcoxon(self) -> Flag:
        return self.is_wilcoxon


@functools.partial(program, static=("size",))
def _named_cells(kind: jax.Array, quantile: jax.Array, count: jax.Array, *, size: int) -> Cells:
    """The cells of `_NAMED[kind]`. The four scores are branches of one program."""
    scores = [Quantile(quantile) if named is Quantile else named() for named in _NAMED]
    branches = [functools.partial(score._cells, count, size, quantile.dtype) for score in scores]
    return jax.lax.switch(kind, branches)


@functools.partial(program, static=("size",))
def _other_cells(score: Score, quantile: jax.Array, count: jax.Array, *, size: int) -> Cells:
    """The cells of any other score, in the dtype of `quantile`. Each class compiles its own."""
    return score._cells(count, size, quantile.dtype)


@functools.lru_cache(4)
def _recent_cells(kind: int, quantile: float, count: int, size: int, dtype: DTypeLike) -> Cells:
    """`_named_cells`, remembered: one analysis asks for the same table many times."""
    cells = _named_cells(np.int32(kind), np.asarray(quantile, dtype), np.int32(count), size=size)
    return to_host(cells)


def tabulated(score: Score, count: int, size: int, dtype: DTypeLike) -> Tabulated:
    """`score` for `count` rows in vectors of length `size`. It runs outside transformations."""
    quantile = np.asarray(score._quantile, dtype)
    if type(score) in _NAMED:
        cells = _recent_cells(
            _NAMED.index(type(score)), float(quantile), count, size, quantile.dtype
        )
    else:
        if isinstance(score, Values) and len(score.a) <= size:
            # Padded, values of every length share one program.
            used = np.int32(len(score.a) if score.used is None else score.used)
            score = Values(as_argument(pad(np.asarray(score.a, dtype), size)), used=used)
        cells = _other_cells(score, quantile, np.int32(count), size=size)
    return Tabulated(cells, quantile, as_argument(np.bool_(score._is_wilcoxon)))


def padded(argument: T, shape: tuple[int, int], count: int, dtype: DTypeLike) -> T:
    """An argument of a program, for `count` rows in use within data of this padded shape."""

    def converted(node: Any) -> Any:
        if isinstance(node, Score):
            return tabulated(node, count, shape[0], dtype)
        return Labels(node.codes, shape[0]) if isinstance(node, Labels) else node

    tree = jax.tree.map(converted, argument, is_leaf=lambda x: isinstance(x, Score | Labels))
    return resized(tree, *shape)

"""Taking in X, y, a mask, weights and factors, and running a program on them.

The caller's arrays go in to `take_data`, which checks their types and shapes. Out comes `Data`,
whose `run` casts them, pads them if they are small, and cuts a program's result back to size.
"""

import dataclasses
import itertools
from collections.abc import Hashable, Sequence
from typing import Annotated, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._linear.design import Columns, centre_on_host, where_it_lies
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._support.censoring import Censoring
from grr_jax._support.checks import is_traced, mask_array, real_array
from grr_jax._support.guest import transfers_allowed
from grr_jax._support.labels import Labels, columns_of_codes, labels_of, without_singletons
from grr_jax._support.padding import Axes, pad, padded_shape, resized
from grr_jax._support.runtime import data_dtype, jax_holds, on_first_cpu, program, to_host
from grr_jax._support.tables import header
from grr_jax._support.types import AnyArray, Program, PyTree, Unchecked, as_argument
from grr_jax._support.weights import check_weights, in_range_of, rows_kept, weight_array
from grr_jax.ranking._waiting import awaited, ticket
from grr_jax.scores._score import Score
from grr_jax.scores._tabulated import tabulated

T = TypeVar("T")


class Within(NamedTuple):
    """X less what absorbed factors explain of it; and how many effects they have."""

    columns: Annotated[jax.Array, Axes("rows", "columns")]
    n_effects: jax.Array


@program
def _within(data: Observed, with_means: jax.Array) -> Within:
    design = linear_problem(data).design
    assert design.effects is not None
    means = jnp.where(with_means, design.column_means, 0)
    columns = design.centred() * design.columns.unit[None] + means[None]
    return Within(columns, design.effects.identified)


@dataclasses.dataclass(frozen=True)
class Data:
    """Arrays whose shapes agree, and the dtype to compute in. Their values are not yet checked.

    A program gives NaN for bad values, and only then does `diagnosis` look for the cause. That way
    good data costs no extra pass, and the same program serves under jit.

    Attributes:
        where: None, or the rows to use.
        names: None, or those of X's columns.
        padded: The shape that programs see, or None if that is X's own.
        at_once: Whether programs run outside any transformation, on one CPU device.
        about_median: Whether to centre X on its median, and not on its mean.
        absorb: None, or the codes of factors, of shape (n, k).
        censoring: None, or the rows whose y is only a bound.
        only: None, or the columns to fit. The others keep a slope of 0.
        is_design: Whether X is a formula's own: finite float64, which a program may read in place.
            Its results are wanted on the host.
    """

    X: AnyArray
    y: AnyArray
    where: AnyArray | None
    weights: AnyArray | None
    dtype: np.dtype
    names: Sequence[Hashable] | None
    padded: tuple[int, int] | None
    at_once: bool
    about_median: bool = False
    absorb: AnyArray | None = None
    censoring: Censoring | None = None
    only: np.ndarray | None = None
    is_design: bool = False

    @property
    def n_used(self) -> int:
        """The number of rows in use. It cannot be read under `jit`."""
        return len(self.y) if self.where is None else int(np.count_nonzero(np.asarray(self.where)))

    def column(self, j: int) -> str:
        """How a message names column j of X."""
        return f"column {j if self.names is None else repr(self.names[j])}"

    def by_column(self, values: AnyArray) -> AnyArray:
        """A value for each column, as a program takes it."""
        return values if self.padded is None else pad(values, self.padded[1])

    def _by_row(self, values: AnyArray, dtype: np.dtype) -> jax.Array:
        """A value for each row, as a program takes it."""
        if self.padded is None:
            return as_argument(values.astype(dtype, copy=False))
        return as_argument(pad(np.asarray(values, dtype), self.padded[0]))

    def _columns(self) -> jax.Array | Columns:
        """X as a program takes it. It is centred here if it is padded, or NumPy's float64."""
        X, where = self.X, self.where
        if self.is_design and self.padded is None and self.dtype == np.float64:
            columns = where_it_lies(np.asarray(X))
            if columns is not None:
                return columns
        is_wide = self.dtype == np.float64 or X.dtype.itemsize == 8
        on_host = isinstance(X, np.ndarray) and is_wide and not is_traced(where)
        if self.padded is None and not on_host:
            return as_argument(X.astype(self.dtype, copy=False))
        where = None if where is None else np.asarray(where)
        return centre_on_host(np.asarray(X), where, self.dtype, self.padded, self.about_median)

    def _observed(self) -> Observed:
        where = self.where
        if where is None and self.padded is not None:
            where = np.ones(len(self.y), bool)
        factors = None if self.absorb is None else tuple(map(labels_of, self.absorb.T))
        only = np.ones(self.X.shape[1], bool) if self.only is None else self.only
        return Observed(
            X=self._columns(),
            y=self._by_row(self.y, self.dtype),
            where=None if where is None else self._by_row(where, np.dtype(bool)),
            weights=None if self.weights is None else self._by_row(self.weights, self.dtype),
            only=as_argument(self.by_column(only)),
            absorb=self._padded(factors),
            censoring=self._padded(self.censoring),
            ticket=ticket() if self.at_once else None,
        )

    def _padded(self, argument: T) -> T:
        """An argument for padded data. Scores become tables, so one program serves them all."""
        if self.padded is None:
            return argument
        rows, columns = self.padded

        def converted(node: object) -> object:
            if isinstance(node, Score):
                return tabulated(node, self.n_used, rows, self.dtype)
            return (
                Labels(as_argument(pad(node.codes, rows)), rows)
                if isinstance(node, Labels)
                else node
            )

        argument = jax.tree.map(
            converted, argument, is_leaf=lambda x: isinstance(x, Score | Labels)
        )
        return resized(argument, {"rows": rows, "columns": columns, "parameters": columns + 1})

    def run_untrimmed(self, program: Program[T], *arguments: PyTree, **options: object) -> T:
        """`program(Observed(...), *arguments, **options)`, in this data's dtype.

        If JAX's x64 flag is off and the dtype is float64, the result holds NumPy's arrays, since
        JAX would round its own at their next use.
        """
        needs_x64 = not jax_holds(self.dtype)
        with transfers_allowed(), jax.enable_x64(needs_x64 or jax.enable_x64.value):
            result = awaited(program(self._observed(), *map(self._padded, arguments), **options))
            return to_host(result) if needs_x64 else result

    def trimmed(self, result: T, **other_sizes: int) -> T:
        """A program's result, without whatever padding the data had."""
        if self.padded is None:
            return result
        rows, columns = self.X.shape
        sizes = {"rows": rows, "columns": columns, "parameters": columns + 1, **other_sizes}
        with transfers_allowed():
            result = resized(to_host(result), sizes)
            stays_on_host = self.is_design or not jax_holds(self.dtype)
            return result if stays_on_host else jax.device_put(result)

    def run(self, program: Program[T], *arguments: PyTree, **options: object) -> T:
        """A program's result for this data, as if nothing had been padded."""
        return self.trimmed(self.run_untrimmed(program, *arguments, **options))

    def within(self, *, with_means: bool = False) -> Within:
        """What the absorbed factors leave of X. It has mean 0, or `with_means` X's own means."""
        return to_host(self.run(_within, np.bool_(with_means)))


def check_enough_rows(n: int, p: int, effects: int = 0) -> None:
    """Raises unless n rows, after those that the `effects` take, are at least p + 2."""
    if effects and n < p + 2:
        raise ValueError(
            f"Too few rows: {p} column(s), {effects + 1} effects and a scale need "
            f"{p + effects + 2}, and there are {n + effects}."
        )
    if n < p + 2:
        raise ValueError(
            f"Too few rows: {p} column(s), the intercept and a scale need {p + 2}, and there are "
            f"{n}." + (" For so many columns, see ridge= or fit_sparse." if p > 0 and n > 2 else "")
        )


def check_aligned(**arguments: Unchecked) -> None:
    """Raises if pandas indexes differ: pandas matches rows by label, and we do by place."""
    labelled = [(name, a.index) for name, a in arguments.items() if hasattr(a, "iloc")]
    for (first, ours), (second, theirs) in itertools.pairwise(labelled):
        if len(ours) == len(theirs) and not ours.equals(theirs):
            raise ValueError(
                f"The indexes of {first} and {second} differ. Align them, or pass arrays."
            )


def _factors(absorb: Unchecked, n: int, where: AnyArray | None) -> tuple[AnyArray, AnyArray | None]:
    """Their codes, and the rows to use. A level's only row is fitted exactly, and tells nothing."""
    codes = columns_of_codes("absorb", absorb, n, where)
    kept = without_singletons(codes, where)
    if is_traced(kept):  # A missing label has made the codes -1, and they must stay so.
        return jnp.where(codes < 0, -1, columns_of_codes("absorb", codes, n, kept)), kept
    if not kept.any():
        raise ValueError("No row is left once the absorbed levels of one row are dropped.")
    if kept.all():
        return codes, where
    return columns_of_codes("absorb", codes, n, kept), kept


def take_data(
    X: ArrayLike,
    y: ArrayLike,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    absorb: Unchecked = None,
    others: PyTree = (),
    wide: bool = False,
) -> Data:
    """Checks types and shapes.

    `others` are the call's remaining arguments, which may be traced. A `wide` fit may have more
    columns than rows.
    """
    names = header(X)
    check_aligned(X=X, y=y, weights=weights, absorb=absorb)
    matrix, response = real_array("X", X), real_array("y", y)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    response = response[:, 0] if response.shape[1:] == (1,) else response
    if matrix.ndim != 2 or response.ndim != 1:
        raise ValueError(
            f"X must have shape (n, p) and y (n,), but they have {matrix.shape} and "
            f"{response.shape}. Use jax.vmap for several fits."
        )
    n, p = matrix.shape
    if n != len(response):
        raise ValueError(f"The shapes disagree: X has {n} rows and y has {len(response)}.")
    mask = None if where is None else mask_array(where)
    if mask is not None and mask.shape != (n,):
        raise ValueError(f"The shapes disagree: where has {mask.shape} and y has {(n,)}.")
    check_enough_rows(n, 0 if wide else p)
    dtype = data_dtype(matrix, response, others=(mask, weights, absorb, others))

    row_weights = None if weights is None else weight_array(weights)
    if row_weights is not None:
        if row_weights.shape != (n,):
            raise ValueError(f"The shapes disagree: weights has {row_weights.shape} and y {(n,)}.")
        check_weights(row_weights, mask)
        row_weights = in_range_of(row_weights, dtype)
        mask = rows_kept(mask, row_weights)
    codes = None
    if absorb is not None:
        codes, mask = _factors(absorb, n, mask)

    at_once = on_first_cpu(matrix, response, mask, row_weights, codes, others)
    padded = padded_shape(n, p) if at_once else None
    if padded is not None and wide:  # A selection has no use for idle columns.
        padded = padded[0], p
    return Data(matrix, response, mask, row_weights, dtype, names, padded, at_once, absorb=codes)

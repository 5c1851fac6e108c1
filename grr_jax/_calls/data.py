"""Taking in X, y, a mask, weights and factors, and running a program on them.

The caller's arrays go in to `take_data`, which checks their types and shapes. Out comes `Data`,
whose `run` casts and pads them, and cuts a program's result back to size.
"""

import contextlib
import dataclasses
import functools
import gc
import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.labels import columns_of_codes, labels_of, without_singletons
from grr_jax._calls.padding import pad, padded, padded_shape, resized
from grr_jax._calls.programs import program, runs_at_once
from grr_jax._calls.waiting import awaited, signed_up, ticket
from grr_jax._core.design import Columns
from grr_jax._core.problem import Exact, Observation, Observed
from grr_jax._support.arrays import data_dtype, jax_holds, rows_kept, to_host
from grr_jax._support.blocks import row_blocks
from grr_jax._support.checks import (
    check_weights,
    header,
    in_range_of,
    is_traced,
    mask_array,
    real_array,
    weight_array,
)
from grr_jax._support.control import compiled
from grr_jax._support.guest import transfers_allowed
from grr_jax._support.types import AnyArray, PyTree, Unchecked, as_argument

T = TypeVar("T")
_ORIGIN_ROWS = 128  # A column's origin need only be a typical value, so about this many set it.
_ALIGNMENT = 64  # XLA borrows a host buffer with this alignment instead of copying it.


def data_program(
    function: Callable[..., T], static: tuple[str, ...] = (), stored: bool = True
) -> Callable[..., T]:
    """A `program` for `Data` to run. The function's first argument is `Observed` or `Linearised`.

    The program takes a ticket before that, by which Ctrl-C can stop it.
    """

    @functools.wraps(function)
    def with_ticket(ticket: jax.Array | None, rows: PyTree, *rest: PyTree, **options: Any) -> T:
        ranked = "y" if isinstance(rows, Observed) else "residuals"
        rows = replace(rows, **{ranked: signed_up(getattr(rows, ranked), ticket)})
        return function(rows, *rest, **options)

    return (program if stored else compiled)(with_ticket, static)


def _centred_on_host(
    X: np.ndarray, where: np.ndarray | None, dtype: np.dtype, shape: tuple[int, int]
) -> Columns:
    """`centre`, in float64 on the way to the device: before any rounding, and with no third X.

    The origin is a median, so a huge value costs the others no digits. Zeros fill out the `shape`.
    """
    (n, p), size = X.shape, 8 * shape[0] * shape[1]
    gc.collect(0)  # Until then, JAX may still hold the last call's copy of X.
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    values = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(np.float64).reshape(shape)
    origin, used = np.zeros(shape[1]), np.arange(n) if where is None else np.flatnonzero(where)
    if len(sample := X[used[:: 1 + len(used) // _ORIGIN_ROWS]]):
        origin[:p] = np.sort(sample, axis=0)[len(sample) // 2]
    # NumPy broadcasts a short row several times more slowly than it subtracts a whole block.
    repeated = np.tile(origin[:p], (len(X[row_blocks(n)[0]]), 1))
    with np.errstate(all="ignore"):
        for rows in row_blocks(n):
            np.subtract(X[rows], repeated[: len(X[rows])], out=values[:n][rows, :p])
    if len(used) < n:
        values[:n][~np.asarray(where)] = 0
    unit = np.ones_like(origin)
    if dtype != np.float64:  # As in `centre`, it is the power of two above the largest value.
        exponents = np.frexp(np.abs(values).max(axis=0))[1].clip(max=np.finfo(dtype).maxexp - 1)
        unit = np.ldexp(1.0, exponents)
        values /= unit
    return Columns(*(as_argument(own.astype(dtype, copy=False)) for own in (values, origin, unit)))


@dataclasses.dataclass(frozen=True)
class Data:
    """Arrays whose shapes agree, and the dtype to compute in. Their values are not yet checked.

    A program gives NaN for bad values, and only then does `diagnosis` look for the cause. That way
    good data costs no extra pass, and the same program serves under jit.

    Attributes:
        where: None, or the rows to use.
        names: None, or those of X's columns.
        at_once: Whether programs run outside any transformation, on one CPU device.
        absorb: None, or the codes of factors, of shape (n, k).
        observation: What was seen of each response.
        takes_padding: Whether programs that run at once may see it padded.
        takes_idle_columns: Whether padding may add columns, as well as rows.
    """

    X: AnyArray
    y: AnyArray
    where: AnyArray | None
    weights: AnyArray | None
    dtype: np.dtype
    names: tuple[Hashable, ...] | None
    at_once: bool
    absorb: AnyArray | None = None
    observation: Observation = dataclasses.field(default_factory=Exact)
    takes_padding: bool = True
    takes_idle_columns: bool = True

    @property
    def n_used(self) -> int:
        """The number of rows in use. It cannot be read under `jit`."""
        return len(self.y) if self.where is None else int(np.count_nonzero(np.asarray(self.where)))

    @property
    def padded_shape(self) -> tuple[int, int] | None:
        """The shape that programs see, or None if that is X's own."""
        shape = padded_shape(*self.X.shape) if self.at_once and self.takes_padding else None
        return shape if shape is None or self.takes_idle_columns else (shape[0], self.X.shape[1])

    def column(self, j: int) -> str:
        """How a message names column j of X."""
        return f"column {j if self.names is None else repr(self.names[j])}"

    def by_column(self, values: AnyArray) -> AnyArray:
        """A value for each column, as a program takes it."""
        return values if (shape := self.padded_shape) is None else pad(values, shape[1])

    def _padded(self, argument: T) -> T:
        shape = self.padded_shape
        return argument if shape is None else padded(argument, shape, self.n_used, self.dtype)

    @contextlib.contextmanager
    def _in_dtype(self) -> Iterator[None]:
        """Enables float64 for this thread, if the dtype needs that."""
        with transfers_allowed(), jax.enable_x64(self.dtype == np.float64 or jax.enable_x64.value):
            yield

    @functools.cached_property
    def observed(self) -> Observed:
        """The data as a program takes it. All the programs that it runs share this one copy."""
        shape, (n, p) = self.padded_shape, self.X.shape
        arrays: PyTree = self.X, self.y, self.where, self.weights
        with self._in_dtype():
            X, y, where, weights = arrays if shape is None else to_host(arrays)
            if shape or (isinstance(X, np.ndarray) and X.itemsize == 8 and not is_traced(where)):
                X = _centred_on_host(X, to_host(where), self.dtype, shape or (n, p))
            else:
                X = X.astype(self.dtype, copy=False)
            observed = Observed(
                X=X,
                y=y.astype(self.dtype, copy=False),
                where=as_argument(np.ones(n, bool)) if shape and where is None else where,
                weights=None if weights is None else weights.astype(self.dtype, copy=False),
                only=as_argument(np.ones(p, bool)),
                absorb=None if self.absorb is None else tuple(map(labels_of, self.absorb.T)),
                observation=self.observation,
            )
            return self._padded(observed)

    def call(self, program: Callable[..., T], rows: PyTree, *others: PyTree, **options: Any) -> T:
        """A `data_program`'s result, still padded. `rows` are padded already, and `others` not."""
        with self._in_dtype():
            own_ticket = ticket() if self.at_once else None
            return awaited(program(own_ticket, rows, *map(self._padded, others), **options))

    def fetched(self, result: T, **other_sizes: int) -> T:
        """A program's result without its padding.

        It is on the host if the program ran at once; or in float64 with JAX's x64 flag off, since
        JAX would round its own arrays at their next use.
        """
        with transfers_allowed():
            result = to_host(result) if self.at_once or not jax_holds(self.dtype) else result
        return resized(result, *self.X.shape, **other_sizes) if self.padded_shape else result

    def run(self, program: Callable[..., T], *others: PyTree, **options: Any) -> T:
        """A `data_program`'s result for this data, as if nothing had been padded."""
        return self.fetched(self.call(program, self.observed, *others, **options))

    def delivered(self, result: T) -> T:
        """A fetched result as the caller gets it: in JAX's arrays, where they hold the dtype."""
        return jax.device_put(result) if self.at_once and jax_holds(self.dtype) else result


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
    check_aligned(X=X, y=y, where=where, weights=weights, absorb=absorb)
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

    at_once = runs_at_once(matrix, response, mask, row_weights, codes, others)
    names = None if (given := header(X)) is None else tuple(given)
    return Data(matrix, response, mask, row_weights, dtype, names, at_once, absorb=codes)

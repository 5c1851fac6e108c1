"""Taking in X, y, a mask and weights, and saying what is wrong with them."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._fits.result import Fit
from grr_jax._linear.collinearity import constant_columns, redundant_columns
from grr_jax._linear.design import Columns, centre_on_host
from grr_jax._linear.problem import Observed
from grr_jax._support.checks import is_traced, mask_array, real_array
from grr_jax._support.runtime import data_dtype, in_dtype
from grr_jax._support.weights import check_weights, in_range_of, rows_kept, weight_array
from grr_jax.scores._score import Score


class ColumnError(ValueError):
    """A column of X that is constant, or collinear with the columns `partners`."""

    def __init__(self, message: str, column: int = 0, partners: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.column, self.partners = column, partners


@dataclasses.dataclass(frozen=True)
class Data:
    """Arrays whose shapes agree, and the dtype to compute in. Their values are not yet checked.

    A program gives NaN for bad values, and only then does `explain` look for the cause. That way
    good data costs no extra pass, and the same program serves under jit.
    """

    X: Any
    y: Any
    where: Any
    weights: Any
    dtype: np.dtype
    names: Sequence[Any] | None

    def run(self, program: Any, *arguments: Any, **options: Any) -> Any:
        """`program(Observed(...), *arguments, **options)` in this data's dtype."""

        def compute() -> Any:
            X: Columns | jax.Array
            on_host = isinstance(self.X, np.ndarray) and not is_traced(self.where)
            if on_host and (self.dtype == np.float64 or self.X.dtype.itemsize == 8):
                X = centre_on_host(
                    self.X, None if self.where is None else np.asarray(self.where), self.dtype
                )
            else:
                X = _cast(self.X, self.dtype)
            weights = None if self.weights is None else _cast(self.weights, self.dtype)
            data = Observed(X, _cast(self.y, self.dtype), self.where, weights)
            return program(data, *arguments, **options)

        return in_dtype(self.dtype, compute)

    def vetted(self, fit: Fit, score: Score, *, full_rank: bool = True) -> Fit:
        """The fit of this data, with its columns' names; or the error that explains its NaN."""
        self.explain(fit.intercept, score, full_rank=full_rank)
        return fit if self.names is None else dataclasses.replace(fit, _names=tuple(self.names))

    def explain(self, outcome: Any, score: Score, *, full_rank: bool = True) -> None:
        """Raises the cause, if `outcome` is NaN and the data can be looked at."""
        if is_traced(outcome) or np.isfinite(outcome):
            return
        rows = np.arange(len(self.y)) if self.where is None else np.flatnonzero(self.where)
        if not all(getattr(x, "is_fully_addressable", True) for x in (self.X, self.y)):
            raise ValueError("X or y holds NaN or infinity, or a constant or collinear column.")
        check_enough_rows(len(rows), self.X.shape[1] if full_rank else 0)
        _check_finite("y", np.asarray(self.y)[rows], rows)
        X = np.asarray(self.X)[rows].astype(np.float64, copy=False)
        for j, column in enumerate(X.T):
            _check_finite(f"{self._column(j)} of X", column, rows)
        self._check_columns(X, full_rank)
        if not np.isfinite(score.values(len(rows))).all():
            raise ValueError(f"The score is constant or not finite on {len(rows)} rows.")
        raise ValueError(f"The data overflows {self.dtype}. Rescale X or y.")

    def _column(self, j: int) -> str:
        return f"column {j if self.names is None else repr(self.names[j])}"

    def _check_columns(self, X: np.ndarray, full_rank: bool) -> None:
        eps = float(np.finfo(self.dtype).eps)
        for j in constant_columns(X, eps):
            raise ColumnError(
                f"In X, {self._column(j)} is constant, to the precision of {self.dtype}. Drop it: "
                "the intercept is estimated separately.",
                j,
            )
        for j, partners in redundant_columns(X, eps) if full_rank else ():
            raise ColumnError(
                f"In X, {self._column(j)} is collinear with "
                f"{', '.join(map(self._column, partners[:6]))} and the intercept, to the precision "
                f"of {self.dtype}. Drop one of them.",
                j,
                partners.tolist(),
            )


def weights_used(data: Observed) -> Any:
    return None if data.weights is None else jnp.where(data.where, data.weights, 0)


def _cast(array: Any, dtype: np.dtype) -> Any:
    return np.asarray(array, dtype) if isinstance(array, np.ndarray) else array.astype(dtype)


def _check_finite(name: str, values: np.ndarray, rows: np.ndarray) -> None:
    for i in np.flatnonzero(~np.isfinite(values)):
        kind = "NaN" if np.isnan(values[i]) else "infinity"
        raise ValueError(
            f"There is {kind} in {name}, first in row {rows[i]}. Mask it with `where`."
        )


def check_enough_rows(n: int, p: int) -> None:
    if n < p + 2:
        raise ValueError(
            f"Too few rows: {p} column(s), the intercept and a scale need {p + 2}, and there are "
            f"{n}." + (" For more columns than rows, see fit_sparse." if p > n > 2 else "")
        )


def check_aligned(**arguments: Any) -> None:
    """pandas users expect rows to be matched by label, and here they are matched by place."""
    labelled = [(name, a.index) for name, a in arguments.items() if hasattr(a, "iloc")]
    for (first, ours), (second, theirs) in itertools.pairwise(labelled):
        if len(ours) == len(theirs) and not ours.equals(theirs):
            raise ValueError(
                f"The indexes of {first} and {second} differ. Align them, or pass arrays."
            )


def take_data(
    X: Any, y: Any, where: Any = None, weights: Any = None, *, others: Any = (), wide: bool = False
) -> Data:
    """Checks types and shapes. `others` are the call's remaining arguments, which may be traced."""
    names = list(X.columns) if hasattr(X, "columns") else None
    check_aligned(X=X, y=y, weights=weights)
    X, y = real_array("X", X), real_array("y", y)
    X = X[:, None] if X.ndim == 1 else X
    y = y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y
    if X.ndim != 2 or y.ndim != 1:
        raise ValueError(
            f"X must have shape (n, p) and y (n,), but they have {X.shape} and {y.shape}. "
            "Use jax.vmap for several fits."
        )
    if len(X) != len(y):
        raise ValueError(f"The shapes disagree: X has {len(X)} rows and y has {len(y)}.")
    if where is not None and (where := mask_array(where)).shape != y.shape:
        raise ValueError(f"The shapes disagree: where has {where.shape} and y has {y.shape}.")
    check_enough_rows(len(y), 0 if wide else X.shape[1])
    dtype = data_dtype(X, y, others=(where, weights, others))
    if weights is not None:
        if (weights := weight_array(weights)).shape != y.shape:
            raise ValueError(f"The shapes disagree: weights has {weights.shape} and y {y.shape}.")
        check_weights(weights, where)
        weights = in_range_of(weights, dtype)
        where = rows_kept(where, weights)
    return Data(X, y, where, weights, dtype, names)

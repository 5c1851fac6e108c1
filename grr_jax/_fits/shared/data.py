"""Taking in X, y, a mask and weights, and saying what is wrong with them."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._fits.shared.result import Absorbed, Fit
from grr_jax._linear.collinearity import constant_columns, redundant_columns
from grr_jax._linear.design import absorbed, centre_on_host
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._support.checks import is_traced, mask_array, real_array
from grr_jax._support.guest import own_transfers
from grr_jax._support.labels import Labels, columns_of_codes, without_singletons
from grr_jax._support.padding import pad, padded_shape, round_up
from grr_jax._support.runtime import data_dtype, in_dtype, jax_holds, on_first_cpu, program, to_host
from grr_jax._support.tables import header
from grr_jax._support.weights import check_weights, in_range_of, rows_kept, weight_array
from grr_jax.ranking._waiting import awaited, ticket
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.scores._tabulated import tabulated


class ColumnError(ValueError):
    """A column that is constant, or collinear with `partners`; if `absorbed`, within factors."""

    def __init__(
        self, message: str, column: int = 0, partners: Sequence[int] = (), absorbed: bool = False
    ) -> None:
        super().__init__(message)
        self.column, self.partners, self.absorbed = column, partners, absorbed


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
    padded: tuple[int, int] | None  # The shape that programs see, if it is not X's.
    at_once: bool  # Whether programs run outside any transformation, on one CPU device.
    about_median: bool = False
    absorb: Any = None  # None, or the codes of factors, of shape (n, k).

    def _observed(self) -> Observed:
        X, y, where, weights = self.X, self.y, self.where, self.weights
        if self.padded is not None:
            y, weights = to_host((y, weights))
        y = _cast(y, self.dtype)
        weights = None if weights is None else _cast(weights, self.dtype)
        if self.padded is not None:
            kept = np.ones(len(y), bool) if where is None else np.asarray(where)
            columns = centre_on_host(
                np.asarray(X), kept, self.dtype, self.padded, self.about_median
            )
            only = self.by_column(np.ones(X.shape[1], bool))
            return Observed(columns, self.by_row(y), self.by_row(kept), self.by_row(weights), only)
        on_host = isinstance(X, np.ndarray) and not is_traced(where)
        if on_host and (self.dtype == np.float64 or X.dtype.itemsize == 8):
            rows = None if where is None else np.asarray(where)
            X = centre_on_host(X, rows, self.dtype, None, self.about_median)
        else:
            X = _cast(X, self.dtype)
        return Observed(X, y, where, weights, np.ones(self.X.shape[1], bool))

    def by_row(self, values: Any) -> Any:
        """A value for each row, or None, as a program takes it."""
        if values is None or self.padded is None:
            return values
        return pad(values, self.padded[0], *np.shape(values)[1:])

    def labels(self, codes: Any) -> tuple[Labels, ...]:
        """Each column of codes as a program takes it. Their number seldom changes its shapes."""
        if self.padded is not None:
            return tuple(Labels(self.by_row(own), self.padded[0]) for own in np.asarray(codes).T)
        if is_traced(codes):
            return tuple(Labels(own, len(own)) for own in codes.T)
        return tuple(Labels(own, round_up(int(own.max()) + 1)) for own in np.asarray(codes).T)

    def by_column(self, values: Any) -> Any:
        return values if values is None or self.padded is None else pad(values, self.padded[1])

    def _tabulated(self, node: Any) -> Any:
        if self.padded is None or not isinstance(node, Score):
            return node
        count = len(self.y) if self.where is None else np.count_nonzero(np.asarray(self.where))
        return tabulated(node, int(count), self.padded[0], self.dtype)

    @own_transfers
    def run(self, program: Any, *arguments: Any, trim: Any = None, **options: Any) -> Any:
        """`program(Observed(...), *arguments, **options)` in this data's dtype.

        Where the data is padded, scores go in as tables, and the result comes back through
        `trim(result, n, p)`.
        """

        def compute() -> Any:
            given = jax.tree.map(self._tabulated, arguments, is_leaf=lambda x: isinstance(x, Score))
            observed = self._observed()._replace(
                absorb=None if self.absorb is None else self.labels(self.absorb),
                ticket=ticket() if self.at_once else None,
            )
            return awaited(program(observed, *given, **options))

        if self.padded is None or trim is None:
            return in_dtype(self.dtype, compute)
        result = trim(to_host(in_dtype(self.dtype, compute)), *self.X.shape)
        return jax.device_put(result) if jax_holds(self.dtype) else result

    def fit(self, program: Any, *arguments: Any, score: Score | None = None, **options: Any) -> Fit:
        """`run` for a program that gives a `Fit`, which used `score` unless it learned one."""
        found = self.run(program, *arguments, trim=_trimmed, **options)
        if self.padded is None:
            return found
        where = None if self.where is None or found._where is None else found._where
        return dataclasses.replace(
            found, score=found.score if score is None else score, _where=where
        )

    def vetted(self, fit: Fit, score: Score, *, full_rank: bool = True) -> Fit:
        """The fit of this data, with its columns' names; or the error that explains its NaN."""
        self.explain(fit.intercept, score, full_rank=full_rank)
        return fit if self.names is None else dataclasses.replace(fit, _names=tuple(self.names))

    def explain(self, outcome: Any, score: Score, *, full_rank: bool = True) -> None:
        """Raises the cause, if `outcome` is NaN and the data can be looked at."""
        if is_traced(outcome) or np.isfinite(np.asarray(outcome)):
            return
        rows = np.arange(len(self.y)) if self.where is None else np.flatnonzero(self.where)
        if not all(getattr(x, "is_fully_addressable", True) for x in (self.X, self.y)):
            raise ValueError("X or y holds NaN or infinity, or a constant or collinear column.")
        check_enough_rows(len(rows), self.X.shape[1] if full_rank else 0)
        _check_finite("y", np.asarray(self.y)[rows], rows)
        X = np.asarray(self.X)[rows].astype(np.float64, copy=False)
        for j, column in enumerate(X.T):
            _check_finite(f"{self.column(j)} of X", column, rows)
        self._check_columns(X, full_rank)
        if self.absorb is not None:
            self._check_within(X, rows)
        if not np.isfinite(score.values(len(rows))).all():
            raise ValueError(f"The score is constant or not finite on {len(rows)} rows.")
        raise ValueError(f"The data overflows {self.dtype}. Rescale X or y.")

    def within(self) -> np.ndarray:
        """X less its means, and less what the absorbed factors explain of it."""
        return np.asarray(self.run(_within)[0])[: self.X.shape[0], : self.X.shape[1]]

    def _check_within(self, X: np.ndarray, rows: np.ndarray) -> None:
        check_enough_rows(
            len(rows) - (effects := int(self.run(_within)[1]) - 1), X.shape[1], effects
        )
        within = self.within()[rows].astype(np.float64)
        if not np.isfinite(within).all():
            raise ValueError(
                "The absorbed factors are too loosely joined to tell their effects apart."
            )
        eps = 4 * float(np.finfo(self.dtype).eps)  # The margin takes in what the fit refuses.
        for j in np.flatnonzero(absorbed(within.var(axis=0) / 4, X.var(axis=0), eps)).tolist():
            message = f"In X, {self.column(j)} does not vary within the absorbed factors. Drop it."
            raise ColumnError(message, j, absorbed=True)
        for j, partners in redundant_columns(within, eps):
            others = ", ".join(map(self.column, partners[:6]))
            message = f"In X, {self.column(j)} is collinear with {others} and the absorbed factors."
            raise ColumnError(f"{message} Drop one of them.", j, partners.tolist(), True)

    def column(self, j: int) -> str:
        return f"column {j if self.names is None else repr(self.names[j])}"

    def _check_columns(self, X: np.ndarray, full_rank: bool) -> None:
        eps = float(np.finfo(self.dtype).eps)
        for j in constant_columns(X, eps):
            raise ColumnError(
                f"In X, {self.column(j)} is constant, to the precision of {self.dtype}. Drop it: "
                "the intercept is estimated separately.",
                j,
            )
        for j, partners in redundant_columns(X, eps) if full_rank else ():
            raise ColumnError(
                f"In X, {self.column(j)} is collinear with "
                f"{', '.join(map(self.column, partners[:6]))} and the intercept, to the precision "
                f"of {self.dtype}. Drop one of them.",
                j,
                partners.tolist(),
            )


@program
def _within(data: Observed) -> tuple[jax.Array, jax.Array]:
    design = linear_problem(data).design
    assert design.effects is not None
    return design.centred() * design.columns.unit[None], design.effects.identified


def _trimmed(fit: Fit, n: int, p: int) -> Fit:
    def first(values: Any, *shape: int) -> Any:
        return None if values is None else values[tuple(map(slice, shape))].copy()

    errors, learning = fit._uncertainty, fit._learning
    score: Any = None  # A fixed score is its table here, and the caller has the real one.
    if isinstance(fit.score, Values):
        score = dataclasses.replace(fit.score, a=first(fit.score.a, n))
    return dataclasses.replace(
        fit,
        coef=first(fit.coef, p),
        weights=first(fit.weights, n),
        score=score,
        effects=first(fit.effects, n),
        _absorbed=fit._absorbed
        and Absorbed(first(fit._absorbed.codes, n), fit._absorbed.identified),
        _where=first(fit._where, n),
        _learning=learning and dataclasses.replace(learning, noise=first(learning.noise, p)),
        _uncertainty=errors
        and dataclasses.replace(
            errors,
            inverse_gram=first(errors.inverse_gram, p, p),
            column_means=first(errors.column_means, p),
            robust=first(errors.robust, p + 1, p + 1),
        ),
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


def check_enough_rows(n: int, p: int, effects: int = 0) -> None:
    if effects and n < p + 2:
        raise ValueError(
            f"Too few rows: {p} column(s), {effects + 1} effects and a scale need "
            f"{p + effects + 2}, and there are {n + effects}."
        )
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


def _factors(absorb: Any, n: int, where: Any) -> tuple[Any, Any]:
    """Their codes, and the rows to use. A level's only row is fitted exactly, and tells nothing."""
    codes = columns_of_codes("absorb", absorb, n, where)
    kept = without_singletons(codes, where)
    if is_traced(kept):
        return jnp.where(codes < 0, -1, columns_of_codes("absorb", codes, n, kept)), kept
    if not kept.any():
        raise ValueError("No row is left once the absorbed levels of one row are dropped.")
    if kept.all():
        return codes, where
    return columns_of_codes("absorb", codes, n, kept), kept


def take_data(
    X: Any,
    y: Any,
    where: Any = None,
    weights: Any = None,
    *,
    absorb: Any = None,
    others: Any = (),
    wide: bool = False,
) -> Data:
    """Checks types and shapes. `others` are the call's remaining arguments, which may be traced."""
    names = header(X)
    check_aligned(X=X, y=y, weights=weights, absorb=absorb)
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
    dtype = data_dtype(X, y, others=(where, weights, absorb, others))
    if weights is not None:
        if (weights := weight_array(weights)).shape != y.shape:
            raise ValueError(f"The shapes disagree: weights has {weights.shape} and y {y.shape}.")
        check_weights(weights, where)
        weights = in_range_of(weights, dtype)
        where = rows_kept(where, weights)
    if absorb is not None:
        absorb, where = _factors(absorb, len(y), where)
    at_once = on_first_cpu(X, y, where, weights, absorb, others)
    padded = padded_shape(*X.shape) if at_once else None
    if padded is not None and wide:  # A selection has no use for idle columns.
        padded = padded[0], X.shape[1]
    return Data(X, y, where, weights, dtype, names, padded, at_once, absorb=absorb)

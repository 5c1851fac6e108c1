"""Saying why a program answered with NaN. It runs on the host, and only once one has.

The `Data` goes in. Out comes an error that names the first cause found: too few rows, a value that
is not finite, a constant or collinear column, a score that is constant, or overflow.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from grr_jax._calls.data import Data, check_enough_rows, data_program
from grr_jax._core.collinearity import constant_columns, redundant_columns
from grr_jax._core.design import is_absorbed
from grr_jax._core.estimate import Estimate
from grr_jax._core.problem import design_of
from grr_jax._support.arrays import to_host
from grr_jax._support.checks import is_traced
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._score import Score

_MOST_NAMED = 6  # Columns, in one message.
# These tests are this many times looser than the fit's own, so whatever it refuses is explained.
_LOOSER = 4
_OR_RIDGE = " Or pass ridge= to fit or fit_adaptive, which then take any columns."
design_program = data_program(design_of)


class ColumnError(ValueError):
    """A column that is constant, or collinear with `partners`; if `absorbed`, within factors.

    If `among_exact`, it is so only among the rows that are not censored.
    """

    def __init__(
        self,
        message: str,
        column: int = 0,
        partners: Sequence[int] = (),
        absorbed: bool = False,
        among_exact: bool = False,
    ) -> None:
        super().__init__(message)
        self.column = column
        self.partners = partners
        self.absorbed = absorbed
        self.among_exact = among_exact


def _check_finite(name: str, values: np.ndarray, rows: np.ndarray) -> None:
    for i in np.flatnonzero(~np.isfinite(values)):
        kind = "NaN" if np.isnan(values[i]) else "infinity"
        raise ValueError(
            f"There is {kind} in {name}, first in row {rows[i]}. Mask it with `where`."
        )


def _check_columns(data: Data, X: np.ndarray, full_rank: bool) -> None:
    """X holds the rows in use."""
    eps = float(np.finfo(data.dtype).eps)
    for j in constant_columns(X, eps):
        raise ColumnError(
            f"In X, {data.column(j)} is constant, to the precision of {data.dtype}. Drop it: the "
            "intercept is estimated separately." + _OR_RIDGE * full_rank,
            j,
        )
    for j, partners in redundant_columns(X, eps) if full_rank else ():
        others = ", ".join(map(data.column, partners[:_MOST_NAMED]))
        raise ColumnError(
            f"In X, {data.column(j)} is collinear with {others} and the intercept, to the "
            f"precision of {data.dtype}. Drop one of them.{_OR_RIDGE}",
            j,
            partners.tolist(),
        )


def are_absorbed(within: np.ndarray, X: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Which columns of X are spanned by absorbed factors that leave `within` of them."""
    eps = _LOOSER * float(np.finfo(dtype).eps)
    return np.asarray(is_absorbed(within.var(axis=0) / _LOOSER, X.var(axis=0), X.mean(axis=0), eps))


def _check_within_factors(data: Data, X: np.ndarray, rows: np.ndarray) -> None:
    """The same checks, of what the absorbed factors leave of those `rows`."""
    design = to_host(data.run(design_program))
    beside_intercept = int(design.parameters - design.rank)
    check_enough_rows(len(rows) - beside_intercept, X.shape[1], beside_intercept)
    within = np.asarray(design.values, np.float64)[rows] * design.columns.unit
    if not np.isfinite(within).all():  # Taking out the effects did not converge.
        raise ValueError("The absorbed factors are too loosely joined to tell their effects apart.")
    for j in np.flatnonzero(are_absorbed(within, X, data.dtype)).tolist():
        message = f"In X, {data.column(j)} does not vary within the absorbed factors. Drop it."
        raise ColumnError(message, j, absorbed=True)
    for j, partners in redundant_columns(within, _LOOSER * float(np.finfo(data.dtype).eps)):
        others = ", ".join(map(data.column, partners[:_MOST_NAMED]))
        message = f"In X, {data.column(j)} is collinear with {others} and the absorbed factors."
        raise ColumnError(f"{message} Drop one of them.", j, partners.tolist(), absorbed=True)


def _check_exact_rows(data: Data, X: np.ndarray) -> None:
    """X holds the rows that are not censored."""
    if not len(X):
        raise ValueError(
            "Every row is censored, so no response is known and nothing can be fitted."
        )
    if len(X) < X.shape[1] + 2:
        raise ValueError(
            f"Too few rows are not censored: {X.shape[1]} column(s), the intercept and a scale "
            f"need {X.shape[1] + 2}, and there are {len(X)}."
        )
    for j, partners in redundant_columns(X, float(np.finfo(data.dtype).eps)):
        raise ColumnError(
            f"In X, {data.column(j)} is constant or collinear among the rows that are not "
            "censored, so bounds alone would set its slope. Drop it, or merge its category.",
            j,
            partners.tolist(),
            among_exact=True,
        )


def raise_cause(
    data: Data, score: Score, *, full_rank: bool = True, varying: bool = True
) -> NoReturn:
    """Raises what is wrong with the data.

    Without `full_rank`, collinear columns are no fault. Without `varying`, nor are constant ones.
    """
    if not all(getattr(x, "is_fully_addressable", True) for x in (data.X, data.y)):
        raise ValueError("X or y holds NaN or infinity, or a constant or collinear column.")
    rows = np.arange(len(data.y)) if data.where is None else np.flatnonzero(data.where)
    check_enough_rows(len(rows), data.X.shape[1] if full_rank else 0)
    _check_finite("y", np.asarray(data.y)[rows], rows)
    X = np.asarray(data.X)[rows].astype(np.float64, copy=False)
    for j, column in enumerate(X.T):
        _check_finite(f"{data.column(j)} of X", column, rows)
    if varying:
        _check_columns(data, X, full_rank)
    if data.absorb is not None:
        _check_within_factors(data, X, rows)
    if not (exact := np.broadcast_to(data.observation.exact, data.y.shape)[rows]).all():
        _check_exact_rows(data, X[exact])
    if not np.isfinite(score.values(len(rows))).all():
        raise ValueError(f"The score is constant or not finite on {len(rows)} rows.")
    # No other cause is left.
    raise ValueError(f"The data overflows {data.dtype}. Rescale X or y.")


def vetted(data: Data, fit: Estimate, score: Score | None, **checks: bool) -> Estimate:
    """A program's fit; or, outside `jit`, the cause of its NaN. `checks` go to `raise_cause`.

    It has the `score` that was asked for, and not its table. If one was to be learned but could
    not be, that is Wilcoxon's.
    """
    if not is_traced(fit.anchor) and not np.isfinite(np.asarray(fit.anchor)):
        raise_cause(data, score or wilcoxon(), **checks)
    if score is None and not is_traced(fit.learned) and not np.asarray(fit.learned):
        score = wilcoxon()
    return fit if score is None else replace(fit, score=score)

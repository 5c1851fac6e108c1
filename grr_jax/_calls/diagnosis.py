"""How a fit ended, in words, and what to do about it.

If a program answered with NaN, its `Data` is searched on the host for the first cause: too few
rows, a value that is not finite, a constant or collinear column, a constant score, or overflow.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from grr_jax._calls.data import Data, check_enough_rows, data_program
from grr_jax._core.collinearity import are_absorbed, constant_columns, redundant_columns
from grr_jax._core.estimate import Estimate
from grr_jax._core.learning import ROWS_AN_EFFECT
from grr_jax._core.problem import design_of
from grr_jax._support.arrays import to_host
from grr_jax._support.checks import is_traced
from grr_jax._support.types import AnyArray
from grr_jax.scores._blend import MIN_ROWS
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._score import Score

PRECISION_SPENT = (
    "The precision of float32 is spent: the fitted values are so large beside the noise that "
    "rounding blurs the residuals, and the standard errors cannot be trusted. Use float64, or "
    "subtract a rough fit from y first."
)
_WITHIN_ROUNDING = (
    "It is exact to the precision of float32, so its standard errors are zero. To measure any "
    "smaller noise, use float64."
)
OUT_OF_RANGE = "The variances are too small for float32. Rescale X or y, or use float64."
HIDDEN_MEDIAN = (
    "So much is censored that the median of the residuals lies beyond all the exact ones. The "
    "intercept and the predictions are therefore NaN. The slopes do not need it."
)
STRAYED = (
    "The fit did not converge near stage one's answer: this score does not increase, and on this "
    "data its loss leads far away. Use an increasing score, such as scores.monotone(score)."
)
_NOTICEABLE = 0.1  # A score held back by this share of the way to Wilcoxon's earns a remark.

_MOST_NAMED = 6  # Columns, in one message.
# These tests are this many times looser than the fit's own, so whatever it refuses is explained.
_LOOSER = 4
_OR_RIDGE = " Or pass ridge= to fit or fit_adaptive, which then take any columns."
design_program = data_program(design_of)


class FitWarning(RuntimeWarning):
    """A fit's `message`."""


def is_underflow(cov: AnyArray) -> bool:
    """Whether the sandwich of a fit that succeeded is NaN, as it is for variances out of range."""
    return cov.dtype == np.float32 and cov.shape[-1] > 1 and bool(np.isnan(cov).all())


def _errors_underflow(fit: Estimate) -> bool:
    robust = None if fit.uncertainty is None else fit.uncertainty.robust
    return robust is not None and is_underflow(robust)


def remarks(fit: Estimate) -> list[str]:
    """Of a fit that converged: why it has no intercept, or why a learned score was held back."""
    if np.isnan(fit.intercept).any():
        return [HIDDEN_MEDIAN]
    if fit.learning is None or not np.all(fit.learned):
        return []
    found, held_back = [], "so the learned score was held back toward Wilcoxon's."
    if np.any(fit.learning.continuous < 1 - _NOTICEABLE):
        found.append(f"One value fills much of the response, {held_back}")
    if np.any(fit.learning.dependent > _NOTICEABLE):
        found.append(f"The noise depends on X, {held_back}")
    if np.any(fit.learning.disagrees):
        found.append(
            "The slopes that the learned score points to differ from Wilcoxon's by more than "
            "chance allows: the two estimate different things."
        )
    return found


def _why_not_learned(fit: Estimate) -> str:
    needed = MIN_ROWS + fit.coef.shape[-1]
    if np.min(fit.nobs) < needed:
        return f"there are too few rows to learn one, which takes {needed}"
    if fit.absorbed is not None and np.any(fit.nobs < ROWS_AN_EFFECT * fit.absorbed.identified):
        return f"learning one takes {ROWS_AN_EFFECT} rows for each absorbed effect"
    if fit.learning and not np.all(fit.learning.enough_rows):
        return f"the weights leave too few rows to learn one, which takes {needed} even ones"
    if np.any(fit.strayed):
        return "the learned one led far from its slopes"
    return "the response is too heavily tied to learn one from"


def message_of(fit: Estimate) -> str:
    """`Fit.message`."""
    if not np.isfinite(fit.anchor).all():
        return "The data was unusable. Repeat the call outside jit and vmap to see why."
    if not np.all(fit.converged):
        if fit.uncertainty is not None and np.any(fit.uncertainty.precision_spent):
            return PRECISION_SPENT
        if np.any(fit.strayed):
            return STRAYED
        return (
            "The fit did not converge. Use the default solver, with a larger max_steps if need "
            "be; if the score is not increasing, try scores.monotone(score)."
        )
    if _errors_underflow(fit):
        return f"The fit converged, but has no errors. {OUT_OF_RANGE}"
    if fit.uncertainty and fit.coef.dtype == np.float32 and np.all(fit.tau == 0):
        return f"The fit converged. {_WITHIN_ROUNDING}"
    if fit.learned is not None and not np.all(fit.learned):
        return f"The fit converged, but on Wilcoxon's score: {_why_not_learned(fit)}."
    return " ".join(["The fit converged.", *remarks(fit)])


def shortfall(fit: Estimate) -> str | None:
    """The fit's message, outside `jit`, if it is not the fit that was asked for."""
    if is_traced(fit):
        return None
    as_asked = np.asarray(fit.converged) and (fit.learned is None or np.asarray(fit.learned))
    return None if as_asked and not _errors_underflow(fit) else message_of(fit)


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


def _check_within_factors(data: Data, X: np.ndarray, rows: np.ndarray) -> None:
    """The same checks, of what the absorbed factors leave of those `rows`."""
    design = to_host(data.run(design_program))
    beside_intercept = int(design.parameters - design.rank)
    check_enough_rows(len(rows) - beside_intercept, X.shape[1], beside_intercept)
    within = np.asarray(design.values, np.float64)[rows] * design.columns.unit
    if not np.isfinite(within).all():  # Taking out the effects did not converge.
        raise ValueError("The absorbed factors are too loosely joined to tell their effects apart.")
    for j in np.flatnonzero(are_absorbed(within, X, float(np.finfo(data.dtype).eps))).tolist():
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

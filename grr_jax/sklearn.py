"""A scikit-learn estimator. It needs the extra `[all]`."""

from typing import Any, Self

import jax
import numpy as np

from grr_jax._calls.data import take_data
from grr_jax._calls.diagnosis import shortfall
from grr_jax._calls.fit import checked_ridge, estimated, is_adaptive
from grr_jax._calls.fit_result import Fit, as_fit, estimate_of
from grr_jax._calls.resistant import resistant_fit, unprotected_message
from grr_jax._calls.sparse import fitted_sparse
from grr_jax._core.collinearity import constant_columns, redundant_columns
from grr_jax._support import randomness
from grr_jax._support.checks import (
    check_not_times,
    check_weights,
    flag,
    header,
    weight_array,
    whole_number,
)
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.pickling import Stored
from grr_jax._tables.extras import require
from grr_jax._tables.limits import check_design
from grr_jax.scores._score import Score

require("sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["GRRegressor"]

_EPS = float(np.finfo(np.float64).eps)
_AS_NUMBERS: dict[str, Any] = {"dtype": np.float64, "accept_sparse": ["csr", "csc", "coo"]}


def _column(table: Any, name: Any) -> Any:
    """scikit-learn takes any table that converts to an array, even one that cannot be indexed."""
    try:
        return table[name]
    except (TypeError, LookupError):
        return table


def _check_not_dates(**arrays: Any) -> None:
    """scikit-learn would read them as counts of whatever unit they are stored in."""
    for name, array in arrays.items():
        if (names := header(array)) is None:
            parts = [] if hasattr(array, "toarray") else [(name, array)]
        else:
            parts = [(f"column {own!r} of {name}", _column(array, own)) for own in names]
        for place, part in parts:
            check_not_times(place, np.asarray(part))


def _checked_weights(sample_weight: Any, n: int) -> np.ndarray:
    weights = np.asarray(weight_array(sample_weight), np.float64)
    weights = np.full(n, weights) if weights.ndim == 0 else weights
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but there are {n} rows.")
    check_weights(weights)
    return weights


class GRRegressor(Stored, RegressorMixin, BaseEstimator):
    """Generalized rank regression, computed in float64.

    Without a ridge, a constant or collinear column, such as the last of a full set of dummies, gets
    the coefficient 0 and a warning. A sparse X is made dense. Dates are refused: turn them into
    numbers first.

    Args:
        rank_score: A score, the name of one, or `"adaptive"`. (`score` is the R^2 method.)
        penalty: None for no penalty; or `fit_sparse`'s: `"auto"` to select columns, `"cv"` to
            predict, or a number. With `"adaptive"`, Wilcoxon's score chooses the columns and the
            learned score refits them.
        n_folds: It has no effect: the adaptive score holds out each row in turn.
        monotone: Whether the adaptive score must increase.
        random_state: The seed of the automatic penalty and the folds. No other fit draws anything.
        resistant: Whether to set aside outliers in X, as `fit_resistant` does. It takes no penalty.
        ridge: It adds ridge / 2 * |coef|^2 to the loss, as in `fit`. It takes neither a penalty nor
            `resistant`.

    Attributes:
        coef_: The slopes.
        intercept_: The intercept.
        n_iter_: The solver's number of steps.
        columns_: The indices of the columns that `fit_` was made on.
        fit_: The underlying `Fit`.

    Example:
        >>> X = np.arange(10.0)[:, None]
        >>> print(GRRegressor("sign").fit(X, 2 * X[:, 0] + 1).predict([[20.0]]).round(6))
        [41.]
    """

    def __init__(
        self,
        rank_score: Score | str = "wilcoxon",
        *,
        penalty: float | str | None = None,
        n_folds: int = 3,
        monotone: bool = False,
        random_state: Any = 0,
        resistant: bool = False,
        ridge: float = 0.0,
    ) -> None:
        self.rank_score = rank_score
        self.penalty = penalty
        self.n_folds = n_folds
        self.monotone = monotone
        self.random_state = random_state
        self.resistant = resistant
        self.ridge = ridge

    @classmethod
    def _upgrade(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        return {"resistant": False, "ridge": 0.0, **state}

    def _usable_columns(self, X: np.ndarray, weighted: bool) -> np.ndarray:
        n, p = X.shape
        if self.penalty is not None:
            dropped = constant_columns(X, _EPS).tolist()
        else:
            dropped = [j for j, _ in redundant_columns(X, _EPS)]
            if n < p - len(dropped) + 2 and not weighted:
                raise ValueError(
                    f"Too few rows: n_samples = {n} for n_features = {p}. Try ridge=, or "
                    "penalty='cv'."
                )
        if dropped:
            names = getattr(self, "feature_names_in_", np.arange(p))[dropped].tolist()
            message = f"Columns {names} are constant or collinear, and get the coefficient 0."
            message += " With ridge=, all are kept." * (self.penalty is None)
            warn(message, UserWarning)
        return np.delete(np.arange(p), dropped)

    def _solved(
        self, X: np.ndarray, y: np.ndarray, weights: Any, columns: np.ndarray, ridge: Any
    ) -> tuple[Fit, np.ndarray]:
        key = randomness.key_of(check_random_state(self.random_state).randint(2**31 - 1))
        score = self.rank_score
        adaptive = is_adaptive(self.rank_score)
        monotone = bool(self.monotone)
        if self.penalty is not None and len(columns):
            chooser = "wilcoxon" if adaptive else score
            fit, _ = fitted_sparse(
                key, X[:, columns], y, chooser, self.penalty, True, None, weights
            )
            if not adaptive:
                return fit, columns
            columns = columns[np.asarray(fit.coef) != 0]
        if adaptive:
            whole_number("n_folds", self.n_folds, 2)
        data = take_data(X[:, columns], y, weights=weights, wide=ridge is not None)
        if self.resistant:
            warn(unprotected_message(len(columns)))
            return resistant_fit(data, score, monotone), columns
        found = estimated(data, score, ridge=ridge, monotone=monotone)
        return as_fit(found, data, ridge=ridge), columns

    @own_transfers
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model to X, of shape `(n, p)`, and y and the weights, of shape `(n,)`."""
        try:
            return self._fit(X, y, sample_weight)
        except BaseException:  # Neither part of this fit nor the last one may pass for it.
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            raise

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> Self:
        _check_not_dates(X=X, y=y)
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_AS_NUMBERS)
        if hasattr(X, "toarray"):
            check_design(
                X.shape[0], X.shape[1], "A sparse X is made dense: encode fewer categories."
            )
            X = X.toarray()
        if isinstance(self.penalty, str) and self.penalty not in ("auto", "cv"):
            raise ValueError(
                f"penalty must be None, 'auto', 'cv' or a number, but is {self.penalty!r}."
            )
        if flag("resistant", self.resistant) and self.penalty is not None:
            raise ValueError("resistant=True takes no penalty. Select the columns first.")
        y, weights = y.astype(np.float64), None
        kept = np.ones(len(y), bool)
        if sample_weight is not None:
            kept = (weights := _checked_weights(sample_weight, len(y))) > 0
        if (ridge := checked_ridge(self.ridge)) is not None:
            if self.penalty is not None or self.resistant:
                raise ValueError("ridge takes neither a penalty nor resistant=True. Choose one.")
            columns = np.arange(X.shape[1])
        else:
            columns = self._usable_columns(X if kept.all() else X[kept], weights is not None)
            if weights is not None and kept.sum() < len(columns) + 2 and self.penalty is None:
                # Each row may stand for several. Two copies have the same loss, and leave a scale.
                X, y, weights = (np.repeat(array, 2, axis=0) for array in (X, y, weights))
        result, columns = self._solved(X, y, weights, columns, ridge)
        self.fit_, self.columns_ = jax.device_get(result), columns
        warn(
            shortfall(estimate_of(result)),
            RuntimeWarning if result.converged else ConvergenceWarning,
        )
        self.coef_ = np.zeros(X.shape[1])
        self.coef_[columns] = self.fit_.coef
        self.intercept_, self.n_iter_ = float(result.intercept), int(result.n_iter)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """intercept_ + X @ coef_."""
        check_is_fitted(self)
        _check_not_dates(X=X)
        return validate_data(self, X, reset=False, **_AS_NUMBERS) @ self.coef_ + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

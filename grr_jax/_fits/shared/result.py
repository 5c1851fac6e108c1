"""`Fit`, the result of a linear fit, and what it can say of itself without the data.

That is its predictions, its classical covariance tau^2 (X'X)^-1 for centred X, and how it ended.
"""

import dataclasses
from collections.abc import Hashable
from typing import Annotated

import jax
import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.shared.learning import ROWS_AN_EFFECT, Learning
from grr_jax._support.censoring import Censoring
from grr_jax._support.checks import is_traced, real_array
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.padding import Axes, ByColumn, ByRow, Covariance
from grr_jax._support.pickling import State, Stored
from grr_jax._support.pytree import STATIC, pytree
from grr_jax._support.runtime import matmul, namespace, on_host
from grr_jax._support.student import t_quantile
from grr_jax._support.tables import header
from grr_jax._support.types import AnyArray
from grr_jax.scores._blend import MIN_ROWS
from grr_jax.scores._score import Score
from grr_jax.solvers._neighbourhood import STRAYED

_SELECTED = (
    "This model was selected by fit_sparse from the same data, so standard errors, intervals and "
    "tests that ignore the selection would be too small. Refit the chosen columns on fresh data."
)
_SHRUNK = (
    "A ridge biases the slopes toward 0 by an unknown amount, so no interval about them would "
    "cover. For inference, fit with ridge=0."
)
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


class FitWarning(RuntimeWarning):
    """A fit's `message`."""


@pytree
class Uncertainty:
    """What a fit's standard errors are made from.

    Attributes:
        tau: 1 / c_H.
        inverse_gram: (X'X)^-1 for centred X.
        column_means: The means of X.
        level_std_error: That of the fitted value at those means. It is independent of the slopes.
        robust: None; or, under weights, absorbed effects or censoring, the covariance of the
            intercept and the slopes, which takes the place of all the above.
        past_median: None; or, if the intercept is the Hodges-Lehmann estimate, how far it lies
            above the median.
        choice: None; or how far a resistant fit's slopes would move if it kept the rows that it
            set aside only narrowly. As a vector v, it adds v v' to their robust covariance.
        precision_spent: Whether rounding has left too little of the noise for standard errors.
        weights_df: None; or under weights, the most degrees of freedom that they leave.
        tie: The distance within which the fit takes residuals to be equal. Formats before 4 lack
            it.
        recorded_median: None; or for a censored fit, the median of y - X @ coef with y as recorded.
    """

    tau: jax.Array
    inverse_gram: Annotated[jax.Array, Axes("columns", "columns")]
    column_means: ByColumn
    level_std_error: jax.Array
    robust: Covariance | None = None
    past_median: jax.Array | None = None
    precision_spent: jax.Array | None = None
    weights_df: jax.Array | None = None
    choice: ByColumn | None = None
    tie: jax.Array | None = None
    recorded_median: jax.Array | None = None


@pytree
class FactorCodes:
    """Absorbed factors' codes, of shape (n, k); and their number of effects, with the intercept."""

    codes: ByRow
    identified: jax.Array


@pytree
class Fit(Stored):
    """A fitted linear model. It is a pytree, and under `vmap` every array gains a leading axis.

    The arrays are NumPy's when float64 NumPy data was fitted with JAX's x64 flag off. Standard
    errors assume noise that is independent of X, except under weights, `absorb` or censoring. See
    `robust_cov`. With a ridge they are NaN, as is `tau`: it biases the slopes by an unknown amount.

    Attributes:
        coef: The slopes, of shape `(p,)`. NaN if the data was unusable under `jit`.
        intercept: The median residual, or the tau-quantile for `scores.quantile(tau)`. Under
            censoring it is the median of the residuals' law, or NaN if that is hidden. Under
            `regress(symmetric=True)` it is the Hodges-Lehmann estimate.
        loss: `grr_loss` of the residuals under `score`.
        score: The score that was used, or learned.
        converged: Whether the solver reached its tolerance, with digits enough left for standard
            errors. `message` says what to do if not.
        n_iter: The number of steps, each one pass over the data.
        nobs: The number of rows used.
        history: The loss after each of the first 255 steps (all, for `solvers.paper`). Entries from
            `n_iter` on are 0.
        stage_one_steps: How many of the steps were on the surrogate loss.
        learned: Whether the score was learned from the data. False from `fit_adaptive` means that
            the score is Wilcoxon's, and `message` says why.
        weights: None, or the weights that the fit used, with 0 in rows masked or set aside.
        effects: None; or with `absorb`, each row's effect of each factor, of shape `(n, k)`. Each
            factor's have mean 0, and are 0 in the rows left out.
        penalty: The l1 penalty of `fit_sparse`, and otherwise None.
    """

    coef: ByColumn
    intercept: jax.Array
    loss: jax.Array
    score: Score
    converged: jax.Array
    n_iter: jax.Array
    nobs: jax.Array
    history: jax.Array = dataclasses.field(repr=False)
    stage_one_steps: jax.Array = dataclasses.field(repr=False)
    learned: jax.Array = dataclasses.field(repr=False)
    penalty: jax.Array | None = dataclasses.field(default=None, repr=False)
    weights: ByRow | None = dataclasses.field(default=None, repr=False)
    # None for a fit that selected its columns, or has a ridge.
    _uncertainty: Uncertainty | None = dataclasses.field(default=None, repr=False)
    # The rows that were used, if not all.
    _where: ByRow | None = dataclasses.field(default=None, repr=False)
    # Whether stage two left the neighbourhood of stage one's answer.
    _strayed: jax.Array | None = dataclasses.field(default=None, repr=False)
    _learning: Learning | None = dataclasses.field(default=None, repr=False)
    # Whether a learned score was asked for. `learned` says whether it was had.
    _adaptive: bool = dataclasses.field(default=False, repr=False, metadata=STATIC)
    # Those of X's columns, if it had any.
    _names: tuple[Hashable, ...] | None = dataclasses.field(
        default=None, repr=False, metadata=STATIC
    )
    effects: ByRow | None = dataclasses.field(default=None, repr=False)
    _absorbed: FactorCodes | None = dataclasses.field(default=None, repr=False)
    _ridge: jax.Array | None = dataclasses.field(default=None, repr=False)
    _censoring: Censoring | None = dataclasses.field(default=None, repr=False)

    @property
    def _recorded_level(self) -> jax.Array:
        """The quantile of y - X @ coef, with y as recorded. It is NaN only if the fit failed."""
        errors = self._uncertainty
        if errors is not None and errors.recorded_median is not None:
            return errors.recorded_median
        if errors is not None and errors.past_median is not None:
            return self.intercept - errors.past_median
        return self.intercept

    @property
    def _errors(self) -> Uncertainty:
        """`_uncertainty`, or an error for a fit that has none."""
        if self._uncertainty is None:
            raise ValueError(_SELECTED if self._ridge is None else _SHRUNK)
        return self._uncertainty

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        # Format 1 also held a table of scores for each fold. `score` is the one learned on all.
        state.pop("_folds", None)
        later = ("weights", "_strayed", "_learning", "effects", "_absorbed", "_censoring", "_ridge")
        return dict.fromkeys(later) | state

    @property
    def tau(self) -> jax.Array:
        """1 / c_H, which plays the part of the noise's standard deviation in least squares."""
        return self._errors.tau if self._ridge is None else self._ridge * np.nan

    @property
    @on_host
    def cov(self) -> jax.Array:
        """The slopes' covariance, of shape `(p, p)`: tau^2 (X'X)^-1 for centred X.

        Under weights or censoring it is the robust sandwich, and with `absorb` the clustered one.
        """
        if self._ridge is not None:
            return self.std_error[..., :, None] * self.std_error[..., None, :]
        if (robust := self._errors.robust) is not None:
            return robust[..., 1:, 1:]
        xp, tau = namespace(self.coef), self.tau[..., None, None]
        cov = tau * (tau * self._errors.inverse_gram)
        # A variance that is too small for the dtype must not pass for 0. An idle column's is 0.
        underflows = cov.diagonal(axis1=-2, axis2=-1)[..., None] < xp.finfo(cov.dtype).tiny
        underflows &= self._errors.inverse_gram.diagonal(axis1=-2, axis2=-1)[..., None] > 0
        return xp.where(underflows.any(axis=-2, keepdims=True) & (tau > 0), xp.nan, cov)

    @property
    @on_host
    def std_error(self) -> jax.Array:
        """The slopes' standard errors."""
        if self._ridge is not None:
            return namespace(self.coef).full_like(self.coef, np.nan)
        if self._errors.robust is not None:
            return self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5
        diagonal = self._errors.inverse_gram.diagonal(axis1=-2, axis2=-1)
        return self.tau[..., None] * diagonal**0.5

    @property
    @on_host
    def intercept_std_error(self) -> jax.Array:
        """The intercept's standard error."""
        if self._ridge is not None:
            return self.tau
        if (robust := self._errors.robust) is not None:
            return robust[..., 0, 0] ** 0.5
        means = self._errors.column_means
        products = means[..., :, None] * self._errors.inverse_gram * means[..., None, :]
        from_slopes = self.tau**2 * products.sum(axis=(-2, -1))
        return (self._errors.level_std_error**2 + from_slopes) ** 0.5

    @property
    @own_transfers
    def df_resid(self) -> jax.Array:
        """n - p - 1, less any absorbed effects: the degrees of freedom of classical intervals."""
        n_intercepts = 1 if self._absorbed is None else self._absorbed.identified
        return self.nobs - self.coef.shape[-1] - n_intercepts

    @property
    @own_transfers
    def message(self) -> str:
        """How the fit ended and what to do about it. It cannot be read under `jit`."""
        if not np.isfinite(self._recorded_level).all():
            return "The data was unusable. Repeat the call outside jit and vmap to see why."
        if not np.all(self.converged):
            spent = None if self._uncertainty is None else self._uncertainty.precision_spent
            if spent is not None and np.any(spent):
                return PRECISION_SPENT
            if np.any(self._strayed):
                return STRAYED
            return (
                "The fit did not converge. Use the default solver, with a larger max_steps if need "
                "be; if the score is not increasing, try scores.monotone(score)."
            )
        if self._errors_underflow:
            return f"The fit converged, but has no errors. {OUT_OF_RANGE}"
        if self._uncertainty and self.coef.dtype == np.float32 and np.all(self.tau == 0):
            return f"The fit converged. {_WITHIN_ROUNDING}"
        if self._adaptive and not np.all(self.learned):
            return f"The fit converged, but on Wilcoxon's score: {self._why_not_learned()}."
        return " ".join(["The fit converged.", *self._remarks])

    @property
    def _remarks(self) -> list[str]:
        if self._censoring is not None and np.isnan(self.intercept).any():
            return [HIDDEN_MEDIAN]
        return self._learning.remarks() if self._learning and np.all(self.learned) else []

    @property
    def _errors_underflow(self) -> bool:
        """Whether the sandwich found a variance under the dtype's range, and so gave NaN."""
        robust = None if self._uncertainty is None else self._uncertainty.robust
        return robust is not None and is_underflow(robust)

    def _why_not_learned(self) -> str:
        needed = MIN_ROWS + self.coef.shape[-1]
        if np.min(self.nobs) < needed:
            return f"there are too few rows to learn one, which takes {needed}"
        if self._absorbed is not None and np.any(
            self.nobs < ROWS_AN_EFFECT * self._absorbed.identified
        ):
            return f"learning one takes {ROWS_AN_EFFECT} rows for each absorbed effect"
        if self._learning and not np.all(self._learning.enough_rows):
            return f"the weights leave too few rows to learn one, which takes {needed} even ones"
        if np.any(self._strayed):
            return "the learned one led far from its slopes"
        return "the response is too heavily tied to learn one from"

    @on_host
    def conf_int(self, level: float = 0.95) -> jax.Array:
        """Student's t intervals for the slopes, of shape `(p, 2)`. `level` is static under jit.

        They have `df_resid` degrees of freedom. With `absorb` the errors are clustered on the first
        factor, and they have one fewer than its levels.
        """
        xp = namespace(self.coef)
        df = self.df_resid
        if self._absorbed is not None:  # One fewer than the first factor's levels, its clusters.
            df = self._absorbed.codes[..., 0].max(axis=-1)
        if self._ridge is None and self._errors.weights_df is not None:
            df = xp.minimum(xp.asarray(df, self.coef.dtype), self._errors.weights_df)
        t = t_quantile(level, xp.asarray(df, self.coef.dtype))
        margin = t[..., None] * self.std_error
        return xp.stack([self.coef - margin, self.coef + margin], axis=-1)

    @own_transfers
    def predict(self, X: ArrayLike) -> jax.Array:
        """intercept + X @ coef, for X of shape `(m, p)`, or `(m,)` where p is 1."""
        if self._absorbed is not None:
            raise ValueError(
                "This fit has absorbed effects, which X does not give. Its own rows' values are "
                "intercept + X @ coef + effects.sum(axis=1); for new rows, use regress."
            )
        return self._fitted(new_rows(X, self.coef.shape[-1], self._names))

    @on_host
    def _fitted(self, rows: AnyArray) -> jax.Array:
        """intercept + rows @ coef, for a fit that may have leading axes from `vmap`."""
        fitted = matmul(rows, self.coef[..., None])[..., 0]
        level = self.intercept[..., None] if self.coef.ndim > 1 else self.intercept
        return fitted + level.astype(fitted.dtype)


def is_underflow(cov: AnyArray) -> bool:
    """Whether the sandwich of a fit that succeeded is NaN, as it is for variances out of range."""
    return cov.dtype == np.float32 and cov.shape[-1] > 1 and bool(np.isnan(cov).all())


def new_rows(X: ArrayLike, p: int, known: tuple[Hashable, ...] | None) -> AnyArray:
    """X as a matrix, if it has a fit's p columns, and any `known` names of theirs."""
    if known and (names := header(X)) is not None and tuple(names) != known:
        raise ValueError(f"X must have the fit's columns, in this order: {list(known)}.")
    rows = real_array("X", X)
    rows = rows[:, None] if rows.ndim == 1 and p == 1 else rows
    if rows.ndim == 0 or rows.shape[-1] != p:
        raise ValueError(f"X must have the fit's {p} column(s), but has shape {rows.shape}.")
    return rows


def shortfall(fit: Fit) -> str | None:
    """The fit's message, outside `jit`, if it is not the fit that was asked for."""
    if is_traced(fit):
        return None
    as_asked = np.asarray(fit.converged) and (np.asarray(fit.learned) or not fit._adaptive)
    return None if as_asked and not fit._errors_underflow else fit.message


def announced(fit: Fit) -> Fit:
    """The fit, after a warning of any `shortfall`."""
    warn(shortfall(fit), FitWarning)
    return fit

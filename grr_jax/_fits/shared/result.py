"""The result of a linear fit."""

import dataclasses
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from grr_jax._fits.shared.learning import ROWS_AN_EFFECT, Learning
from grr_jax._support.checks import is_traced, real_array
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.pickling import Stored
from grr_jax._support.pytree import STATIC, pytree
from grr_jax._support.runtime import matmul, namespace, on_host
from grr_jax._support.student import t_quantile
from grr_jax._support.tables import header
from grr_jax.scores._blend import MIN_ROWS
from grr_jax.scores._score import Score
from grr_jax.solvers._neighbourhood import STRAYED

SELECTED = (
    "This model was selected by fit_sparse from the same data, so standard errors, intervals and "
    "tests that ignore the selection would be too small. Refit the chosen columns on fresh data."
)


class FitWarning(RuntimeWarning):
    """A fit's `message`."""


@pytree
class Uncertainty:
    """The independent parts of a fit's error: the slopes, and the level at the columns' means.

    Under weights or effects, `robust` takes their place: the covariance of the intercept and the
    slopes. Where the level is the Hodges-Lehmann estimate, it lies `past_median` by that much.
    `choice` is how far a resistant fit's slopes would move if it kept the rows that are in doubt.
    """

    tau: Any
    inverse_gram: Any
    column_means: Any
    level_std_error: Any
    robust: Any = None
    past_median: Any = None
    choice: Any = None


@pytree
class Absorbed:
    """The factors' codes, of shape (n, k); and how many effects they have, with the intercept."""

    codes: Any
    identified: Any


@pytree
class Fit(Stored):
    """A fitted linear model. It is a pytree, and under `vmap` every array gains a leading axis.

    The arrays are NumPy's when float64 NumPy data was fitted with JAX's x64 flag off. Standard
    errors assume noise that is independent of X, except under weights or `absorb`. See
    `robust_cov`.

    Attributes:
        coef: The slopes, of shape `(p,)`. NaN if the data was unusable under `jit`.
        intercept: The median residual, or the tau-quantile for `scores.quantile(tau)`.
        loss: `grr_loss` of the residuals under `score`.
        score: The score that was used, or learned.
        converged: Whether the solver reached its tolerance. `message` says what to do if not.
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

    coef: Any
    intercept: Any
    loss: Any
    score: Score
    converged: Any
    n_iter: Any
    nobs: Any
    history: Any = dataclasses.field(repr=False)
    stage_one_steps: Any = dataclasses.field(repr=False)
    learned: Any = dataclasses.field(repr=False)
    penalty: Any = dataclasses.field(default=None, repr=False)
    weights: Any = dataclasses.field(default=None, repr=False)
    _uncertainty: Uncertainty | None = dataclasses.field(default=None, repr=False)
    _where: Any = dataclasses.field(default=None, repr=False)
    _strayed: Any = dataclasses.field(default=None, repr=False)
    _learning: Learning | None = dataclasses.field(default=None, repr=False)
    _adaptive: bool = dataclasses.field(default=False, repr=False, metadata=STATIC)
    _names: tuple[Any, ...] | None = dataclasses.field(default=None, repr=False, metadata=STATIC)
    effects: Any = dataclasses.field(default=None, repr=False)
    _absorbed: Absorbed | None = dataclasses.field(default=None, repr=False)

    @property
    def _errors(self) -> Uncertainty:
        if self._uncertainty is None:
            raise ValueError(SELECTED)
        return self._uncertainty

    @classmethod
    def _upgrade(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        # Format 1 also held a table of scores for each fold. `score` is the one learned on all.
        state.pop("_folds", None)
        later = ("weights", "_strayed", "_learning", "effects", "_absorbed")
        return dict.fromkeys(later) | state

    @property
    def tau(self) -> Any:
        """1 / c_H, which plays the part of the noise's standard deviation in least squares."""
        return self._errors.tau

    @property
    @on_host
    def cov(self) -> Any:
        """The slopes' covariance, of shape `(p, p)`: tau^2 (X'X)^-1 for centred, unweighted X."""
        if (robust := self._errors.robust) is not None:
            return robust[..., 1:, 1:]
        return self.tau[..., None, None] ** 2 * self._errors.inverse_gram

    @property
    @on_host
    def std_error(self) -> Any:
        """The slopes' standard errors."""
        if self._errors.robust is not None:
            return self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5
        diagonal = self._errors.inverse_gram.diagonal(axis1=-2, axis2=-1)
        return self.tau[..., None] * diagonal**0.5

    @property
    @on_host
    def intercept_std_error(self) -> Any:
        """The intercept's standard error."""
        if (robust := self._errors.robust) is not None:
            return robust[..., 0, 0] ** 0.5
        means = self._errors.column_means
        from_slopes = (means[..., :, None] * self.cov * means[..., None, :]).sum(axis=(-2, -1))
        return (self._errors.level_std_error**2 + from_slopes) ** 0.5

    @property
    @own_transfers
    def df_resid(self) -> Any:
        """n - p - 1, less any absorbed effects: the degrees of freedom of classical intervals."""
        levels = 1 if self._absorbed is None else self._absorbed.identified
        return self.nobs - self.coef.shape[-1] - levels

    @property
    @own_transfers
    def message(self) -> str:
        """How the fit ended and what to do about it. It cannot be read under `jit`."""
        if not np.isfinite(self.intercept).all():
            return "The data was unusable. Repeat the call outside jit and vmap to see why."
        if not np.all(self.converged):
            if np.any(self._strayed):
                return STRAYED
            return (
                "The fit did not converge. Use the default solver, with a larger max_steps if need "
                "be; if the score is not increasing, try scores.monotone(score)."
            )
        if self._adaptive and not np.all(self.learned):
            return f"The fit converged, but on Wilcoxon's score: {self._why_not_learned()}."
        return " ".join(["The fit converged.", *self._remarks])

    @property
    def _remarks(self) -> list[str]:
        return self._learning.remarks() if self._learning and np.all(self.learned) else []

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
    def conf_int(self, level: float = 0.95) -> Any:
        """Student's t intervals for the slopes, of shape `(p, 2)`. `level` is static under jit."""
        xp = namespace(self.coef)
        df = self.df_resid if self._absorbed is None else self._absorbed.codes[..., 0].max(axis=-1)
        t = t_quantile(level, xp.asarray(df, self.coef.dtype))
        margin = t[..., None] * self.std_error
        return xp.stack([self.coef - margin, self.coef + margin], axis=-1)

    @own_transfers
    def predict(self, X: ArrayLike) -> Any:
        """intercept + X @ coef, for X of shape `(m, p)`, or `(m,)` where p is 1."""
        if self._absorbed is not None:
            raise ValueError(
                "This fit has absorbed effects, which X does not give. Its own rows' values are "
                "intercept + X @ coef + effects.sum(axis=1); for new rows, use regress."
            )
        return self._fitted(new_rows(X, self.coef.shape[-1], self._names))

    @on_host
    def _fitted(self, rows: Any) -> Any:
        fitted = matmul(rows, self.coef[..., None])[..., 0]
        level = self.intercept[..., None] if self.coef.ndim > 1 else self.intercept
        return fitted + level.astype(fitted.dtype)


def new_rows(X: ArrayLike, p: int, known: tuple[Any, ...] | None) -> Any:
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
    return None if as_asked else fit.message


def announced(fit: Fit) -> Fit:
    warn(shortfall(fit), FitWarning)
    return fit

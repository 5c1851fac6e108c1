"""`Fit`, the public result of a linear fit: the core's `Estimate`, with the rows that it used.

Its private fields are a stored format, and no other file reads them.
"""

import dataclasses
from collections.abc import Hashable
from dataclasses import replace

import jax
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.data import Data, take_data
from grr_jax._calls.diagnosis import FitWarning, message_of, shortfall
from grr_jax._calls.programs import on_host
from grr_jax._core.estimate import Estimate, FactorCodes, Uncertainty
from grr_jax._core.learning import Learning
from grr_jax._core.problem import Exact, Observation
from grr_jax._support.arrays import namespace
from grr_jax._support.checks import header, in_range, is_traced, real_array
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.pickling import State, Stored
from grr_jax._support.types import AnyArray, PyTree, Scalar, Unchecked, hidden, pytree
from grr_jax.scores._score import Score

_SELECTED = (
    "This model was selected by fit_sparse from the same data, so standard errors, intervals and "
    "tests that ignore the selection would be too small. Refit the chosen columns on fresh data."
)
_SHRUNK = (
    "A ridge biases the slopes toward 0 by an unknown amount, so no interval about them would "
    "cover. For inference, fit with ridge=0."
)
# The fields of an `Estimate` that a `Fit` has under private names, and under the same ones. That
# leaves `learned`, which it holds as two.
_HIDDEN = ("strayed", "learning", "absorbed", "uncertainty")
_SHOWN = [f.name for f in dataclasses.fields(Estimate) if f.name not in (*_HIDDEN, "learned")]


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

    coef: jax.Array
    intercept: jax.Array
    loss: jax.Array
    score: Score
    converged: jax.Array
    n_iter: jax.Array
    nobs: jax.Array
    history: jax.Array = dataclasses.field(repr=False)
    stage_one_steps: jax.Array = dataclasses.field(repr=False)
    learned: jax.Array = dataclasses.field(repr=False)
    penalty: jax.Array | None = hidden()
    weights: jax.Array | None = hidden()
    _uncertainty: Uncertainty | None = hidden()
    _where: jax.Array | None = hidden()  # The rows that were used, if not all.
    _strayed: jax.Array | None = hidden()
    _learning: Learning | None = hidden()
    _adaptive: bool = hidden(static=True, default=False)  # Whether a learned score was asked for.
    _names: tuple[Hashable, ...] | None = hidden(static=True)  # Those of X's columns, if any.
    effects: jax.Array | None = hidden()
    _absorbed: FactorCodes | None = hidden()
    _ridge: jax.Array | None = hidden()
    _observation: Observation = dataclasses.field(default_factory=Exact, repr=False)

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        # Format 1 also held a table of scores for each fold. `score` is the one learned on all.
        state.pop("_folds", None)
        state["_observation"] = state.pop("_censoring", None) or Exact()
        if state.get("_uncertainty") is not None:
            errors = dict(vars(state["_uncertainty"]))
            errors.pop("tie", None)
            errors["height_std_error"] = errors.pop("level_std_error")
            anchor, shift = errors.pop("recorded_median", None), errors.get("past_median")
            if anchor is None:
                anchor = state["intercept"] - (0 if shift is None else shift)
            state["_uncertainty"] = Uncertainty(**errors, anchor=anchor)
        return state

    def _error(self, name: str, axes: int) -> jax.Array:
        """One of the estimate's. With a ridge it is NaN, with so many axes as long as `coef`."""
        if self._ridge is None:
            return getattr(estimate_with_errors(self), name)
        shape = self._ridge.shape + self.coef.shape[-1:] * axes
        return namespace(self.coef).full(shape, np.nan, self.coef.dtype)

    @property
    @own_transfers
    def tau(self) -> jax.Array:
        """1 / c_H, which plays the part of the noise's standard deviation in least squares."""
        return self._error("tau", 0)

    @property
    @on_host
    def cov(self) -> jax.Array:
        """The slopes' covariance, of shape `(p, p)`: tau^2 (X'X)^-1 for centred X.

        Under weights or censoring it is the robust sandwich, and with `absorb` the clustered one.
        """
        return self._error("cov", 2)

    @property
    @on_host
    def std_error(self) -> jax.Array:
        """The slopes' standard errors."""
        return self._error("std_error", 1)

    @property
    @on_host
    def intercept_std_error(self) -> jax.Array:
        """The intercept's standard error."""
        return self._error("intercept_std_error", 0)

    @property
    @own_transfers
    def df_resid(self) -> jax.Array:
        """n - p - 1, less any absorbed effects: the degrees of freedom of classical intervals."""
        return estimate_of(self).df_resid

    @property
    @own_transfers
    def message(self) -> str:
        """How the fit ended and what to do about it. It cannot be read under `jit`."""
        return message_of(estimate_of(self))

    @on_host
    def conf_int(self, level: float = 0.95) -> jax.Array:
        """Student's t intervals for the slopes, of shape `(p, 2)`. `level` is static under jit.

        They have `df_resid` degrees of freedom. With `absorb` the errors are clustered on the first
        factor, and they have one fewer than its levels.
        """
        level = in_range("The confidence level", float(level), 0, 1)
        if self._ridge is not None:
            return namespace(self.coef).stack([self.std_error] * 2, axis=-1)
        return estimate_with_errors(self).conf_int(level)

    @own_transfers
    def predict(self, X: ArrayLike) -> jax.Array:
        """intercept + X @ coef, for X of shape `(m, p)`, or `(m,)` where p is 1."""
        if self._absorbed is not None:
            raise ValueError(
                "This fit has absorbed effects, which X does not give. Its own rows' values are "
                "intercept + X @ coef + effects.sum(axis=1); for new rows, use regress."
            )
        rows = new_rows(X, self.coef.shape[-1], self._names)
        return on_host(Estimate.line)(estimate_of(self), rows)


def as_fit(
    estimate: Estimate,
    data: Data,
    *,
    penalty: jax.Array | None = None,
    ridge: Scalar | None = None,
    shows_mask: bool = False,
) -> Fit:
    """An estimate of this data. With `shows_mask` it has `weights` even if none were given."""
    xp = namespace(estimate.coef, data.where, data.weights)
    where, weights = (None if a is None else xp.asarray(a) for a in (data.where, data.weights))
    if where is not None and (weights is not None or shows_mask):
        weights = xp.where(where, 1 if weights is None else weights, 0)
    return Fit(
        **{name: getattr(estimate, name) for name in _SHOWN},
        **{f"_{name}": getattr(estimate, name) for name in _HIDDEN},
        learned=xp.asarray(False) if estimate.learned is None else estimate.learned,
        penalty=penalty,
        weights=None if weights is None else weights.astype(data.dtype),
        _where=where,
        _adaptive=estimate.learned is not None,
        _names=data.names,
        _ridge=None if ridge is None else xp.asarray(ridge, data.dtype),
        _observation=data.observation,
    )


def estimate_of(fit: Fit) -> Estimate:
    """The inverse of `as_fit`."""
    return Estimate(
        **{name: getattr(fit, name) for name in _SHOWN},
        **{name: getattr(fit, f"_{name}") for name in _HIDDEN},
        learned=fit.learned if fit._adaptive else None,
    )


def estimate_with_errors(fit: Fit) -> Estimate:
    """The same; or an error, for a fit that has no valid standard errors."""
    if fit._uncertainty is None:
        raise ValueError(_SELECTED if fit._ridge is None else _SHRUNK)
    return estimate_of(fit)


def data_of(fit: Fit, X: Unchecked, y: ArrayLike | None, others: PyTree = ()) -> Data:
    """X and y under the fit's mask, weights, factors and flags."""
    if y is None or callable(X):
        raise TypeError("A Fit goes with the X and y that it was fitted on.")
    errors = estimate_with_errors(fit).errors
    data = take_data(X, y, others=(others, fit))
    rows = fit.nobs if fit._where is None else len(fit._where)
    if fit.coef.shape != data.X.shape[1:] or (not is_traced(rows) and int(rows) != len(data.y)):
        raise ValueError(
            f"The shapes disagree: X has {data.X.shape}, but the fit was made on {rows} rows and "
            f"has coefficients of shape {fit.coef.shape}."
        )
    # A weighted fit always has robust errors. The weights that any other shows are a resistant
    # fit's 0 and 1, which its mask already holds.
    weights = None if errors.robust is None else fit.weights
    masked = take_data(data.X, data.y, fit._where, weights, others=(others, fit))
    factors = None if fit._absorbed is None else fit._absorbed.codes
    return replace(masked, names=data.names, absorb=factors, observation=fit._observation)


def announced(fit: Fit, data: Data) -> Fit:
    """The fit as the caller gets it, after a warning of any `shortfall`."""
    warn(shortfall(estimate_of(fit)), FitWarning)
    return data.delivered(fit)


def new_rows(X: ArrayLike, p: int, known: tuple[Hashable, ...] | None) -> AnyArray:
    """X as a matrix, if it has a fit's p columns, and any `known` names of theirs."""
    if known and (names := header(X)) is not None and tuple(names) != known:
        raise ValueError(f"X must have the fit's columns, in this order: {list(known)}.")
    rows = real_array("X", X)
    rows = rows[:, None] if rows.ndim == 1 and p == 1 else rows
    if rows.ndim == 0 or rows.shape[-1] != p:
        raise ValueError(f"X must have the fit's {p} column(s), but has shape {rows.shape}.")
    return rows

"""`Estimate`: a linear fit as the core makes it, and what it can say of itself without the data.

That is its line, and its covariance: the classical tau^2 (X'X)^-1 of the paper's Theorem 2, for
centred X, unless it has a sandwich. The methods serve in a program and on the host, and under any
leading axes from `vmap`.
"""

from dataclasses import replace
from typing import Self

import jax
import numpy as np
from scipy.special import stdtrit

from grr_jax._core.learning import Learning
from grr_jax._support.arrays import matmul, namespace
from grr_jax._support.types import (
    AmongColumns,
    AnyArray,
    ByColumn,
    ByRow,
    Covariance,
    PyTree,
    pytree,
)
from grr_jax.scores._score import Score

_INVERSE_DF = np.append(np.linspace(1e-15, 1 / 500, 200)[:-1], 1 / np.arange(500, 0, -1))


def t_quantile(level: float, df: jax.Array) -> jax.Array:
    """The half-width of Student's central interval at a static `level`, in the dtype of `df`."""
    # JAX has no t quantile. It is smooth in 1 / df, so a table serves.
    table = stdtrit(1 / _INVERSE_DF, (1 + level) / 2).astype(df.dtype)
    return namespace(df).interp(1 / df, _INVERSE_DF.astype(df.dtype), table).astype(df.dtype)


@pytree
class Uncertainty:
    """What a fit's standard errors are made from.

    Attributes:
        tau: 1 / c_H.
        inverse_gram: (X'X)^-1 for centred X.
        column_means: The means of X.
        height_std_error: That of the line's height at those means. It is independent of the slopes.
        anchor: The quantile of y - X @ coef, for y as recorded. It is usually the intercept too.
        robust: None; or the sandwich of the intercept and the slopes, where the above do not hold.
        past_median: None; or how far a Hodges-Lehmann intercept lies above the median.
        choice: None; or how far a choice made from the data could have moved the slopes. As a
            vector v, it adds v v' to their robust covariance.
        precision_spent: Whether rounding has left too little of the noise for standard errors.
        weights_df: None; or under weights, the most degrees of freedom that they leave.
    """

    tau: jax.Array
    inverse_gram: AmongColumns
    column_means: ByColumn
    height_std_error: jax.Array
    anchor: jax.Array
    robust: Covariance | None = None
    past_median: jax.Array | None = None
    precision_spent: jax.Array | None = None
    weights_df: jax.Array | None = None
    choice: ByColumn | None = None


@pytree
class FactorCodes:
    """Absorbed factors' codes, of shape (n, k); and their number of effects, with the intercept."""

    codes: ByRow
    identified: jax.Array


@pytree
class Estimate:
    """The fields that `grr.Fit` shows are as it describes them.

    Attributes:
        strayed: Whether stage two left the neighbourhood of stage one's answer.
        learned: None if the score was given; or else whether one could be learned.
        learning: None, or what learning it found.
        absorbed: None, or the factors that have `effects`.
        uncertainty: None for a fit that has no standard errors.
    """

    coef: ByColumn
    intercept: jax.Array
    loss: jax.Array
    score: Score
    converged: jax.Array
    n_iter: jax.Array
    nobs: jax.Array
    history: jax.Array
    stage_one_steps: jax.Array
    strayed: jax.Array | None
    learned: jax.Array | None
    learning: Learning | None
    effects: ByRow | None
    absorbed: FactorCodes | None = None
    uncertainty: Uncertainty | None = None

    @property
    def errors(self) -> Uncertainty:
        """The `uncertainty` of a fit that is known to have one."""
        assert self.uncertainty is not None
        return self.uncertainty

    @property
    def tau(self) -> jax.Array:
        return self.errors.tau

    @property
    def anchor(self) -> jax.Array:
        """That of `Uncertainty`. It is NaN only if the data was unusable."""
        return self.intercept if self.uncertainty is None else self.uncertainty.anchor

    @property
    def df_resid(self) -> jax.Array:
        n_intercepts = 1 if self.absorbed is None else self.absorbed.identified
        return self.nobs - self.coef.shape[-1] - n_intercepts

    @property
    def cov(self) -> jax.Array:
        """The slopes'. A variance too small for the dtype is NaN, and does not pass for 0."""
        if self.errors.robust is not None:
            return self.errors.robust[..., 1:, 1:]
        xp, tau, inverse = namespace(self.coef), self.tau[..., None, None], self.errors.inverse_gram
        cov = tau * (tau * inverse)
        underflows = cov.diagonal(axis1=-2, axis2=-1) < xp.finfo(cov.dtype).tiny
        underflows &= inverse.diagonal(axis1=-2, axis2=-1) > 0  # An idle column's is 0.
        return xp.where(underflows.any(axis=-1)[..., None, None] & (tau > 0), xp.nan, cov)

    @property
    def std_error(self) -> jax.Array:
        if self.errors.robust is not None:
            return self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5
        return self.tau[..., None] * self.errors.inverse_gram.diagonal(axis1=-2, axis2=-1) ** 0.5

    @property
    def intercept_std_error(self) -> jax.Array:
        errors = self.errors
        if errors.robust is not None:
            return errors.robust[..., 0, 0] ** 0.5
        means = errors.column_means
        products = means[..., :, None] * errors.inverse_gram * means[..., None, :]
        return (errors.height_std_error**2 + self.tau**2 * products.sum(axis=(-2, -1))) ** 0.5

    def classical_cov(self) -> np.ndarray:
        """That of the intercept and the slopes on the host, even if the fit has a sandwich."""
        to_params = np.vstack([-self.errors.column_means, np.eye(len(self.coef))])
        with np.errstate(invalid="ignore"):
            cov = to_params @ (self.tau**2 * self.errors.inverse_gram) @ to_params.T
        cov[0, 0] += self.errors.height_std_error**2
        return cov

    def conf_int(self, level: float) -> jax.Array:
        """Student's intervals. With absorbed effects, the first factor gives the clusters."""
        xp = namespace(self.coef)
        count = self.df_resid if self.absorbed is None else self.absorbed.codes[..., 0].max(axis=-1)
        df = xp.asarray(count, self.coef.dtype)
        if self.errors.weights_df is not None:
            df = xp.minimum(df, self.errors.weights_df)
        margin = t_quantile(level, df)[..., None] * self.std_error
        return xp.stack([self.coef - margin, self.coef + margin], axis=-1)

    def line(self, X: AnyArray) -> jax.Array:
        """intercept + X @ coef."""
        fitted = matmul(X, self.coef[..., None])[..., 0]
        intercept = self.intercept[..., None] if self.coef.ndim > 1 else self.intercept
        return fitted + intercept.astype(fitted.dtype)

    def with_errors(self, **changes: PyTree) -> Self:
        """The same fit, with these fields of its `uncertainty` changed."""
        return replace(self, uncertainty=replace(self.errors, **changes))

    def counting_choice(self, move: jax.Array) -> Self:
        """The same fit, with a `choice` that could have moved its slopes by so much."""
        xp, robust = namespace(move), self.errors.robust
        if robust is not None:
            moves = xp.append(-self.errors.column_means @ move, move)
            robust = robust + xp.outer(moves, moves)
        return self.with_errors(choice=move, robust=robust)

"""Fitting a sparse linear model, with any number of columns."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._fits.shared.data import take_data
from grr_jax._fits.shared.diagnosis import vetted
from grr_jax._fits.shared.result import Fit, announced
from grr_jax._linear.design import centre, varies
from grr_jax._linear.problem import Observed
from grr_jax._loss import grr_loss, intercept
from grr_jax._support import control, randomness
from grr_jax._support.checks import in_range
from grr_jax._support.derivatives import without_derivative
from grr_jax._support.guest import own_transfers
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax._support.randomness import random_key
from grr_jax._support.runtime import program
from grr_jax._support.weights import times
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of
from grr_jax.solvers._loop import Log, choose, new_log
from grr_jax.solvers._penalised import WideProblem, solve_penalised

_NO_DERIVATIVE = (
    "fit_sparse selects columns, and a selection has no derivative. Select under "
    "jax.lax.stop_gradient, and differentiate grr.fit of the chosen columns."
)
_SIMULATIONS = 500
_GROWING, _PRUNING = 3, 2
_SCAD = 3.7  # Fan and Li's constant.
_EXCLUDED = 2.0  # No sub-gradient of a standardised column exceeds 1.


def tuning_free_penalty(key: jax.Array, problem: WideProblem, scoring: Scoring) -> jax.Array:
    """1.01 times the 0.9 quantile of the sub-gradient's largest entry at the true coefficients.

    There the ranks are a uniform permutation whatever the noise, so this can be simulated.
    """
    y = problem.response.values

    def largest(key: jax.Array) -> jax.Array:
        noise = randomness.uniform(key, y.shape).astype(y.dtype)
        return jnp.max(jnp.abs(problem.correlate(scoring(spoiled_by(noise, y)))))

    sizes = jax.lax.map(largest, randomness.keys(key, _SIMULATIONS), batch_size=20)
    return 1.01 * jnp.quantile(sizes, jnp.asarray(0.9, y.dtype))


@functools.partial(program, static=("debias",))
def _fit_sparse(data: Observed, key: jax.Array, score: Score, penalty: Any, *, debias: bool) -> Fit:
    data, score, penalty = without_derivative((data, score, penalty), _NO_DERIVATIVE)
    y, where, weights = data.y, data.where, data.unit_weights
    columns, response = centre(data.X, where), data.response()
    n = jnp.asarray(response.count, y.dtype)
    mean = jnp.sum(times(weights, columns.values), axis=0) / n
    variance = jnp.sum(times(weights, columns.values**2), axis=0) / n - mean**2
    usable = varies(variance, mean, columns.origin / columns.unit, float(jnp.finfo(y.dtype).eps))
    inputs = nan_unless(jnp.all(usable) & (n >= 2), response.scale)
    problem = WideProblem(columns.values, spoiled_by(jnp.sqrt(variance), inputs), response)
    surrogate, target = (scoring_of(s, response.count, y, weights) for s in (wilcoxon(), score))
    if penalty is None:
        penalty = tuning_free_penalty(key, problem, target)
    penalty = jnp.asarray(penalty, y.dtype)
    stages = 3 + _GROWING + _PRUNING if debias else 2

    # The stages: the surrogate; the target; growing, with the penalty lifted from all chosen
    # columns, to show any that their shrinkage hid; pruning, with it back on the small
    # coefficients (SCAD); and a refit.
    def run(state: tuple[jax.Array, Log], stage: jax.Array) -> tuple[Any, Any]:
        theta, log = state
        scoring = choose(stage == 0, surrogate, target)
        size = jnp.nan_to_num(jnp.abs(theta) / (penalty * problem.step(scoring, theta)))
        lifted = penalty * jnp.clip((_SCAD - size) / (_SCAD - 1), 0, 1)
        few = jnp.sum(theta != 0, dtype=n.dtype) * math.log(len(theta) + 1) < n / 2
        lifted = jnp.where((stage < 2 + _GROWING) & few & (theta != 0), 0, lifted)
        refit = jnp.where(theta == 0, _EXCLUDED, jnp.zeros_like(theta))
        penalties = jnp.where(stage < 2, penalty, jnp.where(stage < stages - 1, lifted, refit))
        theta, converged, log = solve_penalised(problem, scoring, penalties, theta, log)
        return (theta, log), (converged, log.steps)

    start = (jnp.zeros_like(mean), new_log(y.dtype))
    (theta, log), (converged, steps) = control.scan(run, start, jnp.arange(stages))
    inputs = spoiled_by(inputs, penalty, target.table[0])
    coef = spoiled_by(theta / problem.deviation / columns.unit, inputs)
    residuals = problem.residuals(theta)
    return Fit(
        coef=coef,
        intercept=response.origin
        + intercept(residuals, score, where=where, weights=weights)
        - columns.origin @ coef,
        loss=spoiled_by(grr_loss(residuals, score, where=where, weights=weights), inputs),
        score=score,
        converged=jnp.all(converged[1:]) & jnp.isfinite(inputs),
        n_iter=log.steps,
        nobs=jnp.asarray(response.count, jnp.int32),
        history=log.losses,
        stage_one_steps=steps[0],
        learned=jnp.bool(False),
        penalty=penalty,
        weights=data.weights_used,
    )


def selected(
    key: Any, X: Any, y: Any, score: Any, penalty: Any, debias: bool, where: Any, weights: Any
) -> Fit:
    """`fit_sparse`, with no warning."""
    key, score = random_key(key), as_score(score)
    if penalty is not None:
        if jnp.ndim(penalty) != 0:
            raise ValueError("penalty must be one number. Use jax.vmap for a path of them.")
        penalty = in_range("penalty", penalty, 0, float("inf"), with_low=True)
    data = take_data(X, y, where, weights, others=(key, score, penalty), wide=True)
    if data.X.shape[1] == 0:
        raise ValueError("X has no columns to select from.")
    result = data.run(_fit_sparse, key, score, penalty, debias=bool(debias))
    return vetted(data, result, score, full_rank=False)


@own_transfers
def fit_sparse(
    key: jax.Array,
    X: ArrayLike,
    y: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    penalty: ArrayLike | None = None,
    debias: bool = True,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Fit:
    """Selects columns by minimising grr_loss + penalty * sum(sd(X_j) * |coef_j|), and refits them.

    Args:
        key: A JAX random key, for simulating the default penalty.
        X: The predictors, of shape `(n, p)` with no constant column. p may far exceed n.
        y: The response, of shape `(n,)`.
        score: A score, or the name of one.
        penalty: The weight of the l1 term. The default needs no tuning, whatever the noise.
        debias: Whether to remove the shrinkage, by lifting the penalty from large coefficients
            (SCAD) and then refitting the chosen columns. False gives the l1 optimum itself.
        where: A boolean mask of the rows to use. The others may hold NaN.
        weights: Sampling weights, of any scale. The columns' deviations are weighted too.

    Returns:
        A `Fit` whose unchosen coefficients are exactly 0. It refuses to give standard errors.

    Example:
        >>> X = jax.random.normal(jax.random.key(0), (100, 200))
        >>> y = 5 * X[:, 7] + jax.random.cauchy(jax.random.key(1), (100,))
        >>> print(jnp.flatnonzero(grr.fit_sparse(jax.random.key(2), X, y).coef))
        [7]

    Reference:
        Wang, Peng, Bradic, Li and Wu (2020), *A tuning-free robust and efficient approach to
        high-dimensional regression*.
    """
    return announced(selected(key, X, y, score, penalty, debias, where, weights))

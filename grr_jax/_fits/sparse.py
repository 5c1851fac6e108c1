"""Fitting a sparse linear model, with any number of columns.

X and y go in, and out comes a `Fit` with few non-zero slopes. For the coefficients theta of the
standardised columns, each of a series of rounds minimises

    mean(a(R_i) r_i) + sum(lambda_j |theta_j|),

from where the last ended. The rounds differ in their scores and in lambda_j:

    0    pilot      Wilcoxon's scores, and lambda_j = lambda
    1    lasso      the target's scores, as in all that follow, and lambda_j = lambda
    2-4  growing    0 for the s chosen columns, to show any that their shrinkage hid; but as in
                    pruning if they are too many, that is if s log(p + 1) >= n / 2
    5-6  pruning    SCAD's weights, which put the penalty back on the small coefficients
    7    refit      0 for the chosen columns, and for the rest enough to keep them out

A cross-validated lambda is chosen for how the lasso predicts, so that fit ends after round 1.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._fits.cross_validation import FOLDS, cross_validated_penalty
from grr_jax._fits.shared.data import take_data
from grr_jax._fits.shared.diagnosis import vetted
from grr_jax._fits.shared.result import Fit, announced
from grr_jax._linear.design import centre, varies
from grr_jax._linear.problem import Observed
from grr_jax._loss import grr_loss, intercept
from grr_jax._support import control, randomness
from grr_jax._support.checks import in_range, is_traced
from grr_jax._support.derivatives import without_derivative
from grr_jax._support.guest import own_transfers
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax._support.randomness import random_key
from grr_jax._support.runtime import program
from grr_jax._support.types import Unchecked
from grr_jax._support.weights import times
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of
from grr_jax.solvers._loop import Minimised, choose, new_log
from grr_jax.solvers._penalised import WideProblem, solve_penalised

_NO_DERIVATIVE = (
    "fit_sparse selects columns, and a selection has no derivative. Select under "
    "jax.lax.stop_gradient, and differentiate grr.fit of the chosen columns."
)
# The default penalty is a margin times a quantile of this many simulations (Wang and others, 2020).
_MARGIN = 1.01
_QUANTILE = 0.9
_SIMULATIONS = 500
_SIMULATIONS_AT_ONCE = 20

# The number of the first round of each kind.
_PILOT = 0
_LASSO = 1
_GROWING = 2
_PRUNING = 5
_REFIT = 7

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

    keys = randomness.keys(key, _SIMULATIONS)
    sizes = jax.lax.map(largest, keys, batch_size=_SIMULATIONS_AT_ONCE)
    return _MARGIN * jnp.quantile(sizes, jnp.asarray(_QUANTILE, y.dtype))


def _penalties(
    problem: WideProblem, scoring: Scoring, penalty: jax.Array, theta: jax.Array, number: jax.Array
) -> jax.Array:
    """Each column's lambda_j in the round of this number, which begins from theta."""
    chosen = theta != 0
    # The l1 penalty shrinks a coefficient by about lambda tau. SCAD's weight is whole up to that
    # size, and falls to 0 at 3.7 times it.
    size = jnp.nan_to_num(jnp.abs(theta) / (penalty * problem.tau(scoring, theta)))
    pruning = penalty * jnp.clip((_SCAD - size) / (_SCAD - 1), 0, 1)
    # s columns are too many to fit with no penalty unless s log p is well under n.
    n = problem.count
    few = jnp.sum(chosen, dtype=n.dtype) * math.log(len(theta) + 1) < n / 2
    growing = jnp.where(few & chosen, 0, pruning)
    refit = jnp.where(chosen, jnp.zeros_like(theta), _EXCLUDED)

    penalties = jnp.where(number < _GROWING, penalty, growing)
    penalties = jnp.where(number < _PRUNING, penalties, pruning)
    return jnp.where(number < _REFIT, penalties, refit)


@functools.partial(program, static=("debias", "by_folds"))
def _fit_sparse(
    data: Observed,
    key: jax.Array,
    score: Score,
    penalty: jax.Array | None,
    *,
    debias: bool,
    by_folds: bool,
) -> Fit:
    """The compiled part of `fit_sparse`. Without `debias` it stops after the lasso's round."""
    data, score, penalty = without_derivative((data, score, penalty), _NO_DERIVATIVE)
    y, where, weights = data.y, data.where, data.unit_weights
    columns = centre(data.X, where)
    response = data.response()
    n = jnp.asarray(response.count, y.dtype)
    mean = jnp.sum(times(weights, columns.values), axis=0) / n
    variance = jnp.sum(times(weights, columns.values**2), axis=0) / n - mean**2
    usable = varies(variance, mean, columns.origin / columns.unit, float(jnp.finfo(y.dtype).eps))
    nan_if_invalid = nan_unless(jnp.all(usable) & (n >= 2), response.scale)
    problem = WideProblem(columns.values, spoiled_by(jnp.sqrt(variance), nan_if_invalid), response)

    surrogate = scoring_of(wilcoxon(), response.count, y, weights)
    target = scoring_of(score, response.count, y, weights)
    if penalty is None:
        penalty = tuning_free_penalty(key, problem, target)
    penalty = jnp.asarray(penalty, y.dtype)
    if by_folds:  # The tuning-free penalty keeps out nearly all noise, so the best is no larger.
        for_folds = jax.random.fold_in(key, _SIMULATIONS)
        penalty = cross_validated_penalty(for_folds, problem, score, target, penalty)
        penalty = nan_unless(response.count >= FOLDS, penalty)

    # The rounds are turns of one loop, so that the solver is compiled once.
    def one_round(last: Minimised, number: jax.Array) -> tuple[Minimised, Minimised]:
        scoring = choose(number == _PILOT, surrogate, target)
        penalties = _penalties(problem, scoring, penalty, last.x, number)
        end = solve_penalised(problem, scoring, penalties, last.x, last.log)
        return end, end

    start = Minimised(jnp.zeros_like(mean), jnp.bool(False), new_log(y.dtype))
    last_round = _REFIT if debias else _LASSO
    end, rounds = control.scan(one_round, start, jnp.arange(last_round + 1))

    nan_if_invalid = spoiled_by(nan_if_invalid, penalty, target.table[0])
    coef = spoiled_by(end.x / problem.deviation / columns.unit, nan_if_invalid)
    residuals = problem.residuals(end.x)
    level = intercept(residuals, score, where=where, weights=weights)
    return Fit(
        coef=coef,
        intercept=response.origin + level - columns.origin @ coef,
        loss=spoiled_by(grr_loss(residuals, score, where=where, weights=weights), nan_if_invalid),
        score=score,
        converged=jnp.all(rounds.converged[_LASSO:]) & jnp.isfinite(nan_if_invalid),
        n_iter=end.log.steps,
        nobs=jnp.asarray(response.count, jnp.int32),
        history=end.log.losses,
        stage_one_steps=rounds.log.steps[_PILOT],
        learned=jnp.bool(False),
        penalty=penalty,
        weights=data.weights_used,
    )


def fitted_sparse(
    key: jax.Array,
    X: Unchecked,
    y: Unchecked,
    score: Score | str,
    penalty: ArrayLike | str | None,
    debias: bool,
    where: ArrayLike | None,
    weights: ArrayLike | None,
) -> Fit:
    """`fit_sparse`, which leaves it to the caller to warn if the fit did not converge."""
    key = random_key(key)
    score = as_score(score)
    by_folds = isinstance(penalty, str) and penalty == "cv"
    if isinstance(penalty, str):
        if penalty not in ("auto", "cv"):
            raise ValueError(f"penalty must be None, 'auto', 'cv' or a number, but is {penalty!r}.")
        penalty = None
    if penalty is not None:
        if jnp.ndim(penalty) != 0:
            raise ValueError("penalty must be one number. Use jax.vmap for a path of them.")
        penalty = in_range("penalty", penalty, 0, float("inf"), with_low=True)
    data = take_data(X, y, where, weights, others=(key, score, penalty), wide=True)
    if data.X.shape[1] == 0:
        raise ValueError("X has no columns to select from.")
    if by_folds and not is_traced(data.where) and data.n_used < FOLDS:
        raise ValueError(f"penalty='cv' needs a row for each of {FOLDS} folds, not {data.n_used}.")
    debias = bool(debias) and not by_folds
    result = data.run(_fit_sparse, key, score, penalty, debias=debias, by_folds=by_folds)
    return vetted(data, result, score, full_rank=False)


@own_transfers
def fit_sparse(
    key: jax.Array,
    X: ArrayLike,
    y: ArrayLike,
    score: Score | str = "wilcoxon",
    *,
    penalty: ArrayLike | str | None = None,
    debias: bool = True,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Fit:
    """Selects columns by minimising grr_loss + penalty * sum(sd(X_j) * |coef_j|), and refits them.

    Args:
        key: A JAX random key, for simulating the default penalty and dealing the folds.
        X: The predictors, of shape `(n, p)` with no constant column. p may far exceed n.
        y: The response, of shape `(n,)`.
        score: A score, or the name of one.
        penalty: The weight of the l1 term. The default, also named `"auto"`, serves selection: it
            lets in few false columns whatever the noise, but misses true ones if they are many.
            `"cv"` serves prediction: five folds choose it, and it lets in many small slopes.
        debias: Whether to remove the shrinkage, by lifting the penalty from large coefficients
            (SCAD) and then refitting the chosen columns. False gives the l1 optimum itself, and so
            does `"cv"` always, since that is the fit which its folds judge.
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
    return announced(fitted_sparse(key, X, y, score, penalty, debias, where, weights))

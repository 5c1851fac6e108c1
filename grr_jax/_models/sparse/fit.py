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

import math

import jax
import jax.numpy as jnp

from grr_jax._core.conclusion import conclude
from grr_jax._core.design import varies
from grr_jax._core.effects import Labels
from grr_jax._core.estimate import Estimate
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Observed
from grr_jax._models.sparse.cross_validation import FOLDS, cross_validated_penalty, equal_rows
from grr_jax._models.sparse.working_set import ScaledColumns, WideProblem, solve_penalised
from grr_jax._support import control, randomness
from grr_jax._support.arrays import nan_unless, spoiled_by, times
from grr_jax._support.control import choose
from grr_jax._support.derivatives import without_derivative
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._score import Score
from grr_jax.solvers._loop import Minimised, new_log
from grr_jax.solvers._solver import Outcome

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


def tuning_free_penalty(
    key: jax.Array, problem: WideProblem, scoring: Scoring, leaders: jax.Array
) -> jax.Array:
    """1.01 times the 0.9 quantile of the sub-gradient's largest entry at the true coefficients.

    There the ranks are a uniform permutation whatever the noise, so this can be simulated. At
    worst the rows of a group share their noise, so each takes that of its leader.
    """
    y = problem.response.values

    def largest(key: jax.Array) -> jax.Array:
        noise = randomness.uniform(key, y.shape).astype(y.dtype)[leaders]
        return jnp.max(jnp.abs(problem.design.correlate(scoring(spoiled_by(noise, y)))))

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
    n = problem.design.count
    few = jnp.sum(chosen, dtype=n.dtype) * math.log(len(theta) + 1) < n / 2
    growing = jnp.where(few & chosen, 0, pruning)
    refit = jnp.where(chosen, jnp.zeros_like(theta), _EXCLUDED)

    penalties = jnp.where(number < _GROWING, penalty, growing)
    penalties = jnp.where(number < _PRUNING, penalties, pruning)
    return jnp.where(number < _REFIT, penalties, refit)


def _wide_problem(data: Observed) -> WideProblem:
    """Its deviations are NaN if a column is constant."""
    rows = data.predictors()
    columns, shares = rows.columns, rows.row_weights / rows.count
    mean = shares @ columns.values
    variance = jnp.sum(times(shares, columns.values**2), axis=0) - mean**2
    eps = float(jnp.finfo(rows.dtype).eps)
    usable = jnp.all(varies(variance, mean, columns.origin / columns.unit, eps)) & (rows.count >= 2)
    deviation = nan_unless(usable, jnp.sqrt(variance))
    return WideProblem(ScaledColumns(**vars(rows), mean=mean, deviation=deviation), data.response())


def sparse_fit(
    data: Observed,
    key: jax.Array,
    score: Score,
    penalty: jax.Array | None,
    groups: Labels | None,
    *,
    debias: bool,
    by_folds: bool,
) -> tuple[Estimate, jax.Array]:
    """The fit, and its penalty. Without `debias` it stops after the lasso's round."""
    data, score, penalty = without_derivative((data, score, penalty), _NO_DERIVATIVE)
    problem, y = _wide_problem(data), data.y
    surrogate, target = problem.scoring(wilcoxon()), problem.scoring(score)
    # A row's leader is the first row in use of its group.
    rows, used = jnp.arange(len(y), dtype=jnp.int32), problem.design.used
    codes = groups.codes if groups else equal_rows(problem.design) if by_folds else rows
    leaders = jnp.where(
        used, jax.ops.segment_min(jnp.where(used, rows, len(y)), codes, len(y))[codes], rows
    )
    if penalty is None:
        penalty = tuning_free_penalty(key, problem, target, leaders)
    # Under jit, a missing label has made the codes -1.
    penalty = nan_unless(jnp.all(codes >= 0), jnp.asarray(penalty, y.dtype))
    if by_folds:  # The tuning-free penalty keeps out nearly all noise, so the best is no larger.
        for_folds = jax.random.fold_in(key, _SIMULATIONS)
        penalty = cross_validated_penalty(for_folds, problem, score, target, penalty, leaders)
        penalty = nan_unless(jnp.sum(used & (leaders == rows)) >= FOLDS, penalty)

    # The rounds are turns of one loop, so that the solver is compiled once.
    def one_round(last: Minimised, number: jax.Array) -> tuple[Minimised, Minimised]:
        scoring = choose(number == _PILOT, surrogate, target)
        penalties = _penalties(problem, scoring, penalty, last.x, number)
        end = solve_penalised(problem, scoring, penalties, last.x, last.log)
        return end, end

    start = Minimised(jnp.zeros_like(problem.design.deviation), jnp.bool(False), new_log(y.dtype))
    last_round = _REFIT if debias else _LASSO
    end, rounds = control.scan(one_round, start, jnp.arange(last_round + 1))

    theta = spoiled_by(end.x, penalty, jnp.sum(problem.design.deviation))
    converged, pilot_steps = jnp.all(rounds.converged[_LASSO:]), rounds.log.steps[_PILOT]
    outcome = Outcome(theta, converged, end.log, pilot_steps, strayed=jnp.bool(False))
    return conclude(problem, score, outcome), penalty

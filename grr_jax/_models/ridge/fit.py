"""A linear fit with a ridge.

X, y, a score and lambda go in. Out come the slopes that minimise

    mean of a(R_i) (y_i - x_i'coef) + lambda / 2 |coef|^2,

in X's own units, and with the intercept left free. The stages are those of any fit: Wilcoxon's loss
first, if the target's is not convex or is to be learned.
"""

import dataclasses

import jax
import jax.numpy as jnp

from grr_jax._core.conclusion import conclude
from grr_jax._core.curvature import ROUNDINGS
from grr_jax._core.derivative import differentiable, fixed
from grr_jax._core.estimate import Estimate
from grr_jax._core.learning import LearnedScore, learn_score
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Observed, linear_problem
from grr_jax._models.ridge.admm import RidgeState, ridge_start, solve_ridged
from grr_jax._models.ridge.derivative import ridge_tangents
from grr_jax._models.ridge.problem import RidgeProblem, ridge_problem
from grr_jax._support import control
from grr_jax._support.arrays import in_floats, nan_unless, spoiled_by
from grr_jax._support.control import choose
from grr_jax.ranking._ranks import sort, spread
from grr_jax.scores._blend import MIN_ROWS
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.solvers._default import Default
from grr_jax.solvers._neighbourhood import neighbourhood
from grr_jax.solvers._solver import Outcome
from grr_jax.solvers._stage import step_and_spread

_TRUE_TO = 1e-3  # Times y's spread.


def _has_strayed(
    problem: RidgeProblem, scoring: Scoring, pilot: RidgeState, end: RidgeState
) -> jax.Array:
    """Whether the fitted values left the neighbourhood of the pilot's."""
    design = problem.design
    iqr = spread(sort(problem.response.values - pilot.fitted), scoring.count)
    distance = jnp.sqrt(design.average((end.fitted - pilot.fitted) ** 2))[None]
    p = jnp.minimum(design.p, design.count)
    return neighbourhood(jnp.zeros_like(distance), scoring, iqr, p).excludes(distance)


def _outcome(
    problem: RidgeProblem, pilot: RidgeState, end: RidgeState, strayed: jax.Array
) -> Outcome:
    gamma = spoiled_by(end.gamma, jnp.sum(problem.design.mean), problem.ridge)
    gamma = nan_unless(problem.design.count >= 2, gamma)
    # The slopes, in the user's own columns, must give the fitted values that the solver judged.
    design, columns = problem.design, problem.design.columns
    gaps = columns.values @ (design.to_coef(gamma) * columns.unit) - end.fitted
    gap = jnp.sqrt(design.average((gaps - design.average(gaps)) ** 2))
    is_true = gap <= _TRUE_TO * problem.response.scale + ROUNDINGS * problem.rounding(end.fitted)
    return Outcome(gamma, end.converged & is_true, end.log, pilot.log.steps, strayed)


def _with_given_score(
    problem: RidgeProblem, score: Score, solver: Default, init: jax.Array | None
) -> tuple[Estimate, RidgeState]:
    """The stages are turns of one loop, so that the solver is compiled once."""
    target = problem.scoring(score)
    first = choose(target.increases, target, problem.scoring(wilcoxon()))

    def take_turn(state: RidgeState, is_second: jax.Array) -> tuple[RidgeState, RidgeState]:
        scoring = choose(is_second, target, first)
        end = solve_ridged(problem, scoring, solver, state, is_second | ~target.increases)
        return end, end

    end, both = control.scan(take_turn, ridge_start(problem, first, init), jnp.array([False, True]))
    pilot = jax.tree.map(lambda leaf: leaf[0], both)
    strayed = _has_strayed(problem, target, pilot, end)
    end = end._replace(converged=end.converged & ~strayed)
    return conclude(problem, score, _outcome(problem, pilot, end, strayed)), end


def _learned_along(data: Observed, fitted: jax.Array, monotone: bool) -> LearnedScore:
    """The score of a fit whose one column is the pilot's fitted values.

    X itself cannot be whitened, so the noise is tested for dependence on those values alone. One
    Newton step first undoes their shrinkage, which would pass for such a dependence.
    """
    problem = linear_problem(Observed(fitted[:, None], data.y, data.where, data.weights))
    scoring = problem.scoring(wilcoxon())
    theta = problem.design.to_theta(jnp.ones(1, fitted.dtype))
    tau, _ = step_and_spread(problem.residuals(theta), scoring, problem.response.resolution(theta))
    return learn_score(problem, theta - tau * problem.evaluate(scoring, theta).gradient, monotone)


def _with_learned_score(
    data: Observed, problem: RidgeProblem, solver: Default, monotone: bool
) -> tuple[Estimate, RidgeState]:
    """If nothing can be learned, or the learned score leads nowhere, the answer is the pilot."""
    surrogate = problem.scoring(wilcoxon())
    pilot = solve_ridged(problem, surrogate, solver, ridge_start(problem, surrogate, None), True)
    found = _learned_along(data, pilot.fitted, monotone)
    wanted = found.learned & (problem.design.count >= MIN_ROWS + problem.design.p)
    end = solve_ridged(problem, found.scoring, solver, pilot, wanted)
    strayed = wanted & (_has_strayed(problem, found.scoring, pilot, end) | ~end.converged)
    learned = wanted & ~strayed
    end, scoring = choose(learned, (end, found.scoring), (pilot, surrogate))
    learning = dataclasses.replace(
        found.findings, noise=jnp.zeros_like(problem.design.columns.origin)
    )
    score = Values(scoring.table, "Learned", scoring.count)
    return conclude(problem, score, _outcome(problem, pilot, end, strayed), learning, learned), end


def ridge_fit(
    data: Observed,
    ridge: jax.Array,
    score: Score | None,
    solver: Default,
    init: jax.Array | None,
    *,
    monotone: bool,
) -> Estimate:
    """Solves, and attaches the derivative. A `score` of None is learned."""
    ridge, init = jnp.asarray(ridge, data.y.dtype), in_floats(init, data.y.dtype)
    constants, fixed_ridge, init = jax.lax.stop_gradient((data, ridge, init))
    problem = ridge_problem(constants, fixed_ridge)
    if score is None:
        fit, end = _with_learned_score(constants, problem, solver, monotone)
    else:
        fit, end = _with_given_score(problem, fixed(score), solver, init)
    return differentiable(fit, (problem, end), (data, ridge), ridge_tangents)

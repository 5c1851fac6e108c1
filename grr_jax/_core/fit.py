"""The linear fit: whiten, run the two stages, conclude, and attach the derivative.

X, y and a score go in. Out come the slopes that minimise the mean of a(R_i) (y_i - x_i'coef), and
their errors.
"""

import functools

import jax
import jax.numpy as jnp

from grr_jax._core.conclusion import conclude
from grr_jax._core.derivative import differentiable, fixed
from grr_jax._core.estimate import Estimate
from grr_jax._core.learning import learn_score
from grr_jax._core.problem import Observed, linear_problem
from grr_jax._support.arrays import in_floats
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.solvers._solver import Solver, surrogate


def linear_fit(data: Observed, score: Score, solver: Solver, init: jax.Array | None) -> Estimate:
    """The fit under a given score, from the slopes `init` if there are any."""
    score, init = fixed(score), in_floats(jax.lax.stop_gradient(init), data.y.dtype)
    problem = linear_problem(jax.lax.stop_gradient(data))
    outcome = solver._solve(problem, problem.scoring(score), init)
    return differentiable(conclude(problem, score, outcome), problem, data)


def adaptive_fit(data: Observed, solver: Solver, *, monotone: bool) -> Estimate:
    """The fit under a learned score.

    It has one step more. Between the two stages, `learn_score` estimates the optimal score
    phi = -J' of the paper's Proposition 3 from stage one's residuals, and stage two descends that.
    """
    problem = linear_problem(jax.lax.stop_gradient(data))
    learn = functools.partial(learn_score, monotone=monotone)
    outcome, found = solver._solve_from_pilot(problem, learn)
    fell_back = outcome.strayed & outcome.converged  # To Wilcoxon's score.
    learned = found.learned & ~fell_back
    table = jnp.where(learned, found.scoring.table, surrogate(problem).table)
    score = Values(table, "Learned", found.scoring.count)
    fit = conclude(problem, score, outcome, found.findings.unless_unused(learned), learned)
    return differentiable(fit, problem, data)

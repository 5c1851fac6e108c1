"""A fit's robust errors, with the noise of learning its score."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._fits.result import Fit
from grr_jax._linear.problem import Problem
from grr_jax._linear.sandwich import Sandwich, Solved, sandwich
from grr_jax.ranking._order_statistics import effective_size
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring


class Estimate(NamedTuple):
    """What a fit's errors need of it, in one form for every kind of fit.

    `inflation` and `noise` are those of `Learning`, and 1 and 0 for a fixed score.
    """

    coef: Any
    intercept: Any
    score: Score
    tau: Any
    level_std_error: Any
    learned: Any
    inflation: Any
    noise: Any


def estimate_of(fit: Fit) -> Estimate:
    errors, learning, dtype = fit._errors, fit._learning, fit.coef.dtype
    neutral = np.ones((), dtype), np.zeros(fit.coef.shape, dtype)
    extra = neutral if learning is None else (learning.inflation, learning.noise)
    return Estimate(
        fit.coef, fit.intercept, fit.score, errors.tau, errors.level_std_error, fit.learned, *extra
    )


def robust_errors(
    problem: Problem,
    scoring: Scoring,
    fit: Estimate,
    residuals: jax.Array,
    groups: Any = None,
    lags: Any = None,
) -> Sandwich:
    """`residuals` are from the intercept, and `snapped`."""
    dtype = residuals.dtype
    level, tau, error, inflation, noise = (
        jnp.asarray(value, dtype)
        for value in (fit.score._level, fit.tau, fit.level_std_error, fit.inflation, fit.noise)
    )
    n = effective_size(problem.design.weights, problem.design.count)
    solved = Solved(residuals, tau, level, error * jnp.sqrt(n / (level * (1 - level))), inflation)
    found = sandwich(problem, scoring, solved, groups, lags)
    noise = jnp.append(-problem.design.column_means @ noise, noise)
    return found._replace(cov=found.cov + jnp.outer(noise, noise))

"""A fit's robust errors, with the noise of learning its score."""

from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._fits.result import Fit
from grr_jax._linear.problem import Problem
from grr_jax._linear.sandwich import Sandwich, Solved, sandwich
from grr_jax.ranking._order_statistics import effective_size
from grr_jax.scores._scoring import Scoring


def robust_errors(
    problem: Problem,
    scoring: Scoring,
    fit: Fit,
    residuals: jax.Array,
    groups: Any = None,
    lags: Any = None,
) -> Sandwich:
    """`residuals` are from the intercept, and `snapped`."""
    dtype, learning = residuals.dtype, fit._learning
    level, tau = jnp.asarray(fit.score._level, dtype), fit.tau.astype(dtype)
    n = effective_size(problem.design.weights, problem.design.count)
    sparsity = fit._errors.level_std_error.astype(dtype) * jnp.sqrt(n / (level * (1 - level)))
    inflation = 1 if learning is None else learning.inflation.astype(dtype)
    solved = Solved(residuals, tau, level, sparsity, inflation)
    found = sandwich(problem, scoring, solved, groups, lags)
    if learning is None:
        return found
    noise = learning.noise.astype(dtype)
    noise = jnp.append(-problem.design.column_means @ noise, noise)
    return found._replace(cov=found.cov + jnp.outer(noise, noise))

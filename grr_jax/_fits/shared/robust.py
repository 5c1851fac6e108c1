"""A fit's robust errors, with the noise of learning its score."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._fits.shared.result import Fit
from grr_jax._linear.problem import Problem
from grr_jax._linear.sandwich import Sandwich, Solved, sandwich
from grr_jax._linear.sensitivity import mid_ranks
from grr_jax._support.checks import is_traced
from grr_jax._support.weights import times
from grr_jax.ranking._order_statistics import effective_size
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._loop import choose

_FAR_WIDER = 1.5  # The slopes' true spread is seldom over 1.1 times Wilcoxon's.


class Estimate(NamedTuple):
    """What a fit's errors need of it, in one form for every kind of fit.

    `inflation` and `noise` are those of `Learning`, and 1 and 0 for a fixed score. The latter
    includes a resistant fit's `choice`. `intercept` is a quantile of the residuals, which
    the fit's own may lie `past_median`. `adapted` is None unless a score was to be learned.
    """

    coef: Any
    intercept: Any
    score: Score
    tau: Any
    level_std_error: Any
    learned: Any
    inflation: Any
    noise: Any
    past_median: Any
    effects: Any
    adapted: Any


def estimate_of(fit: Fit) -> Estimate:
    errors, learning, dtype = fit._errors, fit._learning, fit.coef.dtype
    neutral = np.ones((), dtype), np.zeros(fit.coef.shape, dtype)
    inflation, noise = neutral if learning is None else (learning.inflation, learning.noise)
    if errors.choice is not None:
        xp = jnp if is_traced(fit) else np
        noise = xp.where(xp.asarray(errors.choice) < 0, -1, 1).astype(dtype) * xp.hypot(
            noise, errors.choice
        )
    past = errors.past_median
    quantile = fit.intercept if past is None else fit.intercept - past
    scales = errors.tau, errors.level_std_error
    learned = fit.learned, inflation, noise
    adapted = None if learning is None else fit.learned
    return Estimate(fit.coef, quantile, fit.score, *scales, *learned, past, fit.effects, adapted)


def signed_rank_level(fit: Estimate, residuals: jax.Array, scoring: Scoring) -> Any:
    """Each row's pull on a Hodges-Lehmann intercept, or None if the fit has none."""
    if fit.past_median is None:
        return None
    n, centred = scoring.count.astype(residuals.dtype), residuals - fit.past_median
    signed = jnp.nan_to_num(jnp.sign(centred) * mid_ranks(jnp.abs(centred), scoring) / n)
    tau = fit.level_std_error * jnp.sqrt(effective_size(scoring.weights, n))
    return times(scoring.weights, signed) * 3**0.5 * tau


def solved_of(problem: Problem, fit: Estimate, residuals: jax.Array) -> Solved:
    """`residuals` are from the intercept, and `snapped`."""
    level, tau, error, inflation = (
        jnp.asarray(value, residuals.dtype)
        for value in (fit.score._level, fit.tau, fit.level_std_error, fit.inflation)
    )
    n = effective_size(problem.design.weights, problem.design.count)
    return Solved(residuals, tau, level, error * jnp.sqrt(n / (level * (1 - level))), inflation)


def _learned_sandwich(problem: Problem, scoring: Scoring, solved: Solved, *rows: Any) -> Sandwich:
    """Its own; or Wilcoxon's times `_FAR_WIDER`, where its own is wider still for some slope.

    A learned score may fall as well as rise, so in some direction a sample can show its loss no
    curvature. The slopes then stay near Wilcoxon's, from which they started, and err likewise.
    """

    def under(choice: tuple[Any, jax.Array]) -> Sandwich:
        own = solved._replace(inflation=choice[1])
        return sandwich(problem, dataclasses.replace(scoring, cells=choice[0]), own, *rows)

    plain = problem.scoring(wilcoxon()).cells, jnp.ones_like(solved.inflation)
    pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), (scoring.cells, solved.inflation), plain)
    both = jax.lax.map(under, pair)
    own, bound = both.cov[0], _FAR_WIDER**2 * both.cov[1]
    too_wide = jnp.any(jnp.diag(own)[1:] > jnp.diag(bound)[1:])
    return choose(too_wide, Sandwich(bound, both.influence[1]), Sandwich(own, both.influence[0]))


def robust_errors(
    problem: Problem,
    scoring: Scoring,
    fit: Estimate,
    residuals: jax.Array,
    groups: Any = (),
    lags: Any = None,
) -> Sandwich:
    pulls = signed_rank_level(fit, residuals, scoring)
    solved = solved_of(problem, fit, residuals)._replace(pulls=pulls)
    if fit.adapted is None:
        found = sandwich(problem, scoring, solved, groups, lags)
    else:
        found = _learned_sandwich(problem, scoring, solved, groups, lags)
    noise = fit.noise.astype(residuals.dtype)
    noise = jnp.append(-problem.design.column_means @ noise, noise)
    return found._replace(cov=found.cov + jnp.outer(noise, noise))

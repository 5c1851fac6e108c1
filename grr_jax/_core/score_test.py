"""The aligned-rank test of a reduced model: the score test of rank regression.

A response goes in, with the full model's columns, the reduced model's first. Let a_i be the scores
of its residuals under the reduced model, with tied rows sharing their mean score. Let Z be the
tested columns, less their least-squares fit on the others, and whitened. If the reduced model is
true, then

    U = Z'a / n

is near normal about 0, and U' Var(U)^-1 U is chi-squared. No density enters, so ties do no harm.

Where the noise is independent of X, Var(U) = s^2 I / n, for the scores' variance s^2 about their
fit on the other columns. With one factor and Wilcoxon's score, that is the test of Mann and
Whitney, or of Kruskal and Wallis, corrected for ties. Weights W put Z'W^2 Z / n in the place of I.
Without that independence, Var(U) is the meat of the sandwich.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import betainc, gammaincc

from grr_jax._core.conclusion import conclude, fitted_line, linearise
from grr_jax._core.correlation import Correlation
from grr_jax._core.design import Design
from grr_jax._core.effects import Labels
from grr_jax._core.linearised import Linearised, snapped
from grr_jax._core.problem import Observed, Problem, linear_problem
from grr_jax._core.sandwich import LEAST_OF_CLASSICAL, RowTerms, weights_root
from grr_jax._support import linalg
from grr_jax._support.arrays import nan_unless
from grr_jax._support.types import AmongColumns, ByColumn, ByRow, Count
from grr_jax.ranking._ranks import sort
from grr_jax.scores._score import Score
from grr_jax.solvers._solver import Outcome, Solver

# Where most responses are tied, so are most residuals, and their quartiles show only the solver's
# noise. A spread under this share of the response's is taken for that.
SOLVER_NOISE = 1e-9


class ScoreStatistic(NamedTuple):
    """What the score test found of one response.

    Attributes:
        chi_squared: U' Var(U)^-1 U. It is NaN if the scores do not vary.
        value: U, in all the whitened columns.
        classical_variance: s^2 / n.
        meat: The variance of `value`; or None, where no correlation was given.
        residuals: Those of the reduced fit.
        tie: The distance within which they counted as equal.
        converged: Whether that fit did.
    """

    chi_squared: jax.Array
    value: ByColumn
    classical_variance: jax.Array
    meat: AmongColumns | None
    residuals: ByRow
    tie: jax.Array
    converged: jax.Array


def _meat(fit: Linearised, scores: jax.Array, correlation: Correlation) -> jax.Array:
    parts = fit.terms_alone()._replace(scores=scores).with_mean_zero(fit.Z)
    return RowTerms(fit, parts).meat(correlation)[1:, 1:]


def _under_meat(
    Z: Design, tested: jax.Array, U: jax.Array, meat: jax.Array, classical: jax.Array
) -> jax.Array:
    """U' meat^-1 U in the tested columns. As in the sandwich, the classical variance is a floor."""
    meat = jnp.where(tested[:, None] & tested[None], meat, 0)
    if (root := weights_root(Z)) is not None:
        stacked = jnp.vstack(
            [jnp.where(tested[None], root, 0), jnp.diag((~tested).astype(Z.dtype))]
        )
        inverse = solve_triangular(linalg.qr(stacked)[1], jnp.eye(len(U), dtype=Z.dtype))
        U, meat = U @ inverse, inverse.T @ meat @ inverse
    variances, axes = linalg.eigh(meat)
    return jnp.sum((U @ axes) ** 2 / jnp.maximum(variances, LEAST_OF_CLASSICAL * classical))


def _tie_inflation(full: Problem, kept: jax.Array, scores: jax.Array) -> jax.Array:
    """The factor by which ties raise Var(U), on average over the tested columns.

    Tied responses, such as counts, are no shift of one law: the scores' variance changes with the
    kept columns. So s^2 gives way to a linear fit of their squares on those, and Var(U) weights
    that by |z_i|^2. The change counts in proportion to the share of the responses that are tied.
    """
    Z, ordered, tested = full.design, sort(full.response.values), full.design.fitted & ~kept
    tied = jnp.sum(ordered[1:] == ordered[:-1], dtype=Z.dtype) / Z.count
    sizes = Z.by_row(lambda Z: Z**2 @ tested.astype(Z.dtype)) / jnp.maximum(tested.sum(), 1).astype(
        Z.dtype
    )
    slopes = Z.correlate(scores**2 / jnp.sum(scores**2)) * Z.count
    return jnp.maximum(
        1 + tied * jnp.where(kept, slopes, 0) @ Z.correlate(sizes), LEAST_OF_CLASSICAL
    )


def without_tested(full: Problem, n_kept: Count) -> Problem:
    """The reduced model, which has the first `n_kept` columns."""
    kept = jnp.arange(len(full.design.mean), dtype=jnp.int32) < n_kept
    return replace(full, design=full.design.of_columns(kept))


def score_statistic(
    full: Problem, n_kept: Count, score: Score, outcome: Outcome, correlation: Correlation | None
) -> ScoreStatistic:
    """From the `outcome` of fitting the reduced model."""
    Z, reduced = full.design, without_tested(full, n_kept)
    fit = conclude(reduced, score, outcome)
    line = fitted_line(full, fit)
    near = linearise(full, fit, line)
    noise = SOLVER_NOISE * full.response.scale
    tie = jnp.where(near.spread < noise, jnp.maximum(near.tie, noise), near.tie)
    near = replace(near, residuals=snapped(line.residuals, tie), tie=tie)
    scores = near.scoring(near.residuals)
    value, kept = Z.correlate(scores), reduced.design.fitted

    # Whitening goes column by column, so Z's first columns span the reduced model. Its fit has
    # made their part of U zero, unless ties hold a slope.
    scores -= near.weights * Z.apply(jnp.where(kept, value, 0))
    unweighted = scores / jnp.where(Z.used, near.weights, 1)
    classical = scores @ unweighted / ((Z.count - 1 - reduced.design.parameters) * Z.count)
    U = jnp.where(kept, 0, value)
    if correlation is None:
        meat, form = None, U @ U / (classical * _tie_inflation(full, kept, scores))
    else:
        meat = _meat(near, scores, correlation)
        form = _under_meat(Z, ~kept, U, meat, classical)
    varies = classical * Z.count**2 > jnp.finfo(Z.dtype).eps
    chi_squared = nan_unless(varies & jnp.isfinite(fit.anchor), form)
    return ScoreStatistic(chi_squared, value, classical, meat, line.residuals, tie, fit.converged)


def score_test(
    data: Observed, score: Score, solver: Solver, n_kept: jax.Array, correlation: Correlation | None
) -> ScoreStatistic:
    """The test of all but the first `n_kept` columns."""
    full = linear_problem(data)
    reduced = without_tested(full, n_kept)
    outcome = solver._solve(reduced, reduced.scoring(score), None)
    return score_statistic(full, n_kept, score, outcome, correlation)


class RankTest(NamedTuple):
    """An F statistic, its p-value, and its degrees of freedom."""

    statistic: jax.Array
    pvalue: jax.Array
    df_num: jax.Array
    df_denom: jax.Array


def _groups_df(Z: Design, q: int, groups: Labels) -> jax.Array:
    """Those of `freedom.py` for the last q columns, from each group's own term alone."""

    def add(sums: jax.Array, Z: jax.Array, codes: jax.Array) -> jax.Array:
        return sums.at[codes].add(Z[:, -q:, None] * Z[:, None, -q:])

    M = Z.fold(add, jnp.zeros((groups.size, q, q), Z.dtype), groups.codes) / Z.count
    df = q * (q + 1) / (jnp.sum(M**2) + jnp.sum(jnp.trace(M, axis1=1, axis2=2) ** 2))
    return df - 1  # Centring takes one.


def referred(
    chi_squared: jax.Array, Z: Design, q: int, correlation: Correlation | None
) -> RankTest:
    """The test of the last q columns, by the chi-squared law; or under groups, by Hotelling's."""
    if correlation is None:
        pvalue = gammaincc(q / 2, chi_squared / 2)
        return RankTest(chi_squared / q, pvalue, jnp.int32(q), jnp.full_like(pvalue, jnp.inf))
    df = jnp.min(jnp.stack([_groups_df(Z, q, groups) for groups in correlation.partitions]))
    df_denom = nan_unless(correlation.is_usable & (df > q - 1), df - q + 1)
    pvalue = betainc(df_denom / 2, q / 2, df / (df + chi_squared))
    return RankTest(chi_squared * df_denom / (df * q), pvalue, jnp.int32(q), df_denom)

"""The aligned-rank test of a reduced model: the score test of rank regression.

Any number of responses go in, with the full model's columns, the reduced model's first. Each is
fitted under the reduced model. Let a_i be the scores of its residuals, with tied rows sharing their
mean score. Let Z be the tested columns, less their least-squares fit on the others, and whitened.
If the reduced model is true, then

    U = Z'a / n

is near normal about 0, and U' Var(U)^-1 U is chi-squared. No density enters, so ties do no harm.

Where the noise is independent of X, Var(U) = s^2 I / n, for the scores' variance s^2 about their
fit on the other columns. With one factor and Wilcoxon's score, that is the test of Mann and
Whitney, or of Kruskal and Wallis, corrected for ties. Weights W put Z'W^2 Z / n in the place of I.
Without that independence, Var(U) is the meat of the sandwich.
"""

from dataclasses import replace
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.conclusion import conclude, fitted_line, linearise
from grr_jax._core.correlation import Correlation
from grr_jax._core.linearised import Linearised, snapped
from grr_jax._core.problem import Observed, Problem, design_of
from grr_jax._core.sandwich import RowTerms, weights_root
from grr_jax._support.types import AmongColumns, Axes
from grr_jax.scores._score import Score
from grr_jax.solvers._solver import Solver

# Where most responses are tied, so are most residuals, and their quartiles show only the solver's
# noise. A spread under this share of the response's is taken for that.
SOLVER_NOISE = 1e-9


class ScoreParts(NamedTuple):
    """For each response, U and its variance in all the whitened columns.

    Attributes:
        value: U.
        classical_variance: s^2 / n.
        meat: None, where no correlation was given.
        residuals: Those of the reduced fit.
        tie: The distance within which they counted as equal.
        converged: Whether that fit did.
        weights_root: None, or the square root of Z'W^2 Z / n. The responses share it.
    """

    value: Annotated[jax.Array, Axes("responses", "columns")]
    classical_variance: jax.Array
    meat: Annotated[jax.Array, Axes("responses", "columns", "columns")] | None
    residuals: Annotated[jax.Array, Axes("responses", "rows")]
    tie: jax.Array
    converged: jax.Array
    weights_root: AmongColumns | None = None


def _meat(fit: Linearised, scores: jax.Array, correlation: Correlation) -> jax.Array:
    parts = fit.terms_alone()._replace(scores=scores).with_mean_zero(fit.Z)
    return RowTerms(fit, parts).meat(correlation)[1:, 1:]


def score_parts(
    data: Observed, score: Score, solver: Solver, n_kept: jax.Array, correlation: Correlation | None
) -> ScoreParts:
    """`data.y` has a column for each response. The reduced model has the first `n_kept` of X."""
    Z = design_of(data)
    kept = jnp.arange(len(Z.mean), dtype=jnp.int32) < n_kept
    reduced_design = Z.of_columns(kept)
    df = Z.count - 1 - reduced_design.parameters

    def of_response(y: jax.Array) -> ScoreParts:
        full = Problem(Z, replace(data, y=y).response())
        reduced = replace(full, design=reduced_design)
        fit = conclude(reduced, score, solver._solve(reduced, reduced.scoring(score), None))
        line = fitted_line(full, fit)
        near = linearise(full, fit, line)
        noise = SOLVER_NOISE * full.response.scale
        tie = jnp.where(near.spread < noise, jnp.maximum(near.tie, noise), near.tie)
        near = replace(near, residuals=snapped(line.residuals, tie), tie=tie)
        scores = near.scoring(near.residuals)
        U = Z.correlate(scores)

        # Whitening goes column by column, so Z's first columns span the reduced model. Its fit has
        # made their part of U zero, unless ties hold a slope.
        scores -= near.weights * Z.apply(jnp.where(kept, U, 0))
        unweighted = scores / jnp.where(Z.used, near.weights, 1)
        return ScoreParts(
            value=U,
            classical_variance=scores @ unweighted / (df * Z.count),
            meat=None if correlation is None else _meat(near, scores, correlation),
            residuals=line.residuals,
            tie=near.tie,
            converged=fit.converged,
        )

    return jax.lax.map(of_response, data.y.T)._replace(weights_root=weights_root(Z))

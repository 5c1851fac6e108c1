"""The aligned-rank test of a reduced model: the score test of rank regression.

A fit of the reduced model goes in, with the full model's columns, the reduced model's first. Let
a_i be the scores of its residuals, with tied rows sharing their mean score. Let Z be the tested
columns, less their least-squares fit on the others, and whitened. If the reduced model is true,
then

    U = Z'a / n

is near normal about 0, and U' Var(U)^-1 U is chi-squared. No density enters, so ties do no harm.

Where the noise is independent of X, Var(U) = s^2 I / n, for the scores' variance s^2 about their
fit on the other columns. With one factor and Wilcoxon's score, that is the test of Mann and
Whitney, or of Kruskal and Wallis, corrected for ties. Otherwise Var(U) is the meat of the sandwich.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.correlation import Correlation
from grr_jax._core.linearised import Linearised
from grr_jax._core.sandwich import RowTerms
from grr_jax._support.types import AmongColumns, ByColumn


class ScoreParts(NamedTuple):
    """U and its variance, for all the whitened columns."""

    value: ByColumn
    classical_variance: jax.Array  # s^2 / n.
    meat: AmongColumns


def score_parts(fit: Linearised, n_kept: jax.Array, correlation: Correlation) -> ScoreParts:
    """`fit` is on all the columns, and has slopes for the first `n_kept` alone."""
    fit = fit.in_units_of(fit.step)
    Z, parts = fit.Z, fit.bahadur()
    U = Z.correlate(parts.scores)

    # Whitening goes column by column, so Z's first columns span the reduced model. Its fit has made
    # their part of U zero, unless ties hold a slope.
    kept = jnp.arange(len(U), dtype=jnp.int32) < n_kept
    scores = parts.scores - fit.weights * Z.apply(jnp.where(kept, U, 0))
    meat = RowTerms(fit, parts._replace(scores=scores).with_mean_zero(Z)).meat(correlation)
    df = fit.n - 1 - (Z.parameters - Z.rank) - n_kept.astype(U.dtype)
    return ScoreParts(U, scores @ scores / (df * fit.n), meat[1:, 1:])

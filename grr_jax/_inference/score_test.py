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

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._fits.shared.data import Data
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.fit_data import as_program_argument, linearised_on
from grr_jax._inference.hypotheses import chi_squared
from grr_jax._linear.correlation import Correlation, Independent, at_least
from grr_jax._linear.problem import Observed
from grr_jax._linear.sandwich import LEAST_OF_CLASSICAL, row_terms
from grr_jax._support.padding import Axes, ByColumn
from grr_jax._support.runtime import program, to_host


class _Statistic(NamedTuple):
    """U and its variance, for all the whitened columns."""

    value: ByColumn
    classical_variance: jax.Array  # s^2 / n.
    meat: Annotated[jax.Array, Axes("columns", "columns")]


@program
def _statistic(
    data: Observed, reduced: Fit, n_kept: jax.Array, correlation: Correlation
) -> _Statistic:
    fit, _ = linearised_on(data, reduced)
    fit = fit.in_units_of(fit.step)
    parts = fit.bahadur()
    U = fit.Z.correlate(parts.scores) / fit.n

    # Whitening goes column by column, so Z's first columns span the reduced model. Its fit has made
    # their part of U zero, unless ties hold a slope.
    kept = jnp.arange(len(U), dtype=jnp.int32) < n_kept
    scores = parts.scores - fit.weights * jnp.where(
        fit.Z.used, fit.Z.apply(jnp.where(kept, U, 0)), 0
    )
    parts = parts._replace(scores=scores).with_mean_zero(fit.Z, fit.n)
    df = fit.n - 1 - (fit.n_parameters - fit.n_slopes) - n_kept.astype(U.dtype)
    meat = correlation.meat(row_terms(fit, parts))[1:, 1:]
    return _Statistic(U, scores @ scores / (df * fit.n), meat)


class ScoreStatistic(NamedTuple):
    """U for the tested columns, and its variance."""

    value: np.ndarray
    variance: np.ndarray

    @property
    def chi_squared(self) -> float:
        return chi_squared(self.value, self.variance)


def score_statistic(
    data: Data, reduced: Fit, n_kept: int, correlation: Correlation | None
) -> ScoreStatistic:
    """That of the columns after the first `n_kept`, on which alone `reduced` was fitted.

    With no correlation, the noise is taken to be independent of X.
    """
    arguments = as_program_argument(reduced), np.int32(n_kept), correlation or Independent()
    found = to_host(data.run(_statistic, *arguments))
    U = found.value[n_kept:]
    if correlation is None:
        return ScoreStatistic(U, found.classical_variance * np.eye(len(U)))
    least = LEAST_OF_CLASSICAL * found.classical_variance
    return ScoreStatistic(U, np.asarray(at_least(found.meat[n_kept:, n_kept:], least)))

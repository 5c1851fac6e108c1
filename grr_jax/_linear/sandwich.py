"""Influence and covariance, with no assumption on how the noise depends on X.

In go a `Linearised` fit and a `Correlation`. Out come, for the intercept and the coefficients,

    row i's influence = B g_i / n,        covariance = B M B',

where the bread B is H^-1 with a row for the level, and the meat M is the covariance of the sum of
the g_i / n.
"""

import dataclasses
from typing import Annotated, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from grr_jax._linear.bahadur import Bahadur
from grr_jax._linear.correlation import Correlation, RowTerms, RowValues, at_least
from grr_jax._linear.linearised import Linearised, parameter_map
from grr_jax._support import control
from grr_jax._support.blocks import LONG
from grr_jax._support.labels import Labels
from grr_jax._support.nans import nan_unless
from grr_jax._support.padding import Axes, Covariance
from grr_jax._support.weights import times
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._scoring import scoring_of

# The errors are the sandwich's or this share of the classical variance, whichever is larger in each
# direction. The sandwich alone runs short for rare values of a column and for a quantile, where few
# rows inform it. The whole classical variance would widen intervals by over 10% where it is right.
LEAST_OF_CLASSICAL = 0.7
_NEGLIGIBLE_HAT = 0.02  # Long data leaves out a correction for rows of so little leverage.
# A learned score's errors are at most this many times Wilcoxon's. The slopes' true spread is seldom
# over 1.1 times.
_MOST_OF_WILCOXON = 1.5

Influence: TypeAlias = Annotated[jax.Array, Axes("rows", "parameters")]


class Sandwich(NamedTuple):
    """The intercept comes first in both.

    Attributes:
        cov: The parameters' covariance.
        influence: For each row, the estimates less those without it, to first order.
    """

    cov: Covariance
    influence: Influence


def row_terms(fit: Linearised, parts: Bahadur) -> RowTerms:
    """(l_i, g_i) / n, for the level and the whitened slopes."""

    def of_block(Z: jax.Array, inputs: RowValues) -> jax.Array:
        on_level, scores, weights, bins = inputs
        return jnp.column_stack([on_level, parts.terms(Z, scores, weights, bins)]) / fit.n

    def variance_left(groups: Labels | None) -> jax.Array:
        """Each effect takes a degree of freedom, unless it is nested in the groups."""
        if fit.effects is None:
            return jnp.ones_like(fit.n)
        nested = 1 if groups is None else fit.effects.factors.levels_within(groups, fit.Z.used)
        rows = fit.scoring.count
        return (rows - fit.effects.identified).astype(fit.Z.dtype) / (rows - nested).astype(
            fit.Z.dtype
        )

    inputs = fit.level_terms(), parts.scores, parts.weights, parts.bins
    return RowTerms(fit.Z, of_block, inputs, fit.weights / fit.n, variance_left)


def _variance_taken_by_fit(fit: Linearised, parts: Bahadur) -> jax.Array:
    """The sum of hat_i w_i^2 (z_i - m_i) (z_i - m_i)' / n^2, which the slopes' meat lacks.

    The fit takes a share of each row's score, and all of that of a row which it passes through.
    """

    def of_block(Z: jax.Array, hat: jax.Array, weights: jax.Array, bins: jax.Array) -> jax.Array:
        centred = parts.centred(Z, weights, bins)
        return times(hat * weights**2, centred).T @ centred / fit.n**2

    matters = (fit.scoring.count <= LONG) | (jnp.max(parts.hat) > _NEGLIGIBLE_HAT)
    return control.cond(
        matters,
        lambda: fit.Z.summed(of_block, parts.hat, parts.weights, parts.bins),
        lambda: jnp.zeros_like(parts.inverse_hessian),
    )


def _weights_root(fit: Linearised) -> jax.Array | None:
    """The square root of Z'W^2 Z / n, by which weights multiply the classical variance."""
    if fit.scoring.weights is None:
        return None
    gram = fit.Z.summed(lambda Z, weights: times(weights**2, Z).T @ Z, fit.weights) / fit.n
    values, vectors = jnp.linalg.eigh(gram + jnp.diag((~fit.has_slope).astype(gram.dtype)))
    values = jnp.maximum(values, jnp.finfo(gram.dtype).eps * jnp.max(values, initial=0))
    return vectors * jnp.sqrt(values)[None] @ vectors.T


def _with_floor(cov: jax.Array, fit: Linearised, root: jax.Array | None) -> jax.Array:
    """The covariance of the level and whitened slopes, held up by the classical one.

    That of the slopes is tau^2 root^2 / n. It is all that shows the noise of a row so heavy that
    the fit passes through it.
    """
    slopes, least = cov[1:, 1:], LEAST_OF_CLASSICAL * fit.tau**2 / fit.n_observations
    if root is None:
        slopes = at_least(slopes, least)
    else:
        inverse = jnp.linalg.inv(root)
        slopes = root @ at_least(inverse @ slopes @ inverse, least) @ root
    of_level = fit.level.deviation**2 * jnp.sum((fit.weights / fit.n) ** 2)
    return cov.at[1:, 1:].set(slopes).at[0, 0].max(of_level)


def _sandwich(fit: Linearised, correlation: Correlation) -> Sandwich:
    """That of the fit's score, taken as it is."""
    fit = fit.in_units_of(fit.tau).narrowed()
    root = _weights_root(fit)
    fit = fit.profiled(correlation.partitions)
    parts = fit.bahadur()
    terms = row_terms(fit, parts)

    meat = correlation.meat(terms).at[1:, 1:].add(_variance_taken_by_fit(fit, parts))
    # The corrections for leverage add about (3p + 1) / n even where every row has the average one.
    # But scores of ranks keep their size, and tau has its own correction, so that part is undone.
    rows_beside_effects = fit.n - fit.n_parameters + fit.n_slopes
    meat /= 1 + (3 * fit.n_slopes + 1) / rows_beside_effects

    # In these units tau is 1, unless it is 0 or infinite.
    inverse = parts.inverse_hessian * (fit.score_noise.inflation.astype(fit.Z.dtype) * fit.tau)
    bread = parameter_map(inverse, fit.Z.correlate(fit.level_shares(parts.ranks)))
    cov = _with_floor(bread @ meat @ bread.T, fit, root)
    influence = fit.Z.by_row(terms.left_out, terms.shares, terms.inputs) @ bread.T

    back = fit.to_params
    in_units = back @ cov.astype(back.dtype) @ back.T
    # A variance that is too small for the dtype must not pass for 0.
    underflows = (jnp.diag(in_units) < jnp.finfo(back.dtype).tiny) & (fit.tau > 0)
    in_range = ~jnp.any(underflows[1:] & jnp.any(back[1:] != 0, axis=1))
    return Sandwich(nan_unless(in_range, in_units), influence.astype(back.dtype) @ back.T)


def _bounded_by_wilcoxon(fit: Linearised, correlation: Correlation) -> Sandwich:
    """A learned score's sandwich; or Wilcoxon's, widened, if some slope's error is past that.

    A learned score may fall as well as rise, so in some direction a sample can show its loss no
    curvature. The slopes then stay near Wilcoxon's, from which they started, and err likewise.
    """

    def if_wanted(turn: jax.Array) -> Sandwich:
        """The fit's own score at turn 0, and Wilcoxon's at turn 1. A loop compiles them once."""
        plain = scoring_of(wilcoxon(), fit.scoring.count, fit.residuals).cells
        cells = jax.tree.map(lambda a, b: jnp.where(turn == 0, a, b), fit.scoring.cells, plain)
        inflation = jnp.where(turn == 0, fit.score_noise.inflation, 1)
        scored = dataclasses.replace(
            fit,
            scoring=dataclasses.replace(fit.scoring, cells=cells),
            score_noise=fit.score_noise._replace(inflation=inflation),
        )
        size, dtype = len(fit.params), fit.to_params.dtype
        unbounded = Sandwich(
            jnp.full((size, size), jnp.inf, dtype), jnp.zeros((len(fit.residuals), size), dtype)
        )
        wanted = (turn == 0) | fit.score_noise.learned
        return control.cond(wanted, lambda: _sandwich(scored, correlation), lambda: unbounded)

    covs, influences = jax.lax.map(if_wanted, jnp.arange(2))
    bound = _MOST_OF_WILCOXON**2 * covs[1]
    too_wide = jnp.any(jnp.diag(covs[0])[1:] > jnp.diag(bound)[1:])
    return Sandwich(
        jnp.where(too_wide, bound, covs[0]), jnp.where(too_wide, influences[1], influences[0])
    )


def sandwich(fit: Linearised, correlation: Correlation) -> Sandwich:
    """The covariance, with the noise of learning a score; and the rows' influence."""
    score_is_fixed = fit.score_noise.learned is False  # Otherwise it is known only when run.
    cov, influence = (_sandwich if score_is_fixed else _bounded_by_wilcoxon)(fit, correlation)
    cov += jnp.outer(fit.score_noise.deviation, fit.score_noise.deviation)
    # An infinite tau has made NaN of its products with zero.
    cov = jnp.where(jnp.isinf(fit.tau), jnp.inf, (cov + cov.T) / 2)
    known = ~jnp.isnan(fit.params)  # Censoring can hide the intercept alone.
    usable = correlation.is_usable & known[:, None] & known[None]
    return Sandwich(nan_unless(usable, cov), nan_unless(known[None], influence))

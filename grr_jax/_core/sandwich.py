"""Influence and covariance, with no assumption on how the noise depends on X.

In go a `Linearised` fit and a `Correlation`. Out come, for the intercept and the coefficients,

    row i's influence = B g_i / n,        covariance = B M B',

where the bread B is H^-1 with a row for the height, and the meat M is the covariance of the sum of
the g_i / n.
"""

import dataclasses
from typing import Annotated, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp

from grr_jax._core.bahadur import Bahadur
from grr_jax._core.correlation import Correlation, at_least
from grr_jax._core.design import Design
from grr_jax._core.effects import Labels
from grr_jax._core.linearised import Linearised, parameter_map
from grr_jax._core.loss import scoring_of
from grr_jax._support import control, linalg
from grr_jax._support.arrays import nan_unless, times
from grr_jax._support.types import Axes, Covariance, PyTree, Scalar
from grr_jax.scores._classic import wilcoxon

# The errors are the sandwich's or this share of the classical variance, whichever is larger in each
# direction. The sandwich alone runs short for rare values of a column and for a quantile, where few
# rows inform it. The whole classical variance would widen intervals by over 10% where it is right.
LEAST_OF_CLASSICAL = 0.7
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


def _beside(on_height: jax.Array, on_slopes: jax.Array) -> jax.Array:
    """One column, and then the others. XLA's CUDA compiler fails to tile their concatenation."""
    is_first = jnp.arange(1 + on_slopes.shape[1], dtype=jnp.int32)[None] == 0
    return jnp.where(is_first, on_height, jnp.pad(on_slopes, ((0, 0), (1, 0))))


def _taken_up(totals: jax.Array, Z: jax.Array, shares: jax.Array) -> jax.Array:
    """Each row's part of A G, for its group's total G and that group's leverage A.

    For the slopes A is the sum over the group of share_i (I + z_i z_i'). For the height it is the
    sum of share_i (1 + |z_i|^2), which is the diagonal of the hat matrix of least squares.
    """
    height, slopes = totals[:, :1], totals[:, 1:]
    on_height = height * (1 + jnp.sum(Z**2, axis=1, keepdims=True))
    on_slopes = slopes + jnp.sum(slopes * Z, axis=1, keepdims=True) * Z
    return times(shares, _beside(on_height, on_slopes))


class RowTerms:
    """A fit's `Terms`: (l_i, g_i) / n, for the height and the whitened slopes.

    The fit has taken up part of each group's total G. So that is given as (I + A) G, which to first
    order is the jackknife's (I - A)^-1 G. They are made a block of rows at a time.
    """

    def __init__(self, fit: Linearised, parts: Bahadur) -> None:
        self._fit, self._parts = fit, parts
        self._by_row = fit.height_terms(), parts.scores, parts.weights, parts.bins

    def _terms(self, Z: jax.Array, on_height: jax.Array, *by_row: jax.Array) -> jax.Array:
        return _beside(on_height[:, None], self._parts.terms(Z, *by_row)) / self._fit.n

    def _left_out(self, Z: jax.Array, by_row: tuple[jax.Array, ...]) -> jax.Array:
        """Each row's term, as the total of a group of one."""
        terms, (_, _, weights, _) = self._terms(Z, *by_row), by_row
        return terms + _taken_up(terms, Z, weights / self._fit.n)

    def _left_by_effects(self, groups: Labels | None) -> Scalar:
        """The share of the variance. An effect takes a row's, unless nested in the groups."""
        Z, rows = self._fit.Z, self._fit.scoring.count
        if Z.effects is None:
            return 1
        nested = 1 if groups is None else Z.effects.factors.levels_within(groups, Z.used)
        return (rows - Z.effects.identified).astype(Z.dtype) / (rows - nested).astype(Z.dtype)

    def each(self) -> jax.Array:
        return self._fit.Z.by_row(self._left_out, self._by_row)

    def products(self) -> jax.Array:
        def of_block(Z: jax.Array, by_row: tuple[jax.Array, ...]) -> jax.Array:
            terms = self._left_out(Z, by_row)
            return terms.T @ terms

        return self._fit.Z.summed(of_block, self._by_row) / self._left_by_effects(None)

    def totals(self, groups: Labels) -> jax.Array:
        def add_terms(sums: jax.Array, Z: jax.Array, codes: jax.Array, by_row: PyTree) -> jax.Array:
            return sums.at[codes].add(self._terms(Z, *by_row))

        def add_taken(sums: jax.Array, Z: jax.Array, codes: jax.Array, w: jax.Array) -> jax.Array:
            return sums.at[codes].add(_taken_up(plain[codes], Z, w / fit.n))

        fit = self._fit
        blank = jnp.zeros((groups.size, len(fit.Z.mean) + 1), fit.Z.dtype)
        plain = fit.Z.fold(add_terms, blank, groups.codes, self._by_row)
        totals = fit.Z.fold(add_taken, plain, groups.codes, fit.weights)
        return totals / self._left_by_effects(groups) ** 0.5

    def meat(self, correlation: Correlation) -> jax.Array:
        """The covariance of their sum."""
        correlation = self._fit.among_rows(correlation)
        return correlation.meat(self) / correlation.share_left(self._fit.Z.dtype)


def _variance_taken_by_fit(fit: Linearised, parts: Bahadur) -> jax.Array:
    """The sum of hat_i w_i^2 (z_i - m_i) (z_i - m_i)' / n^2, which the slopes' meat lacks.

    The fit takes a share of each row's score, and all of that of a row which it passes through.
    """

    def of_block(Z: jax.Array, hat: jax.Array, weights: jax.Array, bins: jax.Array) -> jax.Array:
        centred = parts.centred(Z, weights, bins)
        return times(hat * weights**2, centred).T @ centred / fit.n**2

    return fit.Z.summed(of_block, parts.hat, parts.weights, parts.bins)


def weights_root(Z: Design) -> jax.Array | None:
    """The square root of Z'W^2 Z / n, by which weights multiply the classical variance."""
    if Z.weights is None:
        return None
    gram = Z.summed(lambda Z, weights: times(weights**2, Z).T @ Z, Z.weights) / Z.count
    values, vectors = linalg.eigh(gram + jnp.diag((~Z.fitted).astype(gram.dtype)))
    values = jnp.maximum(values, jnp.finfo(gram.dtype).eps * jnp.max(values, initial=0))
    return vectors * jnp.sqrt(values)[None] @ vectors.T


def _with_floor(cov: jax.Array, fit: Linearised, root: jax.Array | None) -> jax.Array:
    """The covariance of the height and whitened slopes, held up by the classical one.

    That of the slopes is tau^2 root^2 / n. It is all that shows the noise of a row so heavy that
    the fit passes through it.
    """
    slopes, least = cov[1:, 1:], LEAST_OF_CLASSICAL * fit.tau**2 * fit.rows_an_observation / fit.n
    if root is None:
        slopes = at_least(slopes, least)
    else:
        inverse = linalg.inverse(root)
        slopes = root @ at_least(inverse @ slopes @ inverse, least) @ root
    of_height = fit.height.deviation**2 * jnp.sum((fit.weights / fit.n) ** 2)
    return cov.at[1:, 1:].set(slopes).at[0, 0].max(of_height)


def _sandwich(fit: Linearised, correlation: Correlation) -> Sandwich:
    """That of the fit's score, taken as it is."""
    fit = fit.in_units_of(fit.tau)
    root = weights_root(fit.Z)
    fit = fit.profiled()
    parts = fit.bahadur()
    terms = RowTerms(fit, parts)

    meat = terms.meat(correlation).at[1:, 1:].add(_variance_taken_by_fit(fit, parts))
    # The corrections for leverage add about (3p + 1) / n even where every row has the average one.
    # But scores of ranks keep their size, and tau has its own correction, so that part is undone.
    rows_beside_effects = fit.n - fit.Z.parameters + fit.Z.rank
    meat /= 1 + (3 * fit.Z.rank + 1) / rows_beside_effects

    # In these units tau is 1, unless it is 0 or infinite.
    inverse = parts.inverse_hessian * (fit.score_noise.inflation * fit.tau)
    bread = parameter_map(inverse, fit.Z.correlate(fit.height_shares(parts.ranks)) * fit.n)
    back = fit.to_params
    in_units = back @ _with_floor(bread @ meat @ bread.T, fit, root) @ back.T
    # A variance that is too small for the dtype must not pass for 0.
    underflows = (jnp.diag(in_units) < jnp.finfo(back.dtype).tiny) & (fit.tau > 0)
    in_range = ~jnp.any(underflows[1:] & jnp.any(back[1:] != 0, axis=1))
    return Sandwich(nan_unless(in_range, in_units), terms.each() @ (back @ bread).T)


def _bounded_by_wilcoxon(fit: Linearised, correlation: Correlation) -> Sandwich:
    """A learned score's sandwich; or Wilcoxon's, widened, if some slope's error is past that.

    A learned score may fall as well as rise, so in some direction a sample can show its loss no
    curvature. The slopes then stay near Wilcoxon's, from which they started, and err likewise.
    """

    def if_wanted(turn: jax.Array) -> Sandwich:
        """The fit's own score at turn 0, and Wilcoxon's at turn 1. A loop compiles them once."""
        plain = scoring_of(wilcoxon(), fit.scoring.count, fit.residuals).cells
        cells = control.choose(turn == 0, fit.scoring.cells, plain)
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
        wanted = jnp.logical_or(turn == 0, cast(jax.Array, fit.score_noise.learned))
        return control.cond(wanted, lambda: _sandwich(scored, correlation), lambda: unbounded)

    covs, influences = jax.lax.map(if_wanted, jnp.arange(2))
    bound = _MOST_OF_WILCOXON**2 * covs[1]
    too_wide = jnp.any(jnp.diag(covs[0])[1:] > jnp.diag(bound)[1:])
    return Sandwich(
        jnp.where(too_wide, bound, covs[0]), jnp.where(too_wide, influences[1], influences[0])
    )


def with_undetermined(cov: jax.Array, undetermined: jax.Array) -> jax.Array:
    """The covariance, where those parameters have an infinite variance and no known covariance."""
    cov = nan_unless(~(undetermined[:, None] | undetermined[None]), cov)
    return jnp.where(jnp.diag(undetermined), jnp.inf, cov)


def sandwich(fit: Linearised, correlation: Correlation) -> Sandwich:
    """The covariance, with the noise of learning a score; and the rows' influence."""
    score_is_fixed = fit.score_noise.learned is None
    cov, influence = (_sandwich if score_is_fixed else _bounded_by_wilcoxon)(fit, correlation)
    cov += jnp.outer(fit.score_noise.deviation, fit.score_noise.deviation)
    # An infinite tau has made NaN of its products with zero.
    cov = jnp.where(jnp.isinf(fit.tau), jnp.inf, (cov + cov.T) / 2)
    known = ~jnp.isnan(fit.params)  # The intercept alone may be unknown.
    cov = nan_unless(correlation.is_usable & known[:, None] & known[None], cov)
    return Sandwich(with_undetermined(cov, fit.undetermined), nan_unless(known[None], influence))

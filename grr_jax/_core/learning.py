"""Learning a score from a pilot fit, and holding it back where that is unsafe.

The residuals of Wilcoxon's fit go in, and the score for stage two comes out. `scores._blend` learns
three functions of the residual: Wilcoxon's psi_W, the best increasing one psi_I, and the best of
all psi_B. Learning assumes noise that has a density and is independent of X. So the score is

    psi = psi_W + continuous * (dependent / 3 * (psi_I - psi_W) + (1 - dependent) * (psi_B - psi_W))

where `continuous` falls from 1 to 0 as ties fill the response, and `dependent` rises from 0 to 1
with the evidence that the noise depends on X. See "Learning the score" in docs/method.md.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core import independence
from grr_jax._core.design import Design
from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Problem
from grr_jax._support.arrays import times
from grr_jax._support.control import choose
from grr_jax._support.types import ByColumn, pytree
from grr_jax.ranking._ranks import argsort, evenly_weighted, sort
from grr_jax.scores import _blend
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._grid import lay_out
from grr_jax.scores._score import even_cells

# `dependent` rises from 0 to 1 between these normal deviates. The evidence is the largest of five,
# so independent noise passes the first in about 3% of samples.
_DOUBT, _DISPROOF = 2.5, 4.5
# Under dependence, the score goes this share of the way from Wilcoxon's to the best increasing
# one. Each estimates slopes of its own, so a share chosen from the sample would itself be noise.
_INCREASING_SHARE = 1 / 3
# Up to this many rows the learned shape is taken to be as uncertain as it is large, so the whole
# move from Wilcoxon's slopes counts as noise. Past them, that falls as 1 / sqrt(n).
_UNSURE_ROWS = 400
_DISAGREEMENT = 2.33  # The normal deviate of a test at the 1% level.
# With fewer rows for each absorbed effect, the residuals show how those were fitted, not the noise.
ROWS_AN_EFFECT = 20


@pytree
class Learning:
    """What learning the score found, and what it adds to the slopes' error.

    Attributes:
        enough_rows: Whether there were enough to learn from.
        continuous: 1 if the noise has a density, falling to 0 as ties fill the response.
        dependent: How far the noise was taken to depend on X, from 0 to 1.
        disagrees: Whether dependence is suspected, and the best increasing blend's slopes differ
            from Wilcoxon's, by Hausman's test at 1%.
        curvature: The score's c_H = E[psi'] at the pilot, with each row held out in turn.
        kernel_share: The share of c_H that comes from kernel estimates, not from fixed shapes.
        inflation: c_H as measured on the residuals that the score was learned from, over its true
            value. Standard errors are multiplied by it.
        noise: A vector v that adds v v' to the slopes' covariance. It is the increasing blend's
            part of the move from Wilcoxon's slopes, discounted for many rows. So it is 0 unless
            dependence is suspected, for only then does the score's shape shift the slopes' target.
    """

    enough_rows: jax.Array
    continuous: jax.Array
    dependent: jax.Array
    disagrees: jax.Array
    curvature: jax.Array
    kernel_share: jax.Array
    inflation: jax.Array
    noise: ByColumn

    def unless_unused(self, learned: jax.Array) -> "Learning":
        """These findings if the fit used the `learned` score; if not, ones that add no error."""
        return dataclasses.replace(
            self,
            curvature=jnp.where(learned, self.curvature, jnp.nan),
            kernel_share=jnp.where(learned, self.kernel_share, 0),
            inflation=jnp.where(learned, self.inflation, 1),
            noise=jnp.where(learned, self.noise, 0),
        )


class LearnedScore(NamedTuple):
    """The result of `learn_score`.

    Attributes:
        scoring: The scores for stage two.
        learned: Whether they were learned. If not, they are Wilcoxon's.
        findings: What was found on the way.
    """

    scoring: Scoring
    learned: jax.Array
    findings: Learning


def _slope_changes(
    design: Design, order: jax.Array, weights: jax.Array | None, used: jax.Array, psi: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Hausman's test against Wilcoxon's slopes, for the increasing blend and then for the best.

    `psi` holds the three blends at each rank. Each has curvature 1, so one Newton step from the
    pilot moves the slopes by Z'd / n, where d = psi - psi_W is centred. If the noise is independent
    of X, both scores estimate the same slopes, and |Z'd|^2 / |d|^2 is chi-squared on p degrees of
    freedom.

    `order` sorts the pilot's residuals, and `weights` and `used` are in that order. Returns the
    moves, with the residuals measured in bins, and their significance as standard normal deviates.
    """
    differences = jnp.where(used[None], psi[_blend.INCREASING :] - psi[_blend.WILCOXON][None], 0)
    if weights is not None:  # Each row takes the value at the middle of its stretch of the weight.
        differences = differences[:, (jnp.cumsum(weights) - weights / 2).astype(jnp.int32)]

    def change_from(d: jax.Array) -> tuple[jax.Array, jax.Array]:
        d = jnp.where(used, d - jnp.sum(times(weights, d)) / design.count, 0)
        by_row = jnp.zeros_like(d).at[order].set(times(weights, d), unique_indices=True)
        move = design.correlate(by_row)
        variance = jnp.sum(by_row**2) / design.count**2
        chi_squared = jnp.nan_to_num(jnp.sum(move**2) / variance)
        return move, independence.normal_deviate(chi_squared, design.rank)

    return jax.vmap(change_from)(differences)


def _has_enough_rows(problem: Problem, effective_count: jax.Array) -> jax.Array:
    """Whether the residuals show the noise, after the slopes and any effects have been fitted."""
    design = problem.design
    enough = effective_count >= _blend.MIN_ROWS + design.rank
    if design.effects is not None:
        enough &= problem.response.count >= ROWS_AN_EFFECT * design.effects.identified
    return enough


def learn_score(problem: Problem, pilot: jax.Array, monotone: bool) -> LearnedScore:
    """The score for stage two, from the residuals of stage one.

    Args:
        problem: The data.
        pilot: The whitened slopes of Wilcoxon's fit.
        monotone: Whether to take the nearest increasing score to the one that is learned.
    """
    design, count = problem.design, problem.response.count
    residuals = problem.residuals(pilot)
    order = argsort(residuals)
    weights = None if design.weights is None else design.weights[order]
    used = jnp.arange(len(order), dtype=jnp.int32) < count

    # Weighted residuals become a smaller, unweighted sample.
    sample, size = evenly_weighted(residuals[order], weights, count)
    grid = lay_out(sample, size, sort(problem.response.values), count)
    effective_count = jnp.asarray(size, pilot.dtype)
    blends = _blend.learn(grid)
    psi = _blend.evaluate(blends, grid, count, len(order))

    # The evidence of dependence is the largest of five normal deviates. Four test whether X's mean
    # or spread changes with the residual's rank, and one whether the best blend moves the slopes.
    moves, (of_increasing, of_best) = _slope_changes(design, order, weights, used, psi)
    by_rank = independence.evidence(design, residuals, order, count, grid)
    dependent = jnp.clip((jnp.maximum(by_rank, of_best) - _DOUBT) / (_DISPROOF - _DOUBT), 0, 1)

    # Mix the three blends, by the equation at the top of this file.
    shares = grid.continuous * jnp.stack([dependent * _INCREASING_SHARE, 1 - dependent])
    mix = jnp.append(1 - jnp.sum(shares), shares)
    mixed = mix @ psi
    table = _blend.as_table(mixed, count, monotone)

    enough_rows = _has_enough_rows(problem, effective_count)
    learned = enough_rows & (grid.continuous > 0) & jnp.isfinite(table[0])
    cells = choose(learned, even_cells(table, count), problem.scoring(wilcoxon()).cells)

    # `_blend` scales each psi so that its held-out E[psi'] is 1, with residuals in bin widths. The
    # table is the mix divided by its standard deviation, so c_H = 1 / (deviation * bin_width).
    deviation = jnp.sum(jnp.where(used, table * mixed, 0)) / design.count
    unsure = jnp.sqrt(jnp.minimum(_UNSURE_ROWS / effective_count, 1))
    noise = unsure * mix[_blend.INCREASING] * grid.bin_width * moves[0]
    findings = Learning(
        enough_rows=enough_rows,
        continuous=grid.continuous,
        dependent=dependent,
        disagrees=(dependent > 0) & (of_increasing > _DISAGREEMENT),
        curvature=1 / (deviation * grid.bin_width),
        kernel_share=jnp.clip(mix @ blends.kernel_share, 0, 1),
        inflation=1 + mix @ blends.optimism,
        noise=design.to_coef(jnp.nan_to_num(noise)),
    )
    scoring = Scoring(cells, jnp.asarray(count, jnp.int32), design.weights)
    return LearnedScore(scoring, learned, findings)

"""Learning a score from a pilot fit, and holding it back where that is unsafe."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear import dependence
from grr_jax._linear.problem import Problem
from grr_jax._support.pytree import pytree
from grr_jax._support.weights import times
from grr_jax.ranking._order_statistics import evenly_weighted
from grr_jax.ranking._ranks import argsort, sort
from grr_jax.ranking._weighted import Cells
from grr_jax.scores import _blend
from grr_jax.scores._classic import wilcoxon
from grr_jax.scores._grid import lay_out
from grr_jax.scores._score import even_cells
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._loop import choose

# Trust in independence fades out between these normal deviates. It is the largest of five, so
# independent noise passes the first in about 3% of samples.
_DOUBT, _DISPROOF = 2.5, 4.5
# Without that trust, the score goes this share of the way from Wilcoxon's to the best increasing
# one. Each estimates slopes of its own, so a share chosen from the sample would itself be noise.
_SHARE = 1 / 3
# Up to so many rows the learned shape is taken to be as uncertain as it is large, so the whole move
# from Wilcoxon's slopes counts as noise. Past them, that falls as 1 / sqrt(n).
_UNSURE_ROWS = 400
_DISAGREEMENT = 2.33  # A test at the 1% level.
# With fewer, the residuals show how the effects were fitted, and not the noise.
ROWS_AN_EFFECT = 20
_NOTICEABLE = 0.1  # Of the way back to Wilcoxon's score.


@pytree
class Learning:
    """What learning the score found, and what it adds to the slopes' error.

    Attributes:
        enough_rows: Whether there were enough to learn from.
        continuous: The share of the learned score that ties in the response left.
        dependent: How far the noise was taken to depend on X, from 0 to 1.
        disagrees: Whether the score estimates other slopes than Wilcoxon's does.
        curvature: The score's c_H at the pilot, each row held out.
        kernel_share: The share of it that was read off the sorted residuals themselves.
        inflation: The factor by which the score flatters its curvature on these residuals.
        noise: One more standard deviation of the slopes, from learning its shape.
    """

    enough_rows: Any
    continuous: Any
    dependent: Any
    disagrees: Any
    curvature: Any
    kernel_share: Any
    inflation: Any
    noise: Any

    def unless_unused(self, learned: jax.Array) -> "Learning":
        """The findings, adding nothing to the errors of a fit that ended on Wilcoxon's score."""
        neutral = {"curvature": jnp.nan, "kernel_share": 0, "inflation": 1, "noise": 0}
        kept = {k: jnp.where(learned, getattr(self, k), value) for k, value in neutral.items()}
        return dataclasses.replace(self, **kept)

    def remarks(self) -> list[str]:
        """Why a learned score was held back, and whether it changes what is estimated."""
        remarks = []
        if (self.continuous < 1 - _NOTICEABLE).any():
            remarks.append(
                "One value fills much of the response, so the learned score was held back toward "
                "Wilcoxon's."
            )
        if (self.dependent > _NOTICEABLE).any():
            remarks.append(
                "The noise depends on X, so the learned score was held back toward Wilcoxon's."
            )
        if self.disagrees.any():
            remarks.append(
                "The slopes that the learned score points to differ from Wilcoxon's by more than "
                "chance allows: the two estimate different things."
            )
        return remarks


class LearnedScore(NamedTuple):
    """Stage two's scoring, whether it was learned or is Wilcoxon's, and what learning found."""

    scoring: Scoring
    learned: jax.Array
    findings: Learning


def learn_score(problem: Problem, pilot: jax.Array, monotone: bool) -> LearnedScore:
    """Stage two's scoring; and whether it was learned or is Wilcoxon's, with the findings."""
    design, count = problem.design, problem.response.count
    residuals, dtype = problem.residuals(pilot), pilot.dtype
    order = argsort(residuals)
    weights = None if design.weights is None else design.weights[order]
    ordered, size = evenly_weighted(residuals[order], weights, count)
    grid = lay_out(ordered, size, sort(problem.response.values), count)
    blends = _blend.learn(grid)

    # Each blend has curvature 1 in bins, so its pull is the move from Wilcoxon's slopes to its own.
    rows = dependence.ranked_rows(design, residuals, order, count)
    density = grid.density(rows.middles)
    values = _blend.evaluate(blends, grid, count, len(order))
    used = jnp.arange(len(order), dtype=jnp.int32) < count
    changes = jnp.where(used[None], values[1:] - values[:1], 0)
    if weights is not None:  # Each row takes the value at the middle of its own stretch.
        changes = changes[:, (jnp.cumsum(weights) - weights / 2).astype(jnp.int32)]

    def pull_of(change: jax.Array) -> tuple[jax.Array, jax.Array]:
        change = jnp.where(used, change - jnp.sum(times(weights, change)) / design.count, 0)
        by_row = jnp.zeros_like(change).at[order].set(times(weights, change), unique_indices=True)
        return design.correlate(by_row), jnp.sum(by_row**2) / design.count**2

    pulls, variances = jax.vmap(pull_of)(changes)
    chi_squared = jnp.nan_to_num(jnp.sum(pulls**2, axis=1) / variances)
    smooth_differs, best_differs = dependence.normal_deviate(chi_squared, design.rank)
    counted = ~grid.is_gross(rows.residuals)
    evidence = jnp.maximum(dependence.evidence(rows, density, counted, design.rank), best_differs)
    dependent = jnp.clip((evidence - _DOUBT) / (_DISPROOF - _DOUBT), 0, 1)
    shares = grid.continuous * jnp.stack([dependent * _SHARE, 1 - dependent])
    unsure = jnp.sqrt(jnp.minimum(_UNSURE_ROWS / jnp.asarray(size, dtype), 1))
    mix = jnp.append(1 - jnp.sum(shares), shares)
    raw = mix @ values
    table = _blend.as_table(raw, count, monotone)

    enough_rows = jnp.asarray(size, dtype) >= _blend.MIN_ROWS + design.rank
    if design.effects is not None:
        enough_rows &= count >= ROWS_AN_EFFECT * design.effects.identified
    learned = enough_rows & (grid.continuous > 0) & jnp.isfinite(table[0])
    cells: Cells = choose(learned, even_cells(table, count), problem.scoring(wilcoxon()).cells)
    deviation = jnp.sum(jnp.where(used, table * raw, 0)) / design.count
    findings = Learning(
        enough_rows=enough_rows,
        continuous=grid.continuous,
        dependent=dependent,
        disagrees=(dependent > 0) & (smooth_differs > _DISAGREEMENT),
        curvature=1 / (deviation * grid.bin_width),
        kernel_share=jnp.clip(mix @ blends.kernel_share, 0, 1),
        inflation=1 + mix @ blends.flattery,
        noise=design.to_coef(jnp.nan_to_num(unsure * shares[0] * grid.bin_width * pulls[0])),
    )
    scoring = Scoring(cells, jnp.asarray(count, jnp.int32), design.weights)
    return LearnedScore(scoring, learned, findings)

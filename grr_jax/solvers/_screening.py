"""The r-algorithm on the few rows that can still change their score, for a quantile of long data.

Near the minimum, only the rows next to the score's jump cross it. The rest add a constant to the
sub-gradient (Portnoy and Koenker, 1997).
"""

import jax
import jax.numpy as jnp

from grr_jax._linear.problem import Point, Problem, rank_point
from grr_jax._support import control
from grr_jax.ranking._ranks import argsort, rank_scores, sort
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._dilation import Target, dilate
from grr_jax.solvers._loop import Log, choose

_SHARE = 32  # One row in this many is kept: several standard errors on each side of the jump.
_FARTHEST = 20  # Times the kept rows' distance from it. By then others have surely crossed.


def screen(
    problem: Problem,
    scoring: Scoring,
    start: Point,
    scale: jax.Array,
    target: Target,
    log: Log,
    max_steps: jax.Array,
) -> tuple[Point, jax.Array, Log]:
    """Descends from `start`, and says whether it reached the minimum over all the rows."""
    design, table, n = problem.design, scoring.table, problem.design.count
    lowest, highest, size = table[0], table[scoring.count - 1], len(table) // _SHARE
    below_jump = jnp.sum(table == lowest, dtype=jnp.int32)

    def on_few_rows() -> tuple[Point, jax.Array, Log]:
        residuals = problem.residuals(start.x)
        # A row far out in X moves further, so it is kept from further off.
        lengths = jnp.sqrt(1 + design.squared_distances())
        distances = jnp.abs(residuals - sort(residuals)[below_jump]) / lengths
        rows = argsort(distances)[:size]
        others = jnp.ones(len(table), bool).at[rows].set(False)
        first = jnp.sum(others & (start.memory == lowest), dtype=jnp.int32)
        own, Z = jax.lax.dynamic_slice(table, (first,), (size,)), design.whitened(rows)
        kept, scores = residuals[rows], start.memory[rows]

        def objective(theta: jax.Array, reference: Point | None) -> Point:
            moved = kept - Z @ (theta - start.x)
            now = rank_scores(moved, own)
            point = rank_point(
                theta, start.gradient - (now - scores) @ Z / n, moved, now, n, reference
            )
            assert reference is not None
            return point._replace(loss=reference.loss + point.change)

        # The few rows' loss may have no lower bound, as when they are all tied.
        reach = _FARTHEST * distances[rows[-1]]
        near = target._replace(allows=lambda theta: jnp.linalg.norm(theta - start.x) <= reach)
        end, converged, after = dilate(
            objective, start._replace(memory=scores), scale, near, log, max_steps // 2
        )
        point = problem.evaluate(scoring, end.x, start)
        flat = (start.memory == lowest) | (start.memory == highest) | jnp.isnan(residuals)
        held = jnp.all(flat & (point.memory == start.memory), where=others)
        return choose(held | (point.change < 0), point, start), converged & held, after

    one_jump = below_jump + jnp.sum(table == highest, dtype=jnp.int32) >= scoring.count - 1
    worthwhile = one_jump & (scoring.count >= 2 * size) & (max_steps > 0)
    return control.cond(worthwhile, on_few_rows, lambda: (start, jnp.bool(False), log))

"""The r-algorithm on the few rows that can still change their score, for a quantile of long data.

A problem, a quantile's scores and a start near the minimum go in, and the minimum comes out. From
there only the rows next to the score's jump cross it (Portnoy and Koenker, 1997). So

    g(theta) = g(start) - sum over those rows of (a_i(theta) - a_i(start)) Z_i / n.

One pass over all the rows then checks that no other has crossed.
"""

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Point, Problem, rank_point
from grr_jax._support import control
from grr_jax._support.control import choose
from grr_jax.ranking._ranks import argsort, rank_scores, sort
from grr_jax.solvers._loop import Descended, Log, StoppingRule
from grr_jax.solvers._r_algorithm import r_algorithm

_ONE_ROW_IN = 32  # One row in 32 is kept: several standard errors on each side of the jump.
# The search ends at this many times the kept rows' distance from the jump. By then others have
# surely crossed, and the kept rows' loss may have no lower bound, as when they are all tied.
_FARTHEST = 20


def descend_on_few_rows(
    problem: Problem,
    scoring: Scoring,
    start: Point,
    scale: jax.Array,
    stop: StoppingRule,
    log: Log,
    max_steps: jax.Array,
) -> Descended:
    """Descends from `start`. It has converged only if it reached the minimum over all the rows.

    It does nothing unless the scores are a quantile's, and leaves half of the steps unused, for the
    r-algorithm on all the rows.
    """
    design, table, n = problem.design, scoring.table, problem.design.count
    lowest, highest = table[0], table[scoring.count - 1]
    below_jump = jnp.sum(table == lowest, dtype=jnp.int32)
    above_jump = jnp.sum(table == highest, dtype=jnp.int32)
    size = len(table) // _ONE_ROW_IN

    def screened() -> Descended:
        residuals = problem.residuals(start.x)
        scores = start.memory  # A point remembers each row's score there.
        # A row far out in X moves further, so it is kept from further off.
        lengths = jnp.sqrt(1 + design.squared_distances())
        distances = jnp.abs(residuals - sort(residuals)[below_jump]) / lengths
        kept = argsort(distances)[:size]
        is_other = jnp.ones(len(table), bool).at[kept].set(False)

        # The kept rows share out the ranks that follow those of the other rows below the jump.
        first_rank = jnp.sum(is_other & (scores == lowest), dtype=jnp.int32)
        kept_table = jax.lax.dynamic_slice(table, (first_rank,), (size,))
        Z = design.rows(kept)
        kept_residuals, kept_scores = residuals[kept], scores[kept]

        def objective(theta: jax.Array, reference: Point | None) -> Point:
            """The loss over all the rows, if no other row has crossed the jump."""
            assert reference is not None
            moved = kept_residuals - Z @ (theta - start.x)
            new_scores = rank_scores(moved, kept_table)
            gradient = start.gradient - (new_scores - kept_scores) @ Z / n
            point = rank_point(theta, gradient, moved, new_scores, n, reference)
            return point._replace(loss=reference.loss + point.change)

        radius = _FARTHEST * distances[kept[-1]]
        nearby = stop._replace(allows=lambda theta: jnp.linalg.norm(theta - start.x) <= radius)
        first = start._replace(memory=kept_scores)
        end = r_algorithm(objective, first, scale, nearby, log, max_steps // 2)

        point = problem.evaluate(scoring, end.point.x, start)
        off_the_jump = (scores == lowest) | (scores == highest) | jnp.isnan(residuals)
        none_crossed = jnp.all(off_the_jump & (point.memory == scores), where=is_other)
        best = choose(none_crossed | (point.change < 0), point, start)
        return Descended(best, end.converged & none_crossed, end.log)

    one_jump = below_jump + above_jump >= scoring.count - 1
    worthwhile = one_jump & (scoring.count >= 2 * size) & (max_steps > 0)
    return control.cond(worthwhile, screened, lambda: Descended(start, jnp.bool(False), log))

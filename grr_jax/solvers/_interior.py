"""A quantile with many columns, as a linear program: by an interior point, on few of the rows.

A problem, the scores of the quantile at `probability` and a start go in, and the minimum comes out.
For residuals e, weights w and columns Z with a constant, the dual of the check loss is to

    maximise e'a,    for 0 <= a <= w and Z'a = (1 - probability) Z'w.

The multipliers of the equations are the move of the coefficients. Mehrotra's method finds them in
some 15 products of Z with itself, however uneven the columns or tied the rows.

Near the minimum only the rows next to the quantile can cross it, and the rest add a constant to Z'a
(Portnoy and Koenker, 1997). But a start may be far from the minimum, where the noise depends on X.
So the rows that are kept thin out with their distance, each standing for its neighbours in that
order. Their loss is the true one nearby, and about the true one further off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from numpy.typing import NDArray

from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Point, Problem
from grr_jax._support import control, linalg
from grr_jax._support.arrays import times
from grr_jax._support.blocks import LONG
from grr_jax._support.control import choose
from grr_jax.ranking._ranks import argsort, sort_weighted, weighted_quantile
from grr_jax.solvers._loop import Descended, Log, iterate

_MOST_ITERATIONS = 60  # Of Mehrotra's method, for one linear program.
_MOST_ROUNDS = 8  # Each chooses its rows anew, and solves one linear program.
_TO_BOUNDARY = 0.9995  # A step goes at most this share of the way, so as to stay inside.
_RIDGE = 1e-14  # Times its trace, keeps the Gram matrix positive definite through rounding.
_INFEASIBILITY = 1e-7  # The most by which Z'a may miss its target, for each row.

# These four are in units of tau = 1 / c_H.
_GAP = 1e-12  # The duality gap at which a linear program is solved, for each row.
_FIRST_MARGIN = 0.1  # Added to both parts of each residual, so that the start is inside.
_FARTHEST = 1000  # A row further off is moved in, which changes no sign.
_CLEARANCE = 1e-9  # A row that ends nearer the line than this may have crossed it.

# Long data keeps one row in this many, or this many rows a column, whichever is more.
_ONE_ROW_IN = 16
_ROWS_PER_COLUMN = 200


class _PrimalDual(NamedTuple):
    """An iterate of the interior point method, or a move of one. All but theta stay positive."""

    a: jax.Array  # The dual variables.
    s: jax.Array  # Their slack, w - a.
    down: jax.Array  # The negative part of the residuals e - Z theta.
    up: jax.Array  # Their positive part.
    theta: jax.Array

    @property
    def gap(self) -> jax.Array:
        """The duality gap, which is 0 at the optimum."""
        return self.a @ self.down + self.s @ self.up

    def along(self, move: "_PrimalDual") -> "_PrimalDual":
        """The iterate after the whole move, or most of the way to where a variable would reach 0.

        The dual and the primal variables each have a length of their own.
        """

        def length(first: jax.Array, second: jax.Array) -> jax.Array:
            """From the shares of their values that two vectors would lose in the whole move."""
            largest_loss = jnp.maximum(jnp.max(first), jnp.max(second))
            return 1 / jnp.maximum(largest_loss / _TO_BOUNDARY, 1)

        dual = length(-move.a / self.a, -move.s / self.s)
        primal = length(-move.down / self.down, -move.up / self.up)
        return _PrimalDual(
            a=self.a + dual * move.a,
            s=self.s + dual * move.s,
            down=self.down + primal * move.down,
            up=self.up + primal * move.up,
            theta=self.theta + primal * move.theta,
        )


def _mehrotra(
    Z: jax.Array, e: jax.Array, w: jax.Array, b: jax.Array, probability: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Maximises e'a for 0 <= a <= w and Z'a = b, by Mehrotra's predictor and corrector.

    Returns the multipliers of Z'a = b, and whether they were found. e is in units of tau.
    """
    total = jnp.sum(w)
    identity = jnp.eye(Z.shape[1], dtype=Z.dtype)

    def improved(state: tuple[_PrimalDual, jax.Array]) -> tuple[_PrimalDual, jax.Array]:
        at, iterations = state
        a, s, down, up = at.a, at.s, at.down, at.up
        q = 1 / (up / s + down / a)
        scaled = times(jnp.sqrt(q), Z)
        gram = scaled.T @ scaled
        factor = linalg.cholesky(gram + identity * (_RIDGE * jnp.trace(gram)))

        def newton(for_a: jax.Array, for_s: jax.Array) -> _PrimalDual:
            """The move to Z'a = b that, to first order, changes a * down and s * up by these."""
            rho = for_a / a - for_s / s
            d_theta = cho_solve((factor, True), (q * rho + a) @ Z - b)
            d_a = q * (rho - Z @ d_theta)
            return _PrimalDual(d_a, -d_a, (for_a - d_a * down) / a, (for_s + d_a * up) / s, d_theta)

        # The predictor heads for a gap of 0. The further it gets, the lower the corrector's target.
        predictor = newton(-a * down, -s * up)
        target = (at.along(predictor).gap / at.gap) ** 3 * at.gap / (2 * total) * w
        corrector = newton(
            target - a * down - predictor.a * predictor.down,
            target - s * up - predictor.s * predictor.up,
        )
        return at.along(corrector), iterations + 1

    def going(state: tuple[_PrimalDual, jax.Array]) -> jax.Array:
        at, iterations = state
        return (at.gap > _GAP * total) & (iterations < _MOST_ITERATIONS)

    start = _PrimalDual(
        a=(1 - probability) * w,
        s=probability * w,
        down=jnp.maximum(-e, 0) + _FIRST_MARGIN,
        up=jnp.maximum(e, 0) + _FIRST_MARGIN,
        theta=jnp.zeros_like(b),
    )
    end, _ = control.while_loop(going, improved, (start, jnp.int32(0)))
    feasible = jnp.linalg.norm(end.a @ Z - b) <= _INFEASIBILITY * total
    return end.theta, (end.gap <= _GAP * total) & feasible


def _thinning(n: int, p: int) -> tuple[NDArray[np.int_], NDArray[np.float64]]:
    """Which rows to keep, as places in the order of distance; and for how many rows each stands.

    Of the rows kept, the nearer half stand for themselves, and the rest are spaced geometrically.
    Short data, and data that would not be halved, keeps every row.
    """
    size = max(n // _ONE_ROW_IN, _ROWS_PER_COLUMN * p)
    if n <= LONG or 2 * size > n:
        return np.arange(n), np.ones(n)
    far = np.unique(np.geomspace(size // 2, n, size // 2).astype(int))
    edges = np.append(np.arange(size // 2), far)
    return edges[:-1], np.diff(edges).astype(float)


def is_quantile(scoring: Scoring) -> jax.Array:
    """Whether the scores rise in one jump: all but at most one equal the first or the last."""
    table, count = scoring.table, scoring.count
    used = jnp.arange(len(table), dtype=jnp.int32) < count
    at_either_end = (table == table[0]) | (table == table[count - 1])
    return (jnp.sum(at_either_end & used, dtype=jnp.int32) >= count - 1) & (table[0] < 0)


class _InteriorRound(NamedTuple):
    """The state after one linear program."""

    point: Point  # The best so far.
    converged: jax.Array  # Whether it is the minimum over all the rows.
    improved: jax.Array  # Whether the round lowered the loss. If not, another would do the same.


def interior_point(
    problem: Problem, scoring: Scoring, start: Point, tau: jax.Array, log: Log, max_steps: jax.Array
) -> Descended:
    """Descends from `start`. It has converged only if it reached the minimum over all the rows.

    `tau` is 1 / c_H, and not the quantile's probability. Each linear program counts as one step.
    """
    design, count = problem.design, scoring.count
    used = ~jnp.isnan(problem.response.values)
    weights = times(design.weights, used.astype(tau.dtype))
    lowest, highest = scoring.table[0], scoring.table[count - 1]
    probability = highest / (highest - lowest)
    places, stands_for = _thinning(*design.columns.values.shape)

    def one_round(state: _InteriorRound) -> tuple[_InteriorRound, jax.Array]:
        residuals = problem.residuals(state.point.x)
        centre = weighted_quantile(*sort_weighted(residuals, design.weights), count, probability)
        e = (residuals - centre) / tau

        # A row far out in X moves further, so it is kept from further off.
        lengths = jnp.sqrt(1 + design.squared_distances())
        kept = argsort(jnp.abs(e) / lengths)[places]
        Z = jnp.pad(design.rows(kept), ((0, 0), (1, 0)), constant_values=1)
        Z = jnp.where(used[kept, None], Z, 0)
        w = jnp.where(used, weights, 1)[kept] * stands_for
        kept_e = jnp.nan_to_num(jnp.clip(e[kept], -_FARTHEST, _FARTHEST))

        # b is set so that, at the start, the kept rows' sub-gradient is that of all the rows.
        scores = weights * ((e > 0).astype(e.dtype) - (1 - probability))
        centred_scores = scores - weights * jnp.sum(scores) / design.count
        score_sums = jnp.append(jnp.sum(scores), design.correlate(centred_scores) * design.count)
        b = (w * (e[kept] > 0).astype(e.dtype)) @ Z - score_sums
        move, solved = _mehrotra(Z, kept_e, w, b, probability)
        height_move, slopes_move = move[0], move[1:]

        # The answer is exact if no row that was dropped, reweighted or clipped has changed sides.
        fitted_move = height_move + design.apply(slopes_move)
        as_it_is = jnp.zeros_like(used).at[kept].set((stands_for == 1) & (kept_e == e[kept]))
        clearance = jnp.sign(e) * (jnp.clip(e, -_FARTHEST, _FARTHEST) - fitted_move)
        converged = solved & jnp.all(clearance > _CLEARANCE, where=used & ~as_it_is)

        trial = problem.evaluate(scoring, state.point.x + tau * slopes_move, state.point)
        improved = converged | (trial.change < 0)
        point = choose(improved, trial, state.point)
        return _InteriorRound(point, converged, improved), point.loss

    def going(state: _InteriorRound) -> jax.Array:
        return state.improved & ~state.converged

    first = _InteriorRound(start, converged=jnp.bool(False), improved=jnp.bool(True))
    last, log = iterate(one_round, going, first, log, jnp.minimum(max_steps, _MOST_ROUNDS))
    return Descended(last.point, last.converged, log)

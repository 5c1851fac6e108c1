"""A quantile with many columns, as a linear program: by an interior point, on few of the rows.

The dual of the check loss is to maximise e'a, for 0 <= a <= w and Z'a = (1 - tau) Z'w. Mehrotra's
method solves it in some 15 products of Z with itself, however uneven the columns or tied the rows.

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

from grr_jax._linear.problem import Point, Problem
from grr_jax._support import control
from grr_jax._support.blocks import LONG
from grr_jax._support.weights import times
from grr_jax.ranking._order_statistics import weighted_quantile
from grr_jax.ranking._ranks import argsort, sort_weighted
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._loop import Log, choose, iterate

_MOST_ITERATIONS, _MOST_ROUNDS, _TO_BOUNDARY = 60, 8, 0.9995
_GAP = 1e-12  # A row, times tau.
_FARTHEST = 1000  # Times tau. A row further off is moved in, which changes no sign.
_SHARE, _ROWS_A_COLUMN = 16, 200  # Long data keeps one row in so many, or this many a column.


class _Iterate(NamedTuple):
    """a + s is the rows' weights, and up - down their residuals at theta."""

    a: jax.Array
    s: jax.Array
    down: jax.Array
    up: jax.Array
    theta: jax.Array

    @property
    def gap(self) -> jax.Array:
        return self.a @ self.down + self.s @ self.up

    def along(self, move: "_Iterate") -> "_Iterate":
        """The whole move, or most of the way to the boundary, for the dual and primal apart."""
        limits = [
            jnp.max(-change / value) for value, change in zip(self[:4], move[:4], strict=True)
        ]
        first, second = (
            1 / jnp.maximum(jnp.maximum(*pair) / _TO_BOUNDARY, 1)
            for pair in (limits[:2], limits[2:])
        )
        lengths = first, first, second, second, second
        return _Iterate(*(v + t * d for v, t, d in zip(self, lengths, move, strict=True)))


def _solve(
    Z: jax.Array, e: jax.Array, w: jax.Array, right: jax.Array, level: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The multipliers of Z'a = right, and whether they were found. e is in units of tau."""
    total, identity = jnp.sum(w), jnp.eye(Z.shape[1], dtype=Z.dtype)

    def improved(state: tuple[_Iterate, jax.Array]) -> tuple[_Iterate, jax.Array]:
        a, s, down, up, _ = at = state[0]
        q = 1 / (up / s + down / a)
        gram = (roots := times(jnp.sqrt(q), Z)).T @ roots
        factor = jnp.linalg.cholesky(gram + identity * (1e-14 * jnp.trace(gram))), True

        def newton(for_a: jax.Array, for_s: jax.Array) -> _Iterate:
            """The move that changes a * down and s * up by these."""
            rho = for_a / a - for_s / s
            theta = cho_solve(factor, (q * rho + a) @ Z - right)
            move = q * (rho - Z @ theta)
            return _Iterate(move, -move, (for_a - move * down) / a, (for_s + move * up) / s, theta)

        first = newton(-a * down, -s * up)
        centre = (at.along(first).gap / at.gap) ** 3 * at.gap / (2 * total) * w
        move = newton(
            centre - a * down - first.a * first.down, centre - s * up - first.s * first.up
        )
        return at.along(move), state[1] + 1

    def going(state: tuple[_Iterate, jax.Array]) -> jax.Array:
        return (state[0].gap > _GAP * total) & (state[1] < _MOST_ITERATIONS)

    margins = jnp.maximum(-e, 0) + 0.1, jnp.maximum(e, 0) + 0.1
    start = _Iterate((1 - level) * w, level * w, *margins, jnp.zeros_like(right))
    end = control.while_loop(going, improved, (start, jnp.int32(0)))[0]
    feasible = jnp.linalg.norm(end.a @ Z - right) <= 1e-7 * total
    return end.theta, (end.gap <= _GAP * total) & feasible


def _thinning(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """The places that are kept, by distance, and for how many each stands. Half stand for one."""
    if n <= LONG or 2 * (size := max(n // _SHARE, _ROWS_A_COLUMN * p)) > n:
        return np.arange(n), np.ones(n)
    far = np.unique(np.geomspace(size // 2, n, size // 2).astype(int))
    edges = np.append(np.arange(size // 2), far)
    return edges[:-1], np.diff(edges).astype(float)


def is_quantile(scoring: Scoring) -> jax.Array:
    table, count = scoring.table, scoring.count
    ends = (table == table[0]) | (table == table[count - 1])
    return (
        jnp.sum(ends & (jnp.arange(len(table), dtype=jnp.int32) < count), dtype=jnp.int32)
        >= count - 1
    ) & (table[0] < 0)


def interior_point(
    problem: Problem, scoring: Scoring, start: Point, tau: jax.Array, log: Log, max_steps: jax.Array
) -> tuple[Point, jax.Array, Log]:
    """Descends from `start`, and says whether it reached the minimum over all the rows."""
    design, count, used = problem.design, scoring.count, ~jnp.isnan(problem.response.values)
    lowest, highest = scoring.table[0], scoring.table[count - 1]
    level, weights = highest / (highest - lowest), times(design.weights, used.astype(tau.dtype))
    places, sizes = _thinning(*design.columns.values.shape)
    # A row far out in X moves further, so it is kept from further off.
    lengths = jnp.sqrt(1 + design.squared_distances())

    def one_round(state: tuple[Point, jax.Array]) -> tuple[tuple[Point, jax.Array], jax.Array]:
        residuals = problem.residuals((point := state[0]).x)
        centre = weighted_quantile(*sort_weighted(residuals, design.weights), count, level)
        e = (residuals - centre) / tau
        rows = argsort(jnp.abs(e) / lengths)[places]
        Z = jnp.pad(design.whitened(rows), ((0, 0), (1, 0)), constant_values=1)
        Z, w = jnp.where(used[rows, None], Z, 0), jnp.where(used, weights, 1)[rows] * sizes
        scores = weights * ((e > 0).astype(e.dtype) - (1 - level))
        pull = design.correlate(scores - weights * jnp.sum(scores) / design.count) * design.count
        right = (w * (e[rows] > 0).astype(e.dtype)) @ Z - jnp.append(jnp.sum(scores), pull)
        near = jnp.nan_to_num(jnp.clip(e[rows], -_FARTHEST, _FARTHEST))
        move, solved = _solve(Z, near, w, right, level)

        theta = point.x + tau * move[1:]
        moved = move[0] + design.apply(move[1:]) - design.mean @ (design.whitener @ move[1:])
        exact = jnp.zeros_like(used).at[rows].set((sizes == 1) & (near == e[rows]))
        margin = jnp.sign(e) * (jnp.clip(e, -_FARTHEST, _FARTHEST) - moved)
        done = solved & jnp.all(margin > 1e-9, where=used & ~exact)
        found = problem.evaluate(scoring, theta, point)
        better = done | (found.change < 0)
        status = jnp.where(done, 1, jnp.where(better, 0, -1)).astype(jnp.int32)
        return (choose(better, found, point), status), jnp.where(better, found.loss, point.loss)

    steps = jnp.minimum(max_steps, _MOST_ROUNDS)
    (point, status), log = iterate(
        one_round, lambda s: s[1] == 0, (start, jnp.int32(0)), log, steps
    )
    return point, status == 1, log

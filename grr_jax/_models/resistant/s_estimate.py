"""A line that up to half of the rows cannot move: an S-estimate, searched for from random subsets.

Whitened rows go in, and out comes the line of least scale s (Rousseeuw and Yohai, 1984), where

    sum(share_i rho(r_i / s)) = (n - p - 1) / 2n,    rho(u) = 1 - (1 - min((u / 1.547)^2, 1))^3.

rho is Tukey's bisquare. The rows' shares sum to 1, and are small far out in X. Without that, a
tight cluster there would give the least scale to the line that runs through it.

Each subset of p + 1 rows gives a line, and a few cheap steps improve each. The best of them are
then refined by reweighted least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from grr_jax._support import control, linalg, randomness
from grr_jax._support.arrays import in_floats
from grr_jax._support.types import Count, Scalar
from grr_jax.ranking._ranks import count_below, sort, thin

# Up to this many columns, a subset is clean 99 times in 100 where bad rows hold 20% of the shares.
MOST_PROTECTED = 20
_MOST_SUBSETS = 512
_MOST_SUBSETS_FROM = 15  # Columns. With fewer, half as many subsets give that protection.
_SUBSETS_AT_ONCE = 32
_FINALISTS = 2  # The subsets' lines that are refined.

_BISQUARE = 1.547  # Times s, where rho reaches 1. It makes s the deviation of normal noise.
_SCALE_ROWS = 31  # The median of this many residuals gives a first scale.
_ROUGH_STEPS = 5  # Gradient steps, for each subset.
_OVER_RELAXATION = 1.8  # Their length. Any under 2 still descends, since the columns are white.
_EXACT_STEPS = 6  # Steps of reweighted least squares, for each finalist.
_SCALE_STEPS = 3  # Steps after those that move only the scale, so that finalists can be compared.
_RIDGE = 1e-3  # Rows. What a subset leaves open, such as a rare category's slope, stays as it was.
_RIDGE_ROUNDINGS = 10  # Of the Gram matrix's trace, which keep it positive definite.
_LARGEST = 1e15  # A residual whose square is within float32.


class Line(NamedTuple):
    """A candidate for the S-estimate."""

    theta: jax.Array  # The coefficients of Z, with the constant's.
    scale: jax.Array  # s.


class BisquareProblem(NamedTuple):
    """The rows on which the S-estimate is sought."""

    Z: jax.Array  # The columns, with the constant. They are white under `shares`.
    y: jax.Array
    shares: jax.Array  # They sum to 1, and are 0 past the first n rows.
    n: jax.Array  # The number of rows in use.
    least_scale: jax.Array  # A floor under s, which is 0 where half of the rows are on a line.
    p: jax.Array  # The number of slopes.

    def with_first_scale(self, theta: jax.Array) -> Line:
        """The line of these coefficients, with a scale from the median of a few residuals."""
        rows, _ = thin(jnp.maximum(self.n, _SCALE_ROWS), _SCALE_ROWS, theta.dtype)
        rows %= self.n
        sizes = sort(jnp.abs(self.y[rows] - self.Z[rows] @ theta))
        return Line(theta, jnp.maximum(_BISQUARE * sizes[_SCALE_ROWS // 2], self.least_scale))

    def stepped(
        self, line: Line, steps: int, move: Callable[[jax.Array, jax.Array], Scalar]
    ) -> Line:
        """The line after some steps, each of which adds `move(weights, residuals)` to theta.

        The weights are share_i rho'(u_i) / u_i, up to a factor, for u = r / s. Each step also takes
        s one fixed-point step nearer the root of its equation.
        """

        def step(_: jax.Array, line: Line) -> Line:
            residuals = self.y - self.Z @ line.theta
            inside = 1 - jnp.minimum((residuals / (_BISQUARE * line.scale)) ** 2, 1)
            mean_rho = 1 - self.shares @ inside**3
            free_share = (jnp.maximum(self.n - self.p - 1, 1) / self.n).astype(inside.dtype)
            scale = jnp.maximum(line.scale * (2 * mean_rho / free_share), self.least_scale)
            return Line(line.theta + move(self.shares * inside**2, residuals), scale)

        return control.fori_loop(steps, step, line)

    def refined(self, line: Line) -> Line:
        """The line after a few steps of reweighted least squares on all the rows."""

        def exact_move(weights: jax.Array, residuals: jax.Array) -> jax.Array:
            return _least_squares(self.Z, weights * self.n.astype(weights.dtype), residuals)

        line = self.stepped(line, _EXACT_STEPS, exact_move)
        return self.stepped(line, _SCALE_STEPS, lambda *_: 0)

    def from_subset(self, subset: jax.Array, taken: jax.Array) -> Line:
        """The line through the rows of `subset` that `taken` marks, after a few gradient steps."""

        def gradient_move(weights: jax.Array, residuals: jax.Array) -> jax.Array:
            return _OVER_RELAXATION * (weights * residuals) @ self.Z

        theta = _least_squares(self.Z[subset], taken.astype(self.Z.dtype), self.y[subset])
        return self.stepped(self.with_first_scale(theta), _ROUGH_STEPS, gradient_move)


def _least_squares(Z: jax.Array, weights: jax.Array, y: jax.Array) -> jax.Array:
    """The coefficients of weighted least squares, with a small ridge. Weights count as rows."""
    gram = Z.T * weights[None] @ Z
    ridge = _RIDGE + _RIDGE_ROUNDINGS * jnp.finfo(Z.dtype).eps * jnp.trace(gram)
    factor = linalg.cholesky(gram + ridge * jnp.eye(len(gram), dtype=Z.dtype))
    return cho_solve((factor, True), (weights * y) @ Z)


def subsets_needed(p: int) -> int:
    """For a chance of 999 in 1,000 that one is clean, where bad rows hold 40% of the shares.

    One is clean with chance q = 0.6^(p + 1), and (1 - q)^(7 / q) < 0.001. The number is capped.
    """
    most = _MOST_SUBSETS if _MOST_SUBSETS_FROM <= p <= MOST_PROTECTED else _MOST_SUBSETS // 2
    return int(min(7 / 0.6 ** min(p + 1, MOST_PROTECTED), most))


def _best(lines: Line, count: int) -> Line:
    """Of a stack of lines, the `count` of least scale."""
    _, kept = jax.lax.top_k(-jnp.nan_to_num(lines.scale, nan=jnp.inf), count)
    return jax.tree.map(lambda leaf: leaf[kept], lines)


def _stacked(first: Line, second: Line) -> Line:
    """Two stacks of lines as one."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def resistant_line(problem: BisquareProblem, subsets: Count | None) -> Line:
    """The S-estimate, searched for from theta = 0 and from this many subsets, or from none.

    The subsets are pseudo-random, but always the same, so the line depends on the data alone.
    """
    size, dtype = problem.Z.shape[1], problem.Z.dtype
    base = problem.refined(problem.with_first_scale(jnp.zeros(size, dtype)))
    if subsets is None:
        return problem.refined(base)
    cumulative_shares = jnp.cumsum(problem.shares)
    taken = jnp.arange(size, dtype=jnp.int32) <= problem.p  # Z may be padded past p + 1 columns.

    # The subsets only point the way, so float32 serves, once the base line is taken off.
    residuals = jnp.clip(problem.y - problem.Z @ base.theta, -_LARGEST, _LARGEST)
    rough = in_floats(problem._replace(y=residuals), jnp.float32)

    def try_more(batch: jax.Array, finalists: Line) -> Line:
        # A subset is a column, so its first numbers do not depend on how many are drawn.
        key = jax.random.fold_in(randomness.key_of(0), batch * _SUBSETS_AT_ONCE)
        draws = randomness.uniform(key, (size, _SUBSETS_AT_ONCE))
        # Each row is drawn with its share as its chance.
        rows = count_below(cumulative_shares, problem.n - 1, draws.astype(dtype))
        moves = jax.vmap(rough.from_subset, (1, None))(rows, taken)
        lines = Line(base.theta[None] + moves.theta.astype(dtype), moves.scale.astype(dtype))
        return _best(_stacked(finalists, lines), _FINALISTS)

    no_lines = Line(jnp.zeros((_FINALISTS, size), dtype), jnp.full(_FINALISTS, jnp.inf, dtype))
    finalists = control.fori_loop(-(-subsets // _SUBSETS_AT_ONCE), try_more, no_lines)
    candidates = _stacked(jax.tree.map(lambda leaf: leaf[None], base), finalists)
    winner = _best(jax.vmap(problem.refined)(candidates), 1)
    return jax.tree.map(lambda leaf: leaf[0], winner)

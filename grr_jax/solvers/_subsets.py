"""A line that up to half of the rows cannot move: an S-estimate, searched for from random subsets.

It minimises the scale s at which the mean of Tukey's bisquare rho(r / s) is (n - p - 1) / 2n
(Rousseeuw and Yohai, 1984). Rows count by `shares`, which are small far out in X. Without those, a
tight cluster there would give the least scale to the line that runs through it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from grr_jax._support import control, randomness
from grr_jax.ranking._order_statistics import count_below, thin
from grr_jax.ranking._ranks import sort

# Up to this many columns, a subset is clean 99 times in 100 where bad rows hold 20% of the shares.
MOST_PROTECTED = 20
_MOST_SUBSETS, _MOST_SUBSETS_FROM, _CHUNK = 512, 15, 32
_BISQUARE = 1.547  # Times s, where rho reaches 1. It makes s the deviation of normal noise.
_ROUGH_STEPS, _EXACT_STEPS, _FINALISTS = 5, 6, 2
_OVER_RELAXATION = 1.8  # Any factor under 2 still descends, since the columns are white.
_RIDGE = 1e-3  # Rows. What a subset leaves open, such as a rare category's level, stays as it was.
_LARGEST = 1e15  # Its square is within float32.
_SCALE_ROWS = 31  # The median of so many residuals is a first scale.


class Line(NamedTuple):
    theta: jax.Array
    scale: jax.Array


class Rows(NamedTuple):
    """Z holds the constant, and is white under `shares`. They sum to 1, and are 0 past `number`."""

    Z: jax.Array
    y: jax.Array
    shares: jax.Array
    number: jax.Array
    least_scale: jax.Array
    p: jax.Array

    def start(self, theta: jax.Array) -> Line:
        rows, _ = thin(jnp.maximum(self.number, _SCALE_ROWS), _SCALE_ROWS, theta.dtype)
        rows %= self.number
        sizes = sort(jnp.abs(self.y[rows] - self.Z[rows] @ theta))
        return Line(theta, jnp.maximum(_BISQUARE * sizes[_SCALE_ROWS // 2], self.least_scale))

    def judged(self, line: Line) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The residuals, the rows' weights in the next step, and a better scale."""
        residuals = self.y - self.Z @ line.theta
        inside = 1 - jnp.minimum((residuals / (_BISQUARE * line.scale)) ** 2, 1)
        free = (jnp.maximum(self.number - self.p - 1, 1) / self.number).astype(inside.dtype)
        scale = line.scale * (2 * (1 - self.shares @ inside**3) / free)
        return residuals, self.shares * inside**2, jnp.maximum(scale, self.least_scale)

    def solved(self, Z: jax.Array, weights: jax.Array, residuals: jax.Array) -> jax.Array:
        gram = Z.T * weights[None] @ Z
        ridge = _RIDGE + 10 * jnp.finfo(Z.dtype).eps * jnp.trace(gram)
        factor = jnp.linalg.cholesky(gram + ridge * jnp.eye(len(gram), dtype=Z.dtype))
        return cho_solve((factor, True), (weights * residuals) @ Z)

    def refined(self, line: Line) -> Line:
        def step(_: Any, line: Line) -> Line:
            residuals, weights, scale = self.judged(line)
            weights *= self.number.astype(weights.dtype)
            return Line(line.theta + self.solved(self.Z, weights, residuals), scale)

        line = control.fori_loop(_EXACT_STEPS, step, line)
        return control.fori_loop(3, lambda _, at: at._replace(scale=self.judged(at)[2]), line)

    def from_subset(self, rows: jax.Array, taken: jax.Array) -> Line:
        def step(_: Any, line: Line) -> Line:
            residuals, weights, scale = self.judged(line)
            return Line(line.theta + _OVER_RELAXATION * (weights * residuals) @ self.Z, scale)

        Z = self.Z[rows]
        through = self.solved(Z, taken.astype(Z.dtype), self.y[rows])
        return control.fori_loop(_ROUGH_STEPS, step, self.start(through))


def subsets_needed(p: int) -> int:
    """For a chance of 999 in 1,000 that one is clean, where bad rows hold 40% of the shares."""
    most = _MOST_SUBSETS if _MOST_SUBSETS_FROM <= p <= MOST_PROTECTED else _MOST_SUBSETS // 2
    return int(min(7 / 0.6 ** min(p + 1, MOST_PROTECTED), most))


def _best(lines: Line, count: int) -> Line:
    _, kept = jax.lax.top_k(-jnp.nan_to_num(lines.scale, nan=jnp.inf), count)
    return jax.tree.map(lambda leaf: leaf[kept], lines)


def resistant_line(rows: Rows, subsets: Any) -> Line:
    """From the level line and from `subsets` sets of p + 1 rows, which may be None.

    The sets are pseudo-random, but always the same, so the line depends on the data alone.
    """
    size, dtype = rows.Z.shape[1], rows.Z.dtype
    base = rows.refined(rows.start(jnp.zeros(size, dtype)))
    if subsets is None:
        return rows.refined(base)
    through, taken = jnp.cumsum(rows.shares), jnp.arange(size, dtype=jnp.int32) <= rows.p

    # The subsets only point the way, so float32 serves, once the base is taken off.
    rough = jax.tree.map(
        lambda leaf: leaf.astype(jnp.float32) if leaf.dtype == dtype else leaf,
        rows._replace(y=jnp.clip(rows.y - rows.Z @ base.theta, -_LARGEST, _LARGEST)),
    )

    def joined(first: Line, second: Line) -> Line:
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)

    def search(state: tuple[jax.Array, Line]) -> tuple[jax.Array, Line]:
        done, best = state
        # A subset is a column, so its first numbers do not depend on how many are drawn.
        draws = randomness.uniform(jax.random.fold_in(randomness.key_of(0), done), (size, _CHUNK))
        chosen = count_below(through, rows.number - 1, draws.astype(dtype))
        found = jax.vmap(rough.from_subset, (1, None))(chosen, taken)
        found = Line(base.theta[None] + found.theta.astype(dtype), found.scale.astype(dtype))
        return done + _CHUNK, _best(joined(best, found), _FINALISTS)

    none = Line(jnp.zeros((_FINALISTS, size), dtype), jnp.full(_FINALISTS, jnp.inf, dtype))
    _, best = control.while_loop(lambda state: state[0] < subsets, search, (jnp.int32(0), none))
    finalists = jax.vmap(rows.refined)(joined(jax.tree.map(lambda leaf: leaf[None], base), best))
    return jax.tree.map(lambda leaf: leaf[0], _best(finalists, 1))

"""Finding the rows that are both far out in X and far from the line that the others follow."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._fits.resistant.distances import (
    chi_squared_at,
    inverse_root,
    median,
    say_of,
    scatter_of,
    unit_scatter,
    units_of,
)
from grr_jax._fits.resistant.outlying import (
    GROSS,
    Residuals,
    Rules,
    cluster_directions,
    fence_of,
    own_distances,
    tilts,
    wary_directions,
)
from grr_jax._fits.shared.data import Data
from grr_jax._linear.design import Columns
from grr_jax._linear.problem import Observed
from grr_jax._support import control
from grr_jax._support.blocks import by_row, fold
from grr_jax._support.padding import SMALL_COLUMNS
from grr_jax._support.runtime import program
from grr_jax.ranking._order_statistics import thin
from grr_jax.ranking._ranks import argsort
from grr_jax.solvers._subsets import BisquareProblem, resistant_line, subsets_needed

# The search and the rules read so many rows, evenly spread. The rules then judge them all.
_SEARCHED_ROWS, _RULE_ROWS = 512, 8192
_ROUNDS = 5  # Rows far out but on the line return one after another, each fixing it further out.
_SETTLED = 0.02  # The share of rows that may still change sides, if none is far out.
_FIRST_FENCE = 2.5  # Times the start's scale.
_OUTSIDE_CORE = 3.1  # A normal deviate of the distance. Rows past it do not shape the scatter.
# A row further off than so many fences, or the root of that where the line's own error is what
# counts, would be set aside in any sample.
_CLEAR = 4
_ATOM = 0.3  # With this share of the response at its median, a level line fits those rows exactly.
_UNKNOWN = 1e-6  # Rows. A direction that holds less than this of one is undetermined.


class Screening(NamedTuple):
    """What was found of each row.

    Attributes:
        kept: Whether to keep it.
        distances: Its robust distance, over the one that counts as far out.
        doubtful: Whether it is set aside, but so near the fence that another sample might keep it.
    """

    kept: Any
    distances: Any
    doubtful: Any


def _with_constant(standard: jax.Array) -> jax.Array:
    return jnp.pad(standard, ((0, 0), (1, 0)), constant_values=1)


def _capped(Z: jax.Array, rows: jax.Array, n: jax.Array) -> jax.Array:
    """Weights for those rows, so that none outweighs n others by more than the dtype can hold."""
    most = n.astype(Z.dtype) * jnp.finfo(Z.dtype).eps ** -0.25
    return jnp.where(rows, jnp.minimum(most / jnp.sum(Z**2, axis=1), 1), 0)


def _root_of(gram: jax.Array) -> jax.Array:
    return inverse_root(gram, _UNKNOWN + 10 * jnp.finfo(gram.dtype).eps * jnp.trace(gram))


def _least_scale(y: jax.Array, used: jax.Array) -> jax.Array:
    """Of the noise. The other values of a count or a flag are no outliers beside its usual one."""
    atom = jnp.mean(y == 0, where=used, dtype=y.dtype) >= _ATOM
    usual = jnp.where(atom, jnp.nan_to_num(median(jnp.abs(y), used & (y != 0))), 0)
    return jnp.maximum(usual, 1000 * jnp.finfo(y.dtype).eps)


def _farthest(X: jax.Array, centre: jax.Array, used: jax.Array) -> jax.Array:
    def step(most: jax.Array, X: jax.Array, used: jax.Array) -> tuple[jax.Array, None]:
        sizes = jnp.where(used[:, None], jnp.abs(X - centre[None]), 0)
        return jnp.maximum(most, jnp.max(sizes, axis=0)), None

    return fold(step, jnp.zeros_like(centre), X, used)[0]


def _in_own_order(X: jax.Array, y: jax.Array, used: jax.Array) -> jax.Array:
    """An order of the rows that no shuffle or change of units alters. Masked ones are last."""
    mean = used.astype(X.dtype) @ X / jnp.sum(used, dtype=X.dtype)
    size = _farthest(X, mean, used)
    squares = by_row(lambda X: jnp.nansum(((X - mean[None]) / size[None]) ** 2, axis=1), X)
    by_distance = argsort(squares.astype(jnp.float32))
    # Rounding lets the two rows either side of the median tie, as they do in exact arithmetic.
    return by_distance[argsort(jnp.abs(y[by_distance]).astype(jnp.float32))]


@program
def _screen(data: Observed, subsets: Any) -> Screening:
    data = jax.lax.stop_gradient(data)
    X = data.X.values if isinstance(data.X, Columns) else data.X
    (n, p), dtype, eps = X.shape, X.dtype, jnp.finfo(X.dtype).eps
    used = jnp.ones(n, bool) if data.where is None else data.where
    X, response = (
        X if isinstance(data.X, Columns) else jnp.where(used[:, None], X, 0),
        data.response(),
    )
    y = response.values / jnp.where(response.scale == 0, 1, response.scale)
    index, real = thin(response.count, min(n, _RULE_ROWS), dtype)
    sample = _in_own_order(X, y, used)[index]
    y = jnp.where(used, y, 0)

    units = units_of(X[sample], real)
    widest = _farthest(X, units.centre, used)
    # A category may be too rare to be in the sample, and a padded column is constant.
    scale = jnp.where(units.scale > 0, units.scale, jnp.where(widest > 0, widest, 1))
    units = units._replace(scale=scale)
    own, scatter = units.standard(X[sample]), unit_scatter(units.measured, dtype)
    shares, design = say_of(own, units.measured, real), _with_constant(own)
    gram = design.T * shares[None] @ design
    whitener = inverse_root(gram, 10 * eps * jnp.trace(gram))
    Z, own_y, count = design @ whitener, y[sample], jnp.sum(real, dtype=jnp.int32)

    narrow = p <= SMALL_COLUMNS
    few, distinct = thin(count, min(len(Z), _SEARCHED_ROWS) if narrow else len(Z), dtype)
    counted, least = jnp.where(distinct, shares[few], 0), _least_scale(own_y, real)
    searched, slopes = jnp.sum(distinct, dtype=jnp.int32), jnp.sum(data.only, dtype=jnp.int32)
    rows = BisquareProblem(Z[few], own_y[few], counted / jnp.sum(counted), searched, least, slopes)
    line = resistant_line(rows, subsets if narrow else None)

    def located(rules: Rules, shaping: jax.Array) -> tuple[Rules, Any, Any, Any]:
        """The rules with the scatter of the rows on the line; those rows, the far and the kept."""
        deleted, old = rules.residuals(Z, own_y, shaping), rules.scatter
        residuals = deleted.studentized()
        on = real & (jnp.abs(residuals) <= rules.fence)
        squares = old.squared_distances(own)
        edge = jnp.maximum(chi_squared_at(_OUTSIDE_CORE, old.df), median(squares, on))
        scatter = scatter_of(own, old.measured, on & (squares <= edge), on)
        sides = real[None] & jnp.stack([residuals > rules.fence, residuals < -rules.fence])
        wary = wary_directions(scatter, own, sides, real & (own_distances(scatter, own) > 1))
        rules = rules._replace(
            scatter=scatter, clusters=cluster_directions(scatter, own, sides), wary=wary
        )
        off, far = rules.fences_off(deleted, own), real & (rules.distances(own) > 1)
        on, gross = real & (off <= 1), real & ~far & (off > GROSS)

        def tilted() -> jax.Array:
            root = _root_of(Z.T * _capped(Z, on, jnp.sum(on))[None] @ Z)
            return tilts(Z @ root, on, jnp.where(gross, jnp.sign(residuals), 0))

        rules = rules._replace(tilted=control.cond(jnp.any(gross), tilted, lambda: jnp.any(gross)))
        return rules, on, far, real & ~rules.set_aside(off, far)

    def improved(rules: Rules, on: jax.Array, kept: jax.Array) -> Rules:
        weights = _capped(Z, on, jnp.sum(on))
        root = _root_of(Z.T * weights[None] @ Z)
        pull = jnp.where(on, weights * (own_y - Z @ rules.theta), 0) @ Z
        moved = rules._replace(theta=rules.theta + root @ (pull @ root), root=root, centre=zero)
        centre, fence = fence_of(moved.residuals(Z, own_y, weights).studentized(), kept)
        moved = moved._replace(centre=centre, fence=jnp.maximum(fence, _FIRST_FENCE * least))
        return moved

    def turn(state: tuple[Rules, jax.Array, jax.Array]) -> tuple[Rules, jax.Array, jax.Array]:
        """The last one only finds the scatter."""
        rules, before, left = state
        rules, on, far, kept = located(rules, _capped(Z, before, jnp.sum(before)))
        # The start is rough, and may meet a far-out row by chance. Rows that only lie toward a
        # cluster stay: without them the line would be so uncertain there as to let the cluster in.
        trusted = (own_distances(rules.scatter, own) <= 1) | (left < _ROUNDS)
        on, kept = on & trusted, kept & trusted
        changed = jnp.sum(on != before, dtype=dtype) > _SETTLED * count.astype(dtype)
        going = (changed | jnp.any((on != before) & far) | (left == _ROUNDS)) & (left > 0)
        rules = control.cond(going, lambda: improved(rules, on, kept), lambda: rules)
        return rules, jnp.where(going, on, before), jnp.where(going, left - 1, -1)

    zero, fence = jnp.zeros((), dtype), _FIRST_FENCE * line.scale
    rules = Rules(
        line.theta,
        jnp.zeros_like(gram),
        zero,
        fence,
        scatter,
        jnp.zeros((2, p), dtype),
        jnp.zeros((2, p), dtype),
        jnp.zeros((), bool),
    )
    rules, on, _ = control.while_loop(lambda s: s[2] >= 0, turn, (rules, real, jnp.int32(_ROUNDS)))

    shaping = jnp.zeros(n, dtype).at[sample].max(_capped(Z, on, jnp.sum(on)))

    def judge(
        gram: jax.Array, X: jax.Array, y: jax.Array, used: jax.Array, shaping: jax.Array
    ) -> tuple[Any, Any]:
        Z = _with_constant(standard := units.standard(X)) @ whitener
        distances = rules.distances(standard)
        off = rules.fences_off(deleted := rules.residuals(Z, y, shaping), standard)
        clear = rules.fences_off(Residuals(*(part / _CLEAR for part in deleted)), standard) > 1
        aside = used & rules.set_aside(off, distances > 1)
        gram += Z.T * _capped(Z, used & ~aside, jnp.asarray(response.count))[None] @ Z
        return gram, (distances, aside, clear)

    def has_a_line(X: jax.Array) -> jax.Array:
        """Rows that alone determine a slope stay: there is no other line for them to be off."""
        Z = _with_constant(units.standard(X)) @ whitener
        return jnp.sum((Z @ _root_of(of_rest)) ** 2, axis=1) < jnp.sum(Z**2, axis=1)

    of_rest, (distances, aside, clear) = fold(judge, jnp.zeros_like(gram), X, y, used, shaping)
    aside &= by_row(has_a_line, X)
    # Bad values must reach the fit, which names them.
    sound = jnp.isfinite(response.scale) & jnp.all(jnp.isfinite(widest))
    enough = jnp.sum(used & ~aside, dtype=jnp.int32) >= slopes + 2
    aside &= sound & enough
    return Screening(used & ~aside, distances, aside & ~clear)


def screen(data: Data, subsets: int | None = None) -> Screening:
    """It ignores the sizes of any weights. `subsets` is how many to try, if not enough for all."""
    count = np.int32(subsets_needed(data.X.shape[1]) if subsets is None else subsets)
    plain = dataclasses.replace(data, weights=None, about_median=True)
    return plain.run(_screen, count, trim=lambda found, n, _: Screening(*(a[:n] for a in found)))

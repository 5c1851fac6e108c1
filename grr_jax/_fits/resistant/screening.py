"""Finding the rows that are both far out in X and far from the line that the others follow.

X and y go in, and a verdict on each row comes out. The steps are those of "Setting rows aside" in
docs/method.md:

    `subsample`     picks the rows to learn from, and puts them in robust units
    `_s_estimate`   finds a line that up to half of them cannot move (step 1)
    `refitting`     improves it, and learns when a row is off it or far out (steps 2 to 5)
    `_judge`        applies those rules, which `outlying` defines, to all the rows
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._fits.resistant.outlying import DeletedResiduals, Rules
from grr_jax._fits.resistant.refitting import capped_weights, inverse_gram_root, settled_rules
from grr_jax._fits.resistant.subsample import AllRows, Subsample, all_rows, subsample_of
from grr_jax._fits.shared.data import Data
from grr_jax._linear.problem import Observed
from grr_jax._support.blocks import by_row, fold
from grr_jax._support.padding import SMALL_COLUMNS, ByRow
from grr_jax._support.runtime import program
from grr_jax.ranking._order_statistics import thin
from grr_jax.solvers._subsets import BisquareProblem, Line, resistant_line, subsets_needed

_SEARCHED_ROWS = 512  # The search from subsets reads so many rows of the subsample, evenly spread.
# A row further off than so many fences, or the root of that where the line's own error is what
# counts, would be set aside in any sample.
_BEYOND_DOUBT = 4


class Screening(NamedTuple):
    """What was found of each row.

    Attributes:
        kept: Whether to keep it.
        distances: Its robust distance, over the one that counts as far out.
        doubtful: Whether it is set aside, but so near the fence that another sample might keep it.
    """

    kept: ByRow
    distances: ByRow
    doubtful: ByRow


def _s_estimate(sample: Subsample, n_slopes: jax.Array, subsets: jax.Array) -> Line:
    """Step 1: the S-estimate, searched for from so many random subsets of the rows.

    With many columns no subset is likely to be clean. The search then starts from the level line
    alone, and reads the whole subsample.
    """
    size, p = sample.standard.shape
    few_columns = p <= SMALL_COLUMNS
    searched = min(size, _SEARCHED_ROWS) if few_columns else size
    index, distinct = thin(sample.count, searched, sample.Z.dtype)
    weights = jnp.where(distinct, sample.weights[index], 0)
    weights /= jnp.sum(weights)
    count = jnp.sum(distinct, dtype=jnp.int32)
    rows = BisquareProblem(
        sample.Z[index], sample.y[index], weights, count, sample.least_scale, n_slopes
    )
    return resistant_line(rows, subsets if few_columns else None)


class _Verdicts(NamedTuple):
    """What the rules say of each row.

    Attributes:
        distances: Its robust distance, over the one that counts as far out.
        aside: Whether they set it aside.
        beyond_doubt: Whether it is so far off the line that any sample would find it so.
    """

    distances: jax.Array
    aside: jax.Array
    beyond_doubt: jax.Array


def _judge(
    rows: AllRows, sample: Subsample, rules: Rules, sample_weights: jax.Array
) -> tuple[jax.Array, _Verdicts]:
    """Z'WZ over the rows that the rules keep, and the verdicts, in one pass over all the rows.

    `sample_weights` are the subsample's weights in the line. No other row had any.
    """

    def on_block(
        gram: jax.Array, X: jax.Array, y: jax.Array, used: jax.Array, line_weights: jax.Array
    ) -> tuple[jax.Array, _Verdicts]:
        standard = sample.units.standard(X)
        Z = sample.design_of(standard)
        residuals = rules.residuals(Z, y, line_weights)
        distances = rules.distances(standard)
        aside = used & rules.set_aside(rules.fences_off(residuals, standard), distances > 1)
        shrunk = DeletedResiduals(*(part / _BEYOND_DOUBT for part in residuals))
        beyond_doubt = rules.fences_off(shrunk, standard) > 1
        gram += Z.T * capped_weights(Z, used & ~aside, rows.count)[None] @ Z
        return gram, _Verdicts(distances, aside, beyond_doubt)

    line_weights = jnp.zeros_like(rows.y).at[sample.index].max(sample_weights)
    return fold(on_block, jnp.zeros_like(sample.whitener), rows.X, rows.y, rows.used, line_weights)


def _determined_at(X: jax.Array, sample: Subsample, kept_gram: jax.Array) -> jax.Array:
    """Whether the kept rows determine the line at each row of X.

    They do if z' (Z'WZ)^-1 z < z'z: they hold more than one row's worth in that direction.
    """
    root = inverse_gram_root(kept_gram)

    def on_block(X: jax.Array) -> jax.Array:
        Z = sample.design_of(sample.units.standard(X))
        return jnp.sum((Z @ root) ** 2, axis=1) < jnp.sum(Z**2, axis=1)

    return by_row(on_block, X)


@program
def _screen(data: Observed, subsets: jax.Array) -> Screening:
    """The compiled body of `screen`."""
    rows = all_rows(jax.lax.stop_gradient(data))
    sample = subsample_of(rows)
    start = _s_estimate(sample, rows.n_slopes, subsets)
    rules, line_weights = settled_rules(sample, start.theta, start.scale)
    kept_gram, verdicts = _judge(rows, sample, rules, line_weights)

    # Rows that alone determine a slope stay: there is no other line for them to be off.
    aside = verdicts.aside & _determined_at(rows.X, sample, kept_gram)
    # All rows stay if too few would be left to fit. Bad values too must reach the fit, which names
    # them.
    enough = jnp.sum(rows.used & ~aside, dtype=jnp.int32) >= rows.n_slopes + 2
    aside &= enough & rows.finite_y & sample.finite_X
    return Screening(
        kept=rows.used & ~aside,
        distances=verdicts.distances,
        doubtful=aside & ~verdicts.beyond_doubt,
    )


def screen(data: Data, subsets: int | None = None) -> Screening:
    """Which rows a resistant fit keeps. The sizes of any weights play no part.

    Args:
        data: The rows.
        subsets: How many random subsets the search tries. By default, enough for one to be clean.
    """
    count = np.int32(subsets_needed(data.X.shape[1]) if subsets is None else subsets)
    plain = dataclasses.replace(data, weights=None, about_median=True)
    return plain.run(_screen, count)

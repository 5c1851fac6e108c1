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

# The search from subsets reads this many rows of the subsample, evenly spread.
_SEARCHED_ROWS = 512
# A row that is off the line even under this narrowing, in `DeletedResiduals.studentized`, would be
# set aside in any sample. That allows 4 times the noise's deviation, and twice the line's.
_BEYOND_DOUBT = 4


class Screening(NamedTuple):
    """What was found of each row.

    Attributes:
        kept: Whether to keep it.
        distances: Its robust distance, divided by the one that counts as far out.
        doubtful: Whether it is set aside, but not so far off that every sample would do the same.
    """

    kept: ByRow
    distances: ByRow
    doubtful: ByRow


def _s_estimate(sample: Subsample, n_slopes: jax.Array, subsets: jax.Array) -> Line:
    """Step 1: the S-estimate, searched for from this many random subsets of the rows.

    With many columns no subset is likely to be free of outliers. The search then starts only from
    the line whose slopes are all 0, and reads the whole subsample.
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
        distances: Its robust distance, divided by the one that counts as far out.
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

    Here Z has a constant too, and is whitened on the subsample. W is 1 for a kept row and 0 for any
    other, but for the cap of `capped_weights`.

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
        # e / 4 / sqrt(1 + v / 4) = e / sqrt(4^2 + 4 v), for a residual e and the line's variance v.
        shrunk = DeletedResiduals(
            residuals.values / _BEYOND_DOUBT, residuals.variances / _BEYOND_DOUBT
        )
        beyond_doubt = rules.fences_off(shrunk, standard) > 1
        gram += Z.T * capped_weights(Z, used & ~aside, rows.count)[None] @ Z
        return gram, _Verdicts(distances, aside, beyond_doubt)

    line_weights = jnp.zeros_like(rows.y).at[sample.index].max(sample_weights)
    return fold(on_block, jnp.zeros_like(sample.whitener), rows.X, rows.y, rows.used, line_weights)


def _determined_at(X: jax.Array, sample: Subsample, kept_gram: jax.Array) -> jax.Array:
    """Whether the kept rows determine the line at each row of X.

    They do if z' (Z'WZ)^-1 z < z'z. A typical whitened row adds 1 to Z'WZ in every direction, so
    this asks for more than one row's worth in the direction of z.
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


def screen(data: Data, n_subsets: int | None = None) -> Screening:
    """Which rows a resistant fit keeps. The sizes of any weights play no part.

    Args:
        data: The rows.
        n_subsets: How many random subsets the search tries; by default, `subsets_needed`. With many
            columns it tries none.
    """
    count = np.int32(subsets_needed(data.X.shape[1]) if n_subsets is None else n_subsets)
    # Outliers would drag a mean, and cost the other rows their digits.
    plain = dataclasses.replace(data, weights=None, about_median=True)
    return plain.run(_screen, count)

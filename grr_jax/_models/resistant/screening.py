"""Finding the rows that are both far out in X and far from the line that the others follow.

X and y go in, and a verdict on each row comes out. The steps are those of "Setting rows aside" in
docs/method.md:

    `subsample`     picks the rows to learn from, and puts them in robust units
    `s_estimate`    finds a line that up to half of them cannot move (step 1)
    `refitting`     improves it, and learns when a row is off it or far out (steps 2 to 5)
    `_judge`        applies those rules, which `outlying` defines, to all the rows
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.problem import Observed
from grr_jax._models.resistant.outlying import DeletedResiduals, Rules
from grr_jax._models.resistant.refitting import capped_weights, inverse_gram_root, settled_rules
from grr_jax._models.resistant.s_estimate import BisquareProblem, Line, resistant_line
from grr_jax._models.resistant.subsample import AllRows, Subsample, all_rows, subsample_of
from grr_jax._support.blocks import by_row, summed
from grr_jax._support.types import ByRow
from grr_jax.ranking._ranks import thin

# The search from subsets reads this many rows of the subsample, evenly spread.
_SEARCHED_ROWS = 512
MOST_SEARCHED = 32  # Columns. With more, no subset is likely to be free of outliers.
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

    With many columns it starts only from the line whose slopes are 0, and reads the whole
    subsample.
    """
    size, p = sample.standard.shape
    few_columns = p <= MOST_SEARCHED
    searched = min(size, _SEARCHED_ROWS) if few_columns else size
    index, distinct = thin(sample.count, searched, sample.Z.dtype)
    weights = jnp.where(distinct, sample.weights[index], 0)
    weights /= jnp.sum(weights)
    count = jnp.sum(distinct, dtype=jnp.int32)
    rows = BisquareProblem(
        sample.Z[index], sample.y[index], weights, count, sample.least_scale, n_slopes
    )
    return resistant_line(rows, subsets if few_columns else None)


def _judge(rows: AllRows, sample: Subsample, rules: Rules, sample_weights: jax.Array) -> Screening:
    """What the rules alone say of each row.

    `sample_weights` are the subsample's weights in the line. No other row had any.
    """

    def on_block(X: jax.Array, y: jax.Array, used: jax.Array, weights: jax.Array) -> Screening:
        standard = sample.units.standard(X)
        residuals = rules.residuals(sample.design_of(standard), y, weights)
        distances = rules.distances(standard)
        aside = used & rules.set_aside(rules.fences_off(residuals, standard), distances > 1)
        # e / 4 / sqrt(1 + v / 4) = e / sqrt(4^2 + 4 v), for a residual e and the line's variance v.
        shrunk = DeletedResiduals(*(part / _BEYOND_DOUBT for part in residuals))
        beyond_doubt = rules.fences_off(shrunk, standard) > 1
        return Screening(used & ~aside, distances, doubtful=aside & ~beyond_doubt)

    line_weights = jnp.zeros_like(rows.y).at[sample.index].max(sample_weights)
    return by_row(on_block, rows.X, rows.y, rows.used, line_weights)


def _determined_by(kept: jax.Array, rows: AllRows, sample: Subsample) -> jax.Array:
    """Whether the `kept` rows determine the line at each row.

    They do if z' (Z'WZ)^-1 z < z'z, where W is 1 in a kept row but for the cap of `capped_weights`.
    A typical whitened row adds 1 to Z'WZ in every direction, so this asks for more than one row's
    worth in the direction of z.
    """

    def gram(X: jax.Array, kept: jax.Array) -> jax.Array:
        Z = sample.design_of(sample.units.standard(X))
        return Z.T * capped_weights(Z, kept, rows.count)[None] @ Z

    root = inverse_gram_root(summed(gram, rows.X, kept))

    def is_determined(X: jax.Array) -> jax.Array:
        Z = sample.design_of(sample.units.standard(X))
        return jnp.sum((Z @ root) ** 2, axis=1) < jnp.sum(Z**2, axis=1)

    return by_row(is_determined, rows.X)


def screening(data: Observed, subsets: jax.Array) -> Screening:
    """Which rows a resistant fit keeps, after a search from this many `subsets`."""
    rows = all_rows(jax.lax.stop_gradient(data))
    sample = subsample_of(rows)
    start = _s_estimate(sample, rows.n_slopes, subsets)
    rules, line_weights = settled_rules(sample, start.theta, start.scale)
    verdicts = _judge(rows, sample, rules, line_weights)

    # Rows that alone determine a slope stay: there is no other line for them to be off.
    aside = rows.used & ~verdicts.kept & _determined_by(verdicts.kept, rows, sample)
    # All rows stay if too few would be left to fit. Bad values too must reach the fit, which names
    # them.
    enough = jnp.sum(rows.used & ~aside, dtype=jnp.int32) >= rows.n_slopes + 2
    aside &= enough & rows.finite_y & sample.finite_X
    return verdicts._replace(kept=rows.used & ~aside, doubtful=aside & verdicts.doubtful)

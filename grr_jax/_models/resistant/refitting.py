"""From a rough resistant line to the rules that judge every row, in rounds of refitting.

These are steps 2 to 5 of "Setting rows aside" in docs/method.md. A subsample and its S-estimate go
in, and `Rules` come out. Each round sorts the rows by the present line, and then fits least squares
to those on it. Good rows that are far out so return one after another, each fixing the line
further out. `outlying` defines the words: off the line, far out, fence, cluster and run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._models.resistant.distances import (
    Scatter,
    chi_squared_at,
    inverse_root,
    median,
    scatter_of,
    unit_scatter,
)
from grr_jax._models.resistant.outlying import (
    GROSS,
    Rules,
    central_clusters,
    centre_and_fence,
    far_clusters,
    is_harmful_run,
    relative_distances,
)
from grr_jax._models.resistant.subsample import GRAM_ROUNDINGS, Subsample
from grr_jax._support import control
from grr_jax._support.types import Count

_MOST_REFITS = 5
_SETTLED = 0.02  # The share of rows that may still change sides, if none of them is far out.
_FIRST_FENCE = 2.5  # Times the S-estimate's scale.
# The normal deviate of the 0.999 quantile. Rows past it do not shape a scatter.
_OUTSIDE_CORE = 3.1
_UNDETERMINED = 1e-6  # A direction that holds less than this share of one row is not determined.


def capped_weights(Z: jax.Array, chosen: jax.Array, n: Count) -> jax.Array:
    """Least-squares weights: 1 for the chosen rows, and 0 for the others.

    A row so far out that it would swamp the digits of n others gets less: w |z|^2 <= n eps^(-1/4).
    """
    most = jnp.asarray(n, Z.dtype) * jnp.finfo(Z.dtype).eps ** -0.25
    return jnp.where(chosen, jnp.minimum(most / jnp.sum(Z**2, axis=1), 1), 0)


def inverse_gram_root(gram: jax.Array) -> jax.Array:
    """R such that R R' = gram^-1. It is large, but finite, in any direction that no row holds."""
    rounding = GRAM_ROUNDINGS * jnp.finfo(gram.dtype).eps * jnp.trace(gram)
    return inverse_root(gram, _UNDETERMINED + rounding)


def _line_weights(sample: Subsample, on_line: jax.Array) -> jax.Array:
    """The weights W of least squares through the rows on the line."""
    return capped_weights(sample.Z, on_line, jnp.sum(on_line))


def _root_under(sample: Subsample, weights: jax.Array) -> jax.Array:
    """R such that R R' = (Z'WZ)^-1."""
    return inverse_gram_root(sample.Z.T * weights[None] @ sample.Z)


def _first_rules(sample: Subsample, theta: jax.Array, scale: jax.Array) -> Rules:
    """The S-estimate's line, taken to have no error; and as yet no correlation, cluster or run."""
    p, dtype = sample.standard.shape[1], sample.Z.dtype
    return Rules(
        theta=theta,
        root=jnp.zeros_like(sample.whitener),
        centre=jnp.zeros((), dtype),
        fence=_FIRST_FENCE * scale,
        scatter=unit_scatter(sample.units.measured, dtype),
        central_clusters=jnp.zeros((2, p), dtype),
        far_clusters=jnp.zeros((2, p), dtype),
        has_run=jnp.zeros((), bool),
    )


def _next_scatter(previous: Scatter, standard: jax.Array, on_line: jax.Array) -> Scatter:
    """The scatter of the rows on the line, less any very far out by the previous one.

    At least half of them remain.
    """
    squares = previous.squared_distances(standard)
    edge = jnp.maximum(chi_squared_at(_OUTSIDE_CORE, previous.df), median(squares, on_line))
    return scatter_of(standard, previous.measured, on_line & (squares <= edge), on_line)


def _with_scatter_and_clusters(sample: Subsample, rules: Rules, studentized: jax.Array) -> Rules:
    """Step 3: the rules for being far out, given the rows' studentized residuals."""
    standard, used = sample.standard, sample.used
    scatter = _next_scatter(rules.scatter, standard, used & (jnp.abs(studentized) <= rules.fence))
    sides = used[None] & jnp.stack([studentized > rules.fence, studentized < -rules.fence])
    far = used & (relative_distances(scatter, standard) > 1)
    return rules._replace(
        scatter=scatter,
        central_clusters=central_clusters(scatter, standard, sides),
        far_clusters=far_clusters(scatter, standard, sides, far),
    )


def _has_run(
    sample: Subsample, on_line: jax.Array, gross: jax.Array, studentized: jax.Array
) -> jax.Array:
    """Step 4: whether the `gross` rows are a harmful run. With none, the work is skipped."""

    def test() -> jax.Array:
        white = sample.Z @ _root_under(sample, _line_weights(sample, on_line))
        return is_harmful_run(white, on_line, jnp.where(gross, jnp.sign(studentized), 0))

    any_gross = jnp.any(gross)
    return control.cond(any_gross, test, lambda: any_gross)


def _refit(sample: Subsample, rules: Rules, on_line: jax.Array, kept: jax.Array) -> Rules:
    """Step 5: least squares through the rows on the line, with a fence from all that are kept."""
    Z, y = sample.Z, sample.y
    weights = _line_weights(sample, on_line)
    root = _root_under(sample, weights)
    # theta moves by (Z'WZ)^-1 Z'W e, so it stays as it was in any direction that no row holds.
    correlations = jnp.where(on_line, weights * (y - Z @ rules.theta), 0) @ Z
    theta = rules.theta + root @ (correlations @ root)
    rules = rules._replace(theta=theta, root=root, centre=jnp.zeros_like(rules.centre))
    centre, fence = centre_and_fence(rules.residuals(Z, y, weights).studentized(), kept)
    least_fence = _FIRST_FENCE * sample.least_scale
    return rules._replace(centre=centre, fence=jnp.maximum(fence, least_fence))


class _Refitting(NamedTuple):
    """The state between rounds.

    Attributes:
        rules: The latest line, and what goes with it.
        fitted_to: The rows that the line was fitted to.
        rounds: How many rounds are done.
        going: Whether the line is new, so that the rows must be sorted again.
    """

    rules: Rules
    fitted_to: jax.Array
    rounds: jax.Array
    going: jax.Array


def _round(sample: Subsample, state: _Refitting) -> _Refitting:
    """Sorts the rows by the present line (steps 2 to 4), and refits it unless they have settled."""
    residuals = state.rules.residuals(sample.Z, sample.y, _line_weights(sample, state.fitted_to))
    studentized = residuals.studentized()
    rules = _with_scatter_and_clusters(sample, state.rules, studentized)
    off = rules.fences_off(residuals, sample.standard)
    on_line = sample.used & (off <= 1)
    far = sample.used & (rules.distances(sample.standard) > 1)
    gross = sample.used & ~far & (off > GROSS)
    rules = rules._replace(has_run=_has_run(sample, on_line, gross, studentized))

    # The start is rough, and may meet a far-out row by chance, so the first refit takes none. Rows
    # that only lie toward a cluster stay: without them the line would be so uncertain there as to
    # let the cluster in.
    first = state.rounds == 0
    trusted = (relative_distances(rules.scatter, sample.standard) <= 1) | ~first
    on_line &= trusted
    kept = sample.used & ~rules.set_aside(off, far) & trusted

    changed, dtype = on_line != state.fitted_to, sample.Z.dtype
    many_changed = jnp.sum(changed, dtype=dtype) > _SETTLED * sample.count.astype(dtype)
    going = (first | many_changed | jnp.any(changed & far)) & (state.rounds < _MOST_REFITS)
    return _Refitting(
        rules=control.cond(going, lambda: _refit(sample, rules, on_line, kept), lambda: rules),
        fitted_to=jnp.where(going, on_line, state.fitted_to),
        rounds=state.rounds + 1,
        going=going,
    )


def settled_rules(sample: Subsample, theta: jax.Array, scale: jax.Array) -> tuple[Rules, jax.Array]:
    """The rules after the last round, and the weight of each row of the subsample in their line.

    `theta` and `scale` are the S-estimate's coefficients on Z and its deviation of the noise.
    """
    rules = _first_rules(sample, theta, scale)
    start = _Refitting(rules, fitted_to=sample.used, rounds=jnp.int32(0), going=jnp.bool(True))
    end = control.while_loop(lambda state: state.going, lambda state: _round(sample, state), start)
    return end.rules, _line_weights(sample, end.fitted_to)

"""Redrawing the loss from the recent rows, in the paper's two stages.

A state and a score go in, and the state comes out with new knots and slopes. The knots are the
quantiles of the residuals less their centre. A score has mean 0, so the gradient of the model's
bias vanishes just when that centre is 0.

Stage one uses an increasing score, whose loss is convex: the given one if it increases, and else
Wilcoxon's. Stage two begins once the residuals' law has settled, and uses the given or learned one.
"""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from grr_jax._core.running import curve
from grr_jax._core.running.adaptive import adaptive_lines
from grr_jax._core.running.centre import Centre, robust_centre
from grr_jax._core.running.curve import Lines, edges_for
from grr_jax._core.running.memory import Recent, quantiles, recent_rows
from grr_jax._core.running.state import RunningState
from grr_jax._support import control
from grr_jax._support.types import Flag
from grr_jax.scores._classic import Quantile
from grr_jax.scores._score import Score

_LONGEST_INTERVAL = 512  # Steps between refreshes, at which learning costs a small network little.
_FEWEST_STEPS = 64  # Before stage two. In fewer, the law may be still because nothing has moved.
_SETTLED = 0.1  # The most that the log of the scale may differ from its running average.
# The share of a newly learned score in the loss. The rest is the loss as it was, so that one
# memory's noise is averaged with that of others, and stage two comes in by degrees.
_NEW_SHARE = 1 / 2
_OFF_CENTRE = 0.05  # The mean change of rank in centring. Sampling error alone gives about 0.01.
_REDRAWN = ("knots", "slopes", "intercepts", "log_scale", "settled")


def _interval(steps: jax.Array) -> jax.Array:
    """The steps between refreshes: two to each doubling of the run, as the law steadies."""
    last_power_of_two = jnp.int32(1) << (31 - jax.lax.clz(jnp.maximum(steps, 1)))
    return jnp.clip(last_power_of_two // 2, 1, _LONGEST_INTERVAL)


def _is_for_a_quantile(score: Score | None) -> Flag:
    """Whether the score names its own centre. Any other has the median only by default."""
    if score is None:
        return False
    return isinstance(score, Quantile) or score._quantile != 0.5


def _increases(slopes: jax.Array) -> jax.Array:
    rounding = 64 * jnp.finfo(slopes.dtype).eps * jnp.max(jnp.abs(slopes))
    return ~jnp.any(jnp.diff(slopes) < -rounding)


def stage_one_slopes(score: Score | None, dtype: DTypeLike) -> jax.Array:
    """Those of `score` if it increases, and else Wilcoxon's. None is the score to be learned."""
    edges = edges_for(score, dtype)
    wilcoxon = curve.wilcoxon_slopes(edges)
    if score is None:
        return wilcoxon
    given = curve.slopes_of(score, edges)
    return jnp.where(_increases(given), given, wilcoxon)


def _with_stage(state: RunningState, centre: Centre) -> RunningState:
    """Judges whether the law has settled, by its scale against that of the run's latter part.

    Once it has, it stays so, since stage two itself changes the scale. But stage one returns
    whenever the predictions are off by more than the scale, where another score might be flat.
    """
    dtype = centre.scale.dtype
    log_scale = jnp.log(jnp.maximum(centre.scale, jnp.finfo(dtype).tiny))
    drift = log_scale - state.log_scale
    steady = (jnp.abs(drift) < _SETTLED) & (state.steps >= _FEWEST_STEPS)
    centred = jnp.abs(centre.location) <= centre.scale
    # At this rate the average looks back over about the latter half of the run.
    rate = jnp.minimum(2 * _interval(state.steps).astype(dtype) / state.steps.astype(dtype), 1)
    return state._replace(
        log_scale=state.log_scale + rate * drift, settled=(state.settled | steady) & centred
    )


@jax.custom_batching.custom_vmap
def _for_any(condition: jax.Array) -> jax.Array:
    """The condition; and under `vmap`, whether it holds anywhere along the mapped axis.

    A `cond` on a mapped condition would run both of its branches at every step.
    """
    return condition


@_for_any.def_vmap
def _for_any_mapped(size: int, mapped: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return _for_any(jnp.any(condition)), False


def _towards_learned(
    state: RunningState, recent: Recent, centre: Centre, edges: jax.Array, knots: jax.Array
) -> Lines:
    """The newly learned loss, averaged with the present one.

    If the present loss holds the predictions off centre it is dropped, or the residuals' modes
    would stay in its wells.
    """
    new = adaptive_lines(recent, centre, edges, knots)
    inside_cells = curve.middles(jnp.pad(new.knots, 1, mode="edge"))
    present = state.slopes[curve.cell_of(inside_cells, state.knots)]
    present = present.at[0].set(state.slopes[0]).at[-1].set(state.slopes[-1])
    centred_cells = curve.cell_of(knots, knots)
    uncentred_cells = curve.cell_of(knots + centre.location, knots)
    is_off_centre = jnp.mean(jnp.abs(uncentred_cells - centred_cells)) > _OFF_CENTRE * curve.CELLS
    share = jnp.where(is_off_centre, 1, _NEW_SHARE)
    return new._replace(slopes=present + share * (new.slopes - present))


def _refreshed(score: Score | None, state: RunningState) -> RunningState:
    dtype = state.knots.dtype
    edges = edges_for(score, dtype)
    recent = recent_rows(state)
    centre = robust_centre(recent)
    ordered = quantiles(recent.residuals, recent.shares, edges[1:-1])
    for_quantile = _is_for_a_quantile(score)
    at_quantile = ordered[len(ordered) // 2]  # The middle edge is the score's own quantile.
    centre = centre._replace(location=jnp.where(for_quantile, at_quantile, centre.location))
    state = _with_stage(state, centre)
    knots = ordered - centre.location

    stage_one = Lines(
        knots=jnp.where(for_quantile, knots, curve.bridged(knots)),
        slopes=stage_one_slopes(score, dtype),
    )
    if score is None:
        stage_two = _towards_learned(state, recent, centre, edges, knots)
    else:
        given = curve.slopes_of(score, edges)
        stage_two = Lines(jnp.where(_increases(given), stage_one.knots, knots), given)
    knots, slopes = control.choose(state.settled, stage_two, stage_one)
    return state._replace(knots=knots, slopes=slopes, intercepts=curve.intercepts_of(knots, slopes))


def refreshed_if_due(
    score: Score | None, state: RunningState, took_a_step: jax.Array
) -> RunningState:
    due = took_a_step & (state.steps % _interval(state.steps) == 0)

    def refresh() -> dict[str, jax.Array]:
        new = _refreshed(score, state)
        return {name: jnp.where(due, getattr(new, name), old) for name, old in present.items()}

    # The ring stays out of the branches, where XLA would copy it.
    present = {name: getattr(state, name) for name in _REDRAWN}
    with control.working_on((score, state)):  # Under `axis_name` these are alike on all shards.
        return state._replace(**control.cond(_for_any(due), refresh, lambda: present))

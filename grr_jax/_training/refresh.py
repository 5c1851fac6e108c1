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

from grr_jax._support import control
from grr_jax._training import curve
from grr_jax._training.adaptive import adaptive_slopes
from grr_jax._training.centre import Centre, robust_centre
from grr_jax._training.memory import Recent, quantiles, recent_rows
from grr_jax._training.state import RunningState
from grr_jax.scores._classic import Quantile
from grr_jax.scores._score import Score

_LONGEST_INTERVAL = 512  # Steps between refreshes, at which learning costs a small network little.
_FEWEST_STEPS = 64  # Before stage two. In fewer, the law may be still because nothing has moved.
_SETTLED = 0.1  # The most that the log of the spread may differ from its running average.
# The share of a newly learned score in the loss. The rest is the loss as it was, so that one
# memory's noise is averaged with that of others, and stage two comes in by degrees.
_NEW_SHARE = 1 / 2
_REDRAWN = ("knots", "slopes", "intercepts", "log_spread", "settled")


def _interval(steps: jax.Array) -> jax.Array:
    """The steps between refreshes: two to each doubling of the run, as the law steadies."""
    last_power_of_two = jnp.int32(1) << (31 - jax.lax.clz(jnp.maximum(steps, 1)))
    return jnp.clip(last_power_of_two // 2, 1, _LONGEST_INTERVAL)


def _edges(score: Score | None, dtype: DTypeLike) -> jax.Array:
    return curve.cell_edges(0.5 if score is None else score._level, dtype)


def stage_one_slopes(score: Score | None, dtype: DTypeLike) -> jax.Array:
    """Those of `score` if it increases, and else Wilcoxon's. None is the score to be learned."""
    edges = _edges(score, dtype)
    wilcoxon = curve.wilcoxon_slopes(edges)
    if score is None:
        return wilcoxon
    given = curve.slopes_of(score, edges)
    rounding = 64 * jnp.finfo(given.dtype).eps * jnp.max(jnp.abs(given))
    return jnp.where(jnp.any(jnp.diff(given) < -rounding), wilcoxon, given)


def _with_stage(state: RunningState, centre: Centre) -> RunningState:
    """Judges whether the law has settled, by its spread against that of the run's latter part.

    Once it has, it stays so, since stage two itself changes the spread. But stage one returns
    whenever the predictions are off by more than the spread, where another score might be flat.
    """
    dtype = centre.spread.dtype
    log_spread = jnp.log(jnp.maximum(centre.spread, jnp.finfo(dtype).tiny))
    drift = log_spread - state.log_spread
    steady = (jnp.abs(drift) < _SETTLED) & (state.steps >= _FEWEST_STEPS)
    centred = jnp.abs(centre.location) <= centre.spread
    # At this rate the average looks back over about the latter half of the run.
    rate = jnp.minimum(2 * _interval(state.steps).astype(dtype) / state.steps.astype(dtype), 1)
    return state._replace(
        log_spread=state.log_spread + rate * drift, settled=(state.settled | steady) & centred
    )


def _towards_learned(
    state: RunningState, recent: Recent, centre: Centre, edges: jax.Array
) -> jax.Array:
    """The slopes of the present loss in the new cells, moved toward the newly learned ones."""
    residuals = quantiles(recent.residuals, recent.shares, curve.middles(edges)) - centre.location
    present = state.slopes[curve.cell_of(residuals, state.knots)]
    return present + _NEW_SHARE * (adaptive_slopes(recent, centre, edges) - present)


def _refreshed(score: Score | None, state: RunningState) -> RunningState:
    dtype = state.knots.dtype
    edges = _edges(score, dtype)
    recent = recent_rows(state)
    centre = robust_centre(recent)
    if score is not None:
        for_quantile = isinstance(score, Quantile) | (score._level != 0.5)
        quantile = quantiles(recent.residuals, recent.shares, score._level)
        centre = centre._replace(location=jnp.where(for_quantile, quantile, centre.location))
    state = _with_stage(state, centre)

    def stage_two() -> jax.Array:
        if score is None:
            return _towards_learned(state, recent, centre, edges)
        return curve.slopes_of(score, edges)

    slopes = control.cond(state.settled, stage_two, lambda: stage_one_slopes(score, dtype))
    knots = quantiles(recent.residuals, recent.shares, edges[1:-1]) - centre.location
    return state._replace(knots=knots, slopes=slopes, intercepts=curve.intercepts_of(knots, slopes))


@jax.custom_batching.custom_vmap
def _for_any(condition: jax.Array) -> jax.Array:
    """The condition; and under `vmap`, whether it holds anywhere along the mapped axis.

    A `cond` on a mapped condition would run both of its branches at every step.
    """
    return condition


@_for_any.def_vmap
def _for_any_mapped(size: int, mapped: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return _for_any(jnp.any(condition)), False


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

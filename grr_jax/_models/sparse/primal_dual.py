"""The l1-penalised loss, minimised roughly by the method of Chambolle and Pock (2011).

A problem, increasing scores and a penalty go in. For the standardised columns Z, each step is

    psi   <- the proximal scores of psi + (y - Z (2 theta - the last theta)) / t,
    theta <- theta + s Z' psi / n, soft-thresholded by s times the penalty.

It converges if s |Z|^2 / n is at most t. A step costs the same however many slopes are not 0, so
several fits run well side by side. `working_set.py` is exact, but slow where those are many.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._core.loss import Scoring
from grr_jax._models.proximal import proximal_scores
from grr_jax._models.sparse.working_set import ScaledColumns, WideProblem
from grr_jax._support import control
from grr_jax._support.arrays import times

_POWER_STEPS, _POWER_MARGIN = 20, 1.1  # The power method approaches |Z| from below.
_BALANCE = 0.5  # sqrt(s t), as a share of the noise's spread.
# It stops when no slope's sub-gradient is off by this share of the penalty, nor psi by as much.
_ROUGHLY = 0.01
_MOST_STEPS = 1000


class PrimalDual(NamedTuple):
    """A fit, part of the way. Another penalty's fit may start from it."""

    theta: jax.Array
    psi: jax.Array


class _PrimalDualProgress(NamedTuple):
    at: PrimalDual
    last_theta: jax.Array
    error: jax.Array  # The larger of the two that the last step showed, as a share of the penalty.
    steps: jax.Array


def design_norm(Z: ScaledColumns) -> jax.Array:
    """|Z| / sqrt(n), for the rows in use under their weights."""

    def product(_: jax.Array, v: jax.Array) -> jax.Array:
        return Z.correlate(Z.row_weights * Z.apply(v / jnp.linalg.norm(v)))

    start = jnp.sin(jnp.arange(1, len(Z.deviation) + 1, dtype=Z.dtype) ** 2)
    return _POWER_MARGIN * jnp.linalg.norm(control.fori_loop(_POWER_STEPS, product, start)) ** 0.5


def roughly_penalised(
    problem: WideProblem,
    scoring: Scoring,
    penalty: jax.Array,
    start: PrimalDual,
    norm: jax.Array,
    spread: jax.Array,
) -> PrimalDual:
    """Steps from `start`. `norm` is the `design_norm`, and `spread` about that of the noise."""
    t, s = _BALANCE * spread * norm, _BALANCE * spread / norm

    def step(state: _PrimalDualProgress) -> _PrimalDualProgress:
        theta, psi = state.at
        new_psi = proximal_scores(
            psi + problem.residuals(2 * theta - state.last_theta) / t, scoring
        )
        moved = theta + s * problem.design.correlate(times(scoring.weights, new_psi))
        new_theta = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - s * penalty, 0)
        in_psi = jnp.sqrt(
            jnp.sum(times(scoring.weights, (new_psi - psi) ** 2)) / problem.design.count
        )
        error = jnp.maximum(jnp.max(jnp.abs(new_theta - theta)) / s, in_psi) / penalty
        return _PrimalDualProgress(PrimalDual(new_theta, new_psi), theta, error, state.steps + 1)

    def going(state: _PrimalDualProgress) -> jax.Array:
        return (state.error > _ROUGHLY) & (state.steps < _MOST_STEPS)

    first = _PrimalDualProgress(start, start.theta, jnp.full_like(t, jnp.inf), jnp.int32(0))
    return control.while_loop(going, step, first).at

"""How many draws run side by side, and seeing a batch of them through to its slowest.

Draws settle after different numbers of steps. Under one `vmap`, all would wait for the last. So
once most of a wide batch is done, those still going take turns in a narrower one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support import control

T = TypeVar("T")
# On a CPU a batch should stay in the cache, and one of more draws than this gains nothing.
_CACHED_VALUES, _MOST_ON_CPU = 1 << 18, 50
_LONGEST_PAIRED = 1 << 20  # Rows. Past this, one draw's sort keeps the cores busy.
# An accelerator's budget in bytes, if it reports no limit; and else the share of that limit.
BUDGET, _SHARE_OF_LIMIT = 2 << 30, 0.5
_VALUES_PER_ROW = 16  # What a draw holds at its peak. benchmarks/batches.py checks it.
# A wide batch goes on while this share of it is at work. Its stragglers then take turns in one that
# is this many times narrower, and theirs in a third.
_WIDE, _BUSY, _NARROWER = 64, 0.75, 8


def size_on_cpu(rows: int) -> int:
    """As many draws as stay in the cache; and two if that helps to keep the cores busy."""
    return int(np.clip(_CACHED_VALUES // rows, 1 + (rows <= _LONGEST_PAIRED), _MOST_ON_CPU))


def size_on_accelerator(rows: int, dtype: np.dtype, n_draws: int) -> int:
    """The draws go in as few equal batches as fit in memory."""
    device = jax.local_devices()[0]
    limit = device.platform != "cpu" and (device.memory_stats() or {}).get("bytes_limit")
    budget = int(_SHARE_OF_LIMIT * limit) if limit else BUDGET
    most = max(budget // (_VALUES_PER_ROW * rows * np.dtype(dtype).itemsize), 1)
    return math.ceil(n_draws / math.ceil(n_draws / most))


class Effort(NamedTuple):
    """What a batch cost. benchmarks/batches.py reports it.

    Attributes:
        rounds: The steps that were taken one after another.
        slots: The batch's width, summed over those rounds.
        steps: How many of the slots went to a draw that had not yet settled.
    """

    rounds: jax.Array
    slots: jax.Array
    steps: jax.Array

    def by_draw(self, size: int) -> Self:
        """An equal share for each of the batch's draws, so that it joins up as their results do."""
        return jax.tree.map(lambda total: jnp.full(size, total, jnp.float32) / size, self)


def step_until_settled(
    step: Callable[[T], T], going: Callable[[T], jax.Array], batch: T, size: int
) -> tuple[T, Effort]:
    """Steps each of a batch's `size` members while it is going. None depends on the others."""

    def step_if_going(member: T) -> T:
        is_going = going(member)
        # What a step passes on untouched needs no choosing.
        return jax.tree.map(
            lambda new, old: old if new is old else jnp.where(is_going, new, old),
            step(member),
            member,
        )

    def at_width(state: tuple[T, Effort], width: int, fewest: int) -> tuple[T, Effort]:
        """Steps `width` members at a time, those still going first, while `fewest` are."""

        def one_round(state: tuple[T, Effort]) -> tuple[T, Effort]:
            batch, effort = state
            at_work = jnp.minimum(jnp.sum(jax.vmap(going)(batch), dtype=jnp.int32), width)
            effort = Effort(effort.rounds + 1, effort.slots + width, effort.steps + at_work)
            if width == size:
                return jax.vmap(step_if_going)(batch), effort
            _, chosen = jax.lax.top_k(jax.vmap(going)(batch).astype(jnp.int32), width)
            moved = jax.vmap(step_if_going)(jax.tree.map(lambda leaf: leaf[chosen], batch))
            return jax.tree.map(lambda old, new: old.at[chosen].set(new), batch, moved), effort

        return control.while_loop(
            lambda state: jnp.sum(jax.vmap(going)(state[0])) >= fewest, one_round, state
        )

    state = batch, Effort(jnp.int32(0), jnp.int32(0), jnp.int32(0))
    if size < _WIDE:
        return at_width(state, size, fewest=1)
    for width in (size, size // _NARROWER):
        state = at_width(state, width, fewest=int(_BUSY * width))
    return at_width(state, size // _NARROWER**2, fewest=1)

"""How many draws run side by side, and seeing a batch of them through to its slowest."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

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
_VALUES_A_ROW = 16  # What a draw holds at its peak. benchmarks/batches.py checks it.
# A wide batch goes on while this share of it is at work. Its stragglers then take turns in one that
# is so many times narrower, and theirs in a third.
_WIDE, _BUSY, _NARROWER = 64, 0.75, 8


def size_on_cpu(rows: int) -> int:
    return int(np.clip(_CACHED_VALUES // rows, 1 + (rows <= _LONGEST_PAIRED), _MOST_ON_CPU))


def size_on_accelerator(rows: int, dtype: Any, n_draws: int) -> int:
    """The draws go in as few equal batches as fit in memory."""
    device = jax.local_devices()[0]
    limit = device.platform != "cpu" and (device.memory_stats() or {}).get("bytes_limit")
    budget = int(_SHARE_OF_LIMIT * limit) if limit else BUDGET
    most = max(budget // (_VALUES_A_ROW * rows * np.dtype(dtype).itemsize), 1)
    return -(-n_draws // -(-n_draws // most))


class Effort(NamedTuple):
    """A batch's rounds, one after another; and their places, each a step for one draw or none."""

    rounds: jax.Array
    places: jax.Array


def run_out(
    step: Callable[[T], T], going: Callable[[T], jax.Array], batch: T, size: int
) -> tuple[T, Effort]:
    """Steps each member of a batch while it is going. No member's steps depend on the others."""

    def advance(members: T) -> T:
        return jax.vmap(lambda one: jax.tree.map(_chooser(going(one)), step(one), one))(members)

    def at_width(state: tuple[T, Effort], width: int, fewest: int) -> tuple[T, Effort]:
        def one_round(state: tuple[T, Effort]) -> tuple[T, Effort]:
            batch, effort = state[0], Effort(state[1].rounds + 1, state[1].places + width)
            if width == size:
                return advance(batch), effort
            chosen = jax.lax.top_k(jax.vmap(going)(batch).astype(jnp.int32), width)[1]
            moved = advance(jax.tree.map(lambda leaf: leaf[chosen], batch))
            return jax.tree.map(lambda old, new: old.at[chosen].set(new), batch, moved), effort

        return control.while_loop(
            lambda s: jnp.sum(jax.vmap(going)(s[0])) >= fewest, one_round, state
        )

    state = batch, Effort(jnp.int32(0), jnp.int32(0))
    for width in (size, size // _NARROWER) if size >= _WIDE else ():
        state = at_width(state, width, int(_BUSY * width))
    return at_width(state, size // _NARROWER**2 if size >= _WIDE else size, 1)


def _chooser(condition: jax.Array) -> Callable[[Any, Any], Any]:
    return lambda new, old: old if new is old else jnp.where(condition, new, old)

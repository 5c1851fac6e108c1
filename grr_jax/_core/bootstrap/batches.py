"""Running many draws: batch after batch on each device, and the devices side by side.

Draw b has the key `fold_in(key, b)`, so it depends on nothing but the key and b.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from grr_jax._core.bootstrap.draws import Batch, DrawnModel, Draws, draws_of
from grr_jax._core.correlation import Correlation
from grr_jax._core.linearised import Linearised
from grr_jax._support.arrays import nan_unless

# On a CPU a batch should stay in the cache, and one of more draws than this gains nothing.
_CACHED_VALUES, _MOST_ON_CPU = 1 << 18, 50
_LONGEST_PAIRED = 1 << 20  # Rows. Past this, one draw's sort keeps the cores busy.
# An accelerator's budget in bytes, if it reports no limit; and else the share of that limit.
BUDGET, SHARE_OF_LIMIT = 2 << 30, 0.5
_VALUES_PER_ROW = 16  # What a draw holds at its peak. benchmarks/device_checks.py checks it.

Shared = tuple[Draws, jax.Array, jax.Array]  # With the key, and the number of the first draw.


def size_on_cpu(rows: int) -> int:
    """As many draws as stay in the cache; and two if that helps to keep the cores busy."""
    return int(np.clip(_CACHED_VALUES // rows, 1 + (rows <= _LONGEST_PAIRED), _MOST_ON_CPU))


def size_on_accelerator(rows: int, dtype: np.dtype, n_draws: int) -> int:
    """The draws go in as few equal batches as fit in memory."""
    device = jax.local_devices()[0]
    limit = device.platform != "cpu" and (device.memory_stats() or {}).get("bytes_limit")
    budget = int(SHARE_OF_LIMIT * limit) if limit else BUDGET
    most = max(budget // (_VALUES_PER_ROW * rows * np.dtype(dtype).itemsize), 1)
    return math.ceil(n_draws / math.ceil(n_draws / most))


def _of_batch(shared: Shared, numbers: jax.Array) -> Batch:
    draws, key, first = shared
    return draws.batch(jax.vmap(jax.random.fold_in, (None, 0))(key, first + numbers))


def _in_batches(
    shared: Shared, size: int, n_draws: int, wanted: jax.Array | None, mesh: Mesh | None
) -> Batch:
    """The draws, run in batches of this size and joined up.

    Every device gets all of `shared`. If only the first `wanted` draws are needed, the batches
    after those are left at zero.
    """
    n_devices = 1 if mesh is None else mesh.size
    with_spares = n_draws + -n_draws % (size * n_devices)
    numbers = jnp.arange(with_spares, dtype=jnp.int32).reshape(-1, size)

    def on_device(shared: Shared, numbers: jax.Array) -> Batch:
        work = jax.jit(functools.partial(_of_batch, shared))  # So that it is traced once.

        def if_wanted(numbers: jax.Array) -> Batch:
            assert wanted is not None
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, numbers))
            return jax.lax.cond(numbers[0] < wanted, work, lambda _: blank, numbers)

        found = jax.lax.map(work if wanted is None else if_wanted, numbers)
        return found if mesh is None else jax.lax.all_gather(found, mesh.axis_names, tiled=True)

    if mesh is None:
        found = on_device(shared, numbers)
    else:
        automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
        whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
        found = jax.shard_map(
            on_device, mesh=automatic, in_specs=(whole, split), out_specs=whole, check_vma=False
        )(shared, numbers)
    return jax.tree.map(lambda x: x.reshape(numbers.size, *x.shape[2:])[:n_draws], found)


class Plan(NamedTuple):
    """What the draws are compiled for."""

    n_draws: int
    size_on_cpu: int  # Of a batch.
    size_elsewhere: int


def all_draws(
    fit: Linearised,
    correlation: Correlation,
    model: DrawnModel,
    key: jax.Array,
    first: jax.Array,
    wanted: jax.Array | None,
    *,
    plan: Plan,
    mesh: Mesh | None,
) -> Batch:
    """The plan's draws, numbered from `first`. Only the first `wanted` are run, if it is given."""
    shared = draws_of(fit, correlation, model), key, first

    def with_size(size: int) -> Batch:
        return _in_batches(shared, size, plan.n_draws, wanted, mesh)

    if plan.size_on_cpu == plan.size_elsewhere:
        found = with_size(plan.size_on_cpu)
    else:
        found = jax.lax.platform_dependent(
            cpu=lambda: with_size(plan.size_on_cpu), default=lambda: with_size(plan.size_elsewhere)
        )
    is_sound = correlation.is_usable & ~jnp.all(jnp.isnan(fit.params))
    return found._replace(
        params=nan_unless(is_sound, found.params), converged=found.converged & is_sound
    )

"""Running many draws: batch after batch on each device, and the devices side by side.

A function of one batch goes in. Out come its results for draws 0, ..., n_draws - 1, as if they had
all been one batch.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, PartitionSpec

from grr_jax._support.checks import is_traced

Shared = TypeVar("Shared")
Found = TypeVar("Found")


def in_batches(
    of_batch: Callable[[Shared, jax.Array], Found],
    shared: Shared,
    size: int,
    *,
    n_draws: int,
    wanted: jax.Array | None,
    mesh: Mesh | None,
) -> Found:
    """`of_batch(shared, the draws' numbers)`, for batches of this size, joined up.

    Every device gets all of `shared`. If only the first `wanted` draws are needed, the batches
    after those are left at zero.
    """
    n_devices = 1 if mesh is None else mesh.size
    with_spares = n_draws + -n_draws % (size * n_devices)
    numbers = jnp.arange(with_spares, dtype=jnp.int32).reshape(-1, size)

    def on_device(shared: Shared, numbers: jax.Array) -> Found:
        work = jax.jit(functools.partial(of_batch, shared))  # So that it is traced once.

        def if_wanted(numbers: jax.Array) -> Found:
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


def free_to_move(tree: Shared, mesh: Mesh | None) -> Shared:
    """The tree, with any array that is pinned to other devices than the mesh's on the host.

    `jit` would refuse such an array.
    """
    if mesh is None:
        return tree
    devices = set(mesh.devices.flat)

    def freed(leaf: object) -> object:
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return leaf if leaf.sharding.device_set == devices else jax.device_get(leaf)
        return leaf

    return jax.tree.map(freed, tree)

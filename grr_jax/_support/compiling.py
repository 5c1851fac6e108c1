"""`jax.jit`, as every program of the library needs it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from grr_jax._support import control

T = TypeVar("T")


def under_our_rules(function: Callable[..., T]) -> Callable[..., T]:
    """The function, with full-precision products on GPUs and the compiler in charge of sharding.

    Its arrays are passed by position, and its static options by keyword.
    """

    @functools.wraps(function)
    def traced(*args: Any, **options: Any) -> Any:
        body = functools.partial(function, **options)
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
        meshes += [option.abstract_mesh for option in options.values() if isinstance(option, Mesh)]
        meshes.append(jax.sharding.get_abstract_mesh())
        explicit = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
        with jax.default_matmul_precision("highest"), control.working_on(args):
            if explicit is None:
                return body(*args)
            with jax.sharding.use_abstract_mesh(explicit):
                everywhere = NamedSharding(explicit, PartitionSpec())
                return jax.sharding.auto_axes(body, out_sharding=everywhere)(*args)

    return traced


def compiled(function: Callable[..., T], static: tuple[str, ...] = ()) -> Callable[..., T]:
    """`jax.jit` of the function under those rules."""
    return jax.jit(under_our_rules(function), static_argnames=static)

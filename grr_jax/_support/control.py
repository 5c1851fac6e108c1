"""JAX's loops, branches and `jit`, in a form that also works inside `jax.shard_map`.

There, each array's type says along which mesh axes it varies. A loop's state must keep its type,
and two branches must agree, so a constant is first marked as varying like the program's data.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from grr_jax._support.types import Count
from grr_jax._support.unstable import varying_axes

T = TypeVar("T")
_of_program: contextvars.ContextVar[frozenset[Any]] = contextvars.ContextVar(
    "varying", default=frozenset()
)


def _axes(tree: Any) -> frozenset[Any]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*map(varying_axes, jax.tree.leaves(tree)))


def _varying(tree: T, axes: frozenset[Any]) -> T:
    def marked(leaf: Any) -> Any:
        return jax.lax.pcast(leaf, tuple(axes - _axes(leaf)), to="varying")

    return jax.tree.map(marked, tree) if axes else tree


def varying_like(tree: T, *others: Any) -> T:
    """Every leaf, marked as varying wherever another leaf or one of `others` does."""
    return _varying(tree, _axes((tree, others)))


@contextlib.contextmanager
def working_on(data: Any) -> Iterator[None]:
    """Says what the loops and branches that are traced meanwhile may close over."""
    token = _of_program.set(_axes(data))
    try:
        yield
    finally:
        _of_program.reset(token)


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    axes = _of_program.get() | _axes(state)
    return jax.lax.while_loop(going, lambda s: _varying(step(s), axes), _varying(state, axes))


def fori_loop(turns: Count, step: Callable[[Any, T], T], state: T) -> T:
    axes = _of_program.get() | _axes(state)
    return jax.lax.fori_loop(
        0, turns, lambda t, s: _varying(step(t, s), axes), _varying(state, axes)
    )


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any) -> tuple[T, Any]:
    axes = _of_program.get() | _axes((state, inputs))
    return jax.lax.scan(lambda s, x: _varying(step(s, x), axes), _varying(state, axes), inputs)


def cond(condition: Any, this: Callable[..., T], that: Callable[..., T], *operands: Any) -> T:
    axes = _of_program.get() | _axes((condition, operands))
    return jax.lax.cond(
        condition, lambda: _varying(this(*operands), axes), lambda: _varying(that(*operands), axes)
    )


def choose(condition: jax.Array, this: T, that: T) -> T:
    """`this` if `condition` holds and otherwise `that`, for two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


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
        with jax.default_matmul_precision("highest"), working_on(args):
            if explicit is None:
                return body(*args)
            with jax.sharding.use_abstract_mesh(explicit):
                everywhere = NamedSharding(explicit, PartitionSpec())
                return jax.sharding.auto_axes(body, out_sharding=everywhere)(*args)

    return traced


def compiled(function: Callable[..., T], static: tuple[str, ...] = ()) -> Callable[..., T]:
    """`jax.jit` of the function under those rules."""
    return jax.jit(under_our_rules(function), static_argnames=static)

"""A ranking as one JAX operation, so that its path can be chosen when a program is lowered.

Only then is it known whether the program is for a CPU, is spread over devices, or is being exported
to run where the kernel may be absent. All arguments have the same number of axes. They are ranked
along the last, and a leading one of size 1 broadcasts.

This takes names that JAX does not promise to keep. All are bound on import, so that a JAX without
one fails there, and `_backend` then ranks portably.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.ffi import ffi_lowering
from jax.interpreters.batching import primitive_batchers
from jax.interpreters.mlir import lower_fun, register_lowering

from grr_jax._support.control import varying_like
from grr_jax.ranking._portable import PORTABLE

_FACTORS = [*"ijklmnopqrstuvwxyz", *(f"z_{k}" for k in range(1, 50))]  # As Shardy names them.

_ranking = Primitive("grr_ranking")
# JAX keys its compilation caches on this, so code compiled for one path never serves the other.
requested = jax.make_user_context(default_value=None)


def rank(handler: str, *arguments: Any) -> jax.Array:
    return _ranking.bind(*varying_like([jnp.asarray(a) for a in arguments]), handler=handler)


@_ranking.def_impl
def _at_once(*arguments: Any, handler: str) -> jax.Array:
    with jax.disable_jit(False):
        return _compiled(handler, *arguments)


_compiled = jax.jit(rank, static_argnums=0)


@_ranking.def_abstract_eval
def _result(*types: Any, handler: str) -> Any:
    shape = jnp.broadcast_shapes(*(kind.shape for kind in types))
    dtype = jnp.dtype(jnp.int32) if handler == "grr_order" else types[0].dtype
    return types[0].update(shape=shape, dtype=dtype, weak_type=False)


def _batched(arguments: Any, axes: Any, *, handler: str) -> tuple[jax.Array, int]:
    pairs = zip(arguments, axes, strict=True)
    # The kernel broadcasts, so a shared argument is never copied.
    stacked = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    return rank(handler, *stacked), 0


def _portably(*arguments: jax.Array, handler: str) -> jax.Array:
    if arguments[0].ndim == 1:
        return PORTABLE[handler](*arguments)
    if all(a.shape[0] == 1 for a in arguments):
        return _portably(*(a[0] for a in arguments), handler=handler)[None]
    axes = [None if a.shape[0] == 1 else 0 for a in arguments]
    rows = [a[0] if axis is None else a for a, axis in zip(arguments, axes, strict=True)]
    return jax.vmap(functools.partial(_portably, handler=handler), axes)(*rows)


_lower_portably = lower_fun(_portably, multiple_results=False)


def _by_batch(shape: tuple[int, ...], count: int) -> dict[str, Any]:
    """Tells XLA that `count` arguments may be split along their leading axes, and not the last."""
    *batch, n = shape
    shared, own = _FACTORS[: len(batch)], _FACTORS[len(batch) : len(batch) + count + 1]
    *arguments, result = (f"[{', '.join([*shared, last])}]" for last in own)
    sizes = ", ".join(map("{}={}".format, [*shared, *own], [*batch, *[n] * len(own)]))
    rule = f"#sdy.op_sharding_rule<({', '.join(arguments)})->({result}) {{{sizes}}}, custom>"
    count_of_axes: dict[str, Any] = {"num_batch_dims": ir.StringAttr.get(str(len(batch)))}
    return {
        "sdy.sharding_rule": ir.Attribute.parse(rule),
        "mhlo.frontend_attributes": ir.DictAttr.get(count_of_axes),
    }


def _lower_for_cpu(context: Any, *arguments: Any, handler: str) -> Any:
    module, shape = context.module_context, context.avals_out[0].shape
    if module.lowering_parameters.for_export:
        return _lower_portably(context, *arguments, handler=handler)
    if len(shape) == 1 or getattr(module.axis_context, "num_devices", 1) == 1:
        return ffi_lowering(handler)(context, *arguments)
    if any(kind.shape != shape for kind in context.avals_in):  # An axis of 1 cannot be split.
        whole = lower_fun(lambda *a: rank(handler, *jnp.broadcast_arrays(*a)), False)
        return whole(context, *arguments)
    attributes = _by_batch(shape, len(arguments))
    return ffi_lowering(handler, extra_attributes=attributes)(context, *arguments)


primitive_batchers[_ranking] = _batched
register_lowering(_ranking, _lower_portably)
register_lowering(_ranking, _lower_for_cpu, platform="cpu")

"""The names that JAX does not promise to keep, each with what serves in its absence.

Those that only the CPU kernel needs are in `ranking/_primitive.py`.
"""

import copyreg
import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _optional(module: str, name: str) -> Any:
    """One of JAX's names, or None if this JAX lacks it."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None


_serialize = _optional("jax.experimental.serialize_executable", "serialize")
_deserialize = _optional("jax.experimental.serialize_executable", "deserialize_and_load")
_eval_jaxpr = _optional("jax.core", "eval_jaxpr")
_trace_state_clean = _optional("jax._src.core", "trace_state_clean")
_zero_from_primal = _optional("jax.custom_derivatives", "zero_from_primal")
# Unlike `jax.ffi`'s, it registers a handler before any backend has started.
register_early = _optional("jaxlib._jax", "register_custom_call_target")
_bind_lapack = _optional("jaxlib.cpu._lapack", "initialize")
# JAX finds LAPACK's routines only when it first lowers one, so an executable that was compiled in
# another process would crash on them. Finding them now starts no backend.
if _bind_lapack is not None:
    _bind_lapack()


def can_store_executables() -> bool:
    return None not in (_serialize, _deserialize, _bind_lapack) and hasattr(
        type(jax.config), "values"
    )


def settings() -> dict[str, Any]:
    """All of JAX's, as this thread sees them. It needs `can_store_executables`."""
    return jax.config.values


@functools.cache
def _keep_layout_marker() -> None:
    """jax 0.12 knows "no layout" by one object, and its pickles hold a copy.

    A loaded program's results would then have a type of their own, which a caller's loop refuses.
    """
    marker = getattr(jax.typeof(0), "layout", None)
    if type(marker).__name__ == "AutoLayoutSingleton":
        copyreg.pickle(type(marker), lambda _: "AutoLayout")


def serialized(executable: Any) -> tuple[bytes, int, int]:
    """The code of an executable of flat lists, and how many arrays it takes and gives."""
    _keep_layout_marker()
    code, inputs, outputs = _serialize(executable)
    return code, inputs.num_leaves, outputs.num_leaves


def deserialized(device: Any, code: bytes, inputs: int, outputs: int) -> Any:
    structures = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
    return _deserialize(code, *structures, execution_devices=[device])


def with_options(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA's options only save time, so one that it no longer knows is no fault."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


@functools.cache
def _derives_from(kind: type, name: str) -> bool:
    """JAX moves these classes between modules, but has kept their names."""
    return any(
        base.__name__ == name and base.__module__.startswith("jax.") for base in kind.__mro__
    )


def is_tracer(value: Any) -> bool:
    return _derives_from(value.__class__, "Tracer")


def is_staging() -> bool:
    """Whether even an operation on constants is being traced, as under `jit`."""
    if _trace_state_clean is not None and _trace_state_clean():
        return False  # No transformation is under way. Trying an operation takes far longer.
    return is_tracer(jax.device_put(False))


def is_symbolic_zero(tangent: Any) -> bool:
    return _derives_from(tangent.__class__, "SymbolicZero")


def zero_tangent(primal: jax.Array) -> Any:
    """A symbolic one spares the derivative the work of multiplying by it."""
    if _zero_from_primal is None:
        return jnp.zeros_like(primal)
    return _zero_from_primal(primal, symbolic_zeros=True)


def varying_axes(array: Any) -> frozenset[Any]:
    """The axes of a `jax.shard_map` along which it varies. Nothing else asks for them."""
    return jax.typeof(array).manual_axis_type.varying


def _copied(constant: Any) -> Any:
    """The owner of a NumPy array can change it in place."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def explicit(
    function: Callable[..., jax.Array], *examples: Any, keeping_constants: bool = False
) -> tuple[Callable[..., jax.Array], list[Any]]:
    """The function, taking what it closes over after its own arguments; and those values.

    `jax.closure_convert` is the fallback. It leaves traced integers and batched values inside,
    where they leak, and arrays of data too, which XLA then compiles into the program.
    """
    if _eval_jaxpr is None:
        return jax.closure_convert(lambda *arguments: function(*arguments), *examples)
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    # In jax 0.12 a jaxpr holds its constants, tracers too, unless their variables are replaced.
    jaxpr, count = traced.jaxpr.replace(constvars=traced.jaxpr.constvars), len(examples)
    inside = [_copied(x) if keeping_constants and not is_tracer(x) else None for x in traced.consts]

    def converted(*arguments: Any) -> jax.Array:
        given = iter(arguments[count:])
        closed = [next(given) if x is None else x for x in inside]
        return _eval_jaxpr(jaxpr, closed, *arguments[:count])[0]

    return converted, [x for x, own in zip(traced.consts, inside, strict=True) if own is None]

"""A user's function as it is now.

JAX takes a function for the same as long as it is the same object, and reads what it closes over
whenever it next traces it. So the function is traced here, once, and is known by what it computes.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support.unstable import explicit

_DTYPES = (np.dtype(np.float32), np.dtype(np.float64))


class _Trace(NamedTuple):
    """A function of one u, in one dtype, and then of arrays; with the types of all of them."""

    function: Callable[..., jax.Array]
    types: list[jax.ShapeDtypeStruct]


def _type_of(value: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _trace(rebuilt: Callable[[Any], Any], leaves: list[Any], dtype: Any) -> tuple[_Trace, Any]:
    """With the traced values that the function closes over, which it takes last."""

    def flat(u: jax.Array, *leaves: Any) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(rebuilt(leaves)(u), dtype), u.shape)

    with jax.enable_x64(dtype == np.float64):
        types = [jax.ShapeDtypeStruct((1,), dtype), *map(_type_of, leaves)]
        function, closed = explicit(flat, *types, keeping_constants=True)
        return _Trace(function, [*types, *map(_type_of, closed)]), closed


class Snapshot:
    """Two are equal if they lower to the same program. A pickle holds the function itself."""

    def __init__(self, traces: tuple[_Trace, ...], source: Any) -> None:
        self._traces, self._source = traces, source
        with jax.enable_x64(True):
            text = jax.jit(traces[-1].function).lower(*traces[-1].types).as_text()
        self._digest = hashlib.sha256(text.encode()).digest()

    def __call__(self, leaves: list[Any], closed: tuple[Any, ...], u: jax.Array) -> jax.Array:
        function, (_, *types) = self._traces[which := _DTYPES.index(u.dtype)]
        pairs = zip([*leaves, *closed[which]], types, strict=True)
        arrays = [jnp.asarray(array, kind.dtype) for array, kind in pairs]
        return jax.vmap(lambda one: function(one, *arrays))(u.reshape(-1, 1)).reshape(u.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._source,)

    def __repr__(self) -> str:
        return repr(self._source)


def _restored(phi: Any) -> Any:
    return snapshot(phi).func


def snapshot(phi: Callable[[jax.Array], Any]) -> jax.tree_util.Partial:
    """`phi`, as a pytree of its own arrays and of the traced values that it closes over."""
    leaves, structure = jax.tree.flatten(phi)
    if not all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in leaves):
        leaves = []

    def rebuilt(leaves: Any) -> Any:
        return jax.tree.unflatten(structure, leaves) if leaves else phi

    traces, closed = zip(*(_trace(rebuilt, leaves, dtype) for dtype in _DTYPES), strict=True)
    # JAX's caches keep the snapshot, so it must hold no traced value.
    blanks = [x if isinstance(x, float) else np.zeros(x.shape, x.dtype) for x in leaves]
    source = None if any(closed) else rebuilt(blanks)
    return jax.tree_util.Partial(Snapshot(traces, source), leaves, closed)

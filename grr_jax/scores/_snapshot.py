"""A user's score function, recorded as it is now.

A function phi(u) goes in, and a pytree that computes the same comes out. JAX takes a function for
the same as long as it is the same object, and reads what it closes over whenever it next traces it.
So phi is traced here, once in each precision, and later calls replay that trace.

Equal snapshots share compiled programs. Two are equal only if they apply the same operations to the
same constants, where an operation that holds Python code (a callback, or a custom derivative rule)
is the same only if it holds the very same object.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from grr_jax._support.types import Unchecked
from grr_jax._support.unstable import explicit

ScoreFunction = Callable[[jax.Array], ArrayLike]
_DTYPES = (np.dtype(np.float32), np.dtype(np.float64))


class _Trace(NamedTuple):
    """phi in one precision.

    Attributes:
        function: Takes one u, then phi's own arrays, then the traced values that it closes over.
        types: Those of all these arguments.
        description: What `function` computes, in a form that can be compared.
    """

    function: Callable[..., jax.Array]
    types: list[jax.ShapeDtypeStruct]
    description: tuple[object, ...]


def _type_of(value: ArrayLike) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _digest(constant: Unchecked) -> bytes:
    if jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return hashlib.sha256(np.asarray(constant).tobytes()).digest()


def _described(part: Unchecked) -> Iterator[object]:
    """The constants, operations and parameters in a jaxpr, and in those that it calls.

    These are what its printed form leaves out or abbreviates.
    """
    if isinstance(part, tuple | list):
        for item in part:
            yield from _described(item)
    elif hasattr(part, "eqns"):
        jaxpr = part.jaxpr if hasattr(part, "jaxpr") else part
        yield from map(_digest, getattr(part, "consts", ()))
        operands = [operand for equation in jaxpr.eqns for operand in equation.invars]
        yield from (_digest(x.val) for x in (*operands, *jaxpr.outvars) if hasattr(x, "val"))
        for equation in jaxpr.eqns:
            yield equation.primitive
            yield from _described(list(equation.params.values()))
    else:
        yield part


def _trace(
    with_arrays: Callable[[list[ArrayLike]], ScoreFunction],
    arrays: list[ArrayLike],
    dtype: DTypeLike,
) -> tuple[_Trace, list[jax.Array]]:
    """The trace of `with_arrays(arrays)`, and the traced values that it closes over."""

    def flat(u: jax.Array, *arrays: ArrayLike) -> jax.Array:
        phi = with_arrays(list(arrays))
        return jnp.broadcast_to(jnp.asarray(phi(u), dtype), u.shape)

    with jax.enable_x64(dtype == np.float64):
        types = [jax.ShapeDtypeStruct((1,), dtype), *map(_type_of, arrays)]
        function, closed_over = explicit(flat, *types, keeping_constants=True)
        types += map(_type_of, closed_over)
        jaxpr = jax.make_jaxpr(function)(*types)
        return _Trace(function, types, (str(jaxpr), *_described(jaxpr))), closed_over


class Snapshot:
    """The traces of phi, one for each of `_DTYPES`. A pickle holds `source`, phi itself."""

    def __init__(self, traces: tuple[_Trace, ...], source: ScoreFunction | None) -> None:
        self._traces = traces
        self._source = source
        self._descriptions = tuple(trace.description for trace in traces)

    def __call__(
        self, arrays: list[ArrayLike], closed_over: tuple[list[jax.Array], ...], u: jax.Array
    ) -> jax.Array:
        precision = _DTYPES.index(u.dtype)
        trace = self._traces[precision]
        pairs = zip([*arrays, *closed_over[precision]], trace.types[1:], strict=True)
        arguments = [jnp.asarray(array, kind.dtype) for array, kind in pairs]
        values = jax.vmap(lambda one: trace.function(one, *arguments))(u.reshape(-1, 1))
        return values.reshape(u.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._descriptions == other._descriptions

    def __hash__(self) -> int:
        printed_form = self._descriptions[-1][0]
        return hash(printed_form)

    def __reduce__(self) -> tuple[object, ...]:
        return _restored, (self._source,)

    def __repr__(self) -> str:
        return repr(self._source)


def _restored(phi: ScoreFunction) -> object:
    return snapshot(phi).func


def snapshot(phi: ScoreFunction) -> jax.tree_util.Partial:
    """`phi`, as a pytree of its own arrays and of the traced values that it closes over."""
    arrays, structure = jax.tree.flatten(phi)
    if not all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in arrays):
        arrays = []

    def with_arrays(arrays: Sequence[ArrayLike]) -> ScoreFunction:
        return jax.tree.unflatten(structure, arrays) if arrays else phi

    traced = [_trace(with_arrays, arrays, dtype) for dtype in _DTYPES]
    traces, closed_over = zip(*traced, strict=True)
    # JAX's caches keep the snapshot, so it must hold no traced value.
    blanks = [x if isinstance(x, float) else np.zeros(x.shape, x.dtype) for x in arrays]
    source = None if any(closed_over) else with_arrays(blanks)
    return jax.tree_util.Partial(Snapshot(traces, source), arrays, closed_over)

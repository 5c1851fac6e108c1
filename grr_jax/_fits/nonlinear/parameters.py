"""Telling the parameters in a pytree from its other leaves."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support.runtime import float_dtype
from grr_jax._support.unstable import is_symbolic_zero


def _is_of(kind: Any, leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, kind)
    return isinstance(leaf, float if kind is jnp.floating else int) and not isinstance(leaf, bool)


def _as_float(leaf: Any) -> jax.Array:
    leaf = np.asarray(leaf, float) if type(leaf) is int else leaf
    return jnp.asarray(leaf, float_dtype(jnp.asarray(leaf)))


def _responds(function: Callable[[jax.Array], Any], value: jax.Array) -> bool:
    """Whether the function takes this float, and has a derivative in it that is not always 0."""
    seen = []

    def rule(primals: Any, tangents: Any) -> Any:
        seen.append(not is_symbolic_zero(tangents[0]))
        return primals[0], tangents[0]

    watched = jax.custom_jvp(lambda result: result)
    watched.defjvp(rule, symbolic_zeros=True)
    with contextlib.suppress(Exception):  # It is an index, a size or a key.
        jax.eval_shape(lambda v: jax.jvp(lambda u: watched(function(u)), (v,), (v,)), value)
    return any(seen)


def split(params: Any, function: Callable[[Any], Any]) -> tuple[Any, Callable[[Any], Any]]:
    """The numbers to fit, as floats; and the function that puts the other leaves back.

    A whole number is a starting value only where `function` treats it as a real one.
    """
    leaves, structure = jax.tree.flatten(params)
    given = [_as_float(leaf) if _is_of(jnp.floating, leaf) else leaf for leaf in leaves]
    fitted = [_is_of(jnp.floating, leaf) for leaf in leaves]
    whole = [j for j, leaf in enumerate(leaves) if _is_of(jnp.integer, leaf)]
    as_floats = [_as_float(leaf) if j in whole else leaf for j, leaf in enumerate(given)]
    for j in whole:

        def at(others: list[Any], value: jax.Array, j: int = j) -> Any:
            return function(jax.tree.unflatten(structure, [*others[:j], value, *others[j + 1 :]]))

        is_key = getattr(leaves[j], "dtype", None) == np.uint32 and np.shape(leaves[j])[-1:] == (2,)
        fitted[j] = not is_key and any(
            _responds(functools.partial(at, others), as_floats[j]) for others in (given, as_floats)
        )

    def merge(numbers: Any) -> Any:
        found = iter(jax.tree.leaves(numbers))
        pairs = zip(leaves, fitted, strict=True)
        return jax.tree.unflatten(structure, [next(found) if own else leaf for leaf, own in pairs])

    chosen = [leaf if own else None for leaf, own in zip(as_floats, fitted, strict=True)]
    return jax.tree.unflatten(structure, chosen), merge

"""Taking in a model: its parameters as one vector x, and its residuals as a function of that.

Floats are always fitted. A whole number is fitted only if the function treats it as a real one, as
in `{"rate": 1}`, and not as an index, a size or a key.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from grr_jax._calls.blocks import joined_residuals
from grr_jax._models.nonlinear.rows import ExplicitFunction, Rows
from grr_jax._support import control, unstable
from grr_jax._support.arrays import float_dtype
from grr_jax._support.types import PyTree
from grr_jax._support.unstable import is_symbolic_zero

_ARRAYS = (jax.Array, np.ndarray, np.generic)


def _is_float(leaf: object) -> bool:
    """Whether it is a float, or an array of them."""
    if isinstance(leaf, _ARRAYS):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


def _is_integer(leaf: object) -> bool:
    """Whether it is an integer, or an array of them. A boolean is not."""
    if isinstance(leaf, _ARRAYS):
        return jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, int) and not isinstance(leaf, bool)


def _is_raw_key(leaf: object) -> bool:
    """Whether it has the form of a key from `jax.random.PRNGKey`, or of a stack of them."""
    return isinstance(leaf, _ARRAYS) and leaf.dtype == np.uint32 and leaf.shape[-1:] == (2,)


def _as_float(leaf: object) -> jax.Array:
    """A number or an array of them, as floats of the precision in which it would be fitted."""
    # A Python integer may be too large for any of JAX's.
    array = jnp.asarray(np.asarray(leaf, float) if type(leaf) is int else leaf)
    return jnp.asarray(array, float_dtype(array))


def _has_derivative(function: Callable[[jax.Array], jax.Array], value: jax.Array) -> bool:
    """Whether the function takes this float, and has a derivative in it that is not always 0.

    Nothing is run. The function is traced, and its result passed through an identity whose JVP
    notes whether JAX knows the tangent to be zero.
    """
    nonzero: list[bool] = []

    def noting_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        nonzero.extend(not is_symbolic_zero(leaf) for leaf in jax.tree.leaves(tangents[0]))
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda result: result)
    identity.defjvp(noting_jvp, symbolic_zeros=True)
    with contextlib.suppress(Exception):  # It is an index, a size or a key.
        jax.eval_shape(lambda v: jax.jvp(lambda u: identity(function(u)), (v,), (v,)), value)
    return any(nonzero)


class FlatParameters(NamedTuple):
    """A pytree of parameters as a vector, and the ways back."""

    x: jax.Array
    numbers: PyTree  # The pytree, with None in the leaves that are not fitted.
    unravel: Callable[[jax.Array], PyTree]  # From a vector like x to a pytree like `numbers`.
    as_given: Callable[[jax.Array], PyTree]  # The same, with the other leaves put back.

    def names(self) -> list[str]:
        """How the user would write each entry of x, as in params['rates'][1]."""
        return [
            f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            for path, leaf in jax.tree.leaves_with_path(self.numbers)
            for index in np.ndindex(leaf.shape)
        ]


def flat_parameters(residual_fn: Callable[[PyTree], PyTree], params: PyTree) -> FlatParameters:
    """The numbers in `params` that are to be fitted."""
    leaves, structure = jax.tree.flatten(params)
    integers_kept = [_as_float(leaf) if _is_float(leaf) else leaf for leaf in leaves]
    all_floats = [_as_float(leaf) if _is_integer(leaf) else leaf for leaf in integers_kept]

    def with_leaf(others: list[PyTree], j: int, value: jax.Array) -> jax.Array:
        """The function's result, with leaf j replaced by `value`."""
        return residual_fn(jax.tree.unflatten(structure, [*others[:j], value, *others[j + 1 :]]))

    def is_fitted(j: int) -> bool:
        if not _is_integer(leaves[j]) or _is_raw_key(leaves[j]):
            return _is_float(leaves[j])
        # The other integers may be indices, or starting values too, so they are tried both ways.
        return any(
            _has_derivative(functools.partial(with_leaf, others, j), all_floats[j])
            for others in (integers_kept, all_floats)
        )

    fitted = [is_fitted(j) for j in range(len(leaves))]
    kept = [leaf if fitted[j] else None for j, leaf in enumerate(all_floats)]
    numbers = jax.tree.unflatten(structure, kept)
    x, unravel = ravel_pytree(numbers)
    if x.size == 0:
        raise ValueError("params holds no numbers to fit.")

    def as_given(x: jax.Array) -> PyTree:
        values = iter(jax.tree.leaves(unravel(x)))
        merged = [next(values) if fitted[j] else leaf for j, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, merged)

    return FlatParameters(x, numbers, unravel, as_given)


def flat_function(
    residual_fn: Callable[[PyTree], PyTree], parameters: FlatParameters, rows: Rows
) -> tuple[ExplicitFunction, list[PyTree], jax.Array]:
    """The user's function as a program takes it, what it closed over, and x.

    Tracing it also checks that it gives a vector with an entry for each of the rows.
    """

    def of_vector(x: jax.Array) -> jax.Array:
        residuals = joined_residuals(residual_fn(parameters.as_given(x)), x.dtype)
        if rows.where is not None and rows.where.shape != residuals.shape:
            raise ValueError(
                f"residual_fn must return a vector, as long as `where` and `weights`, but its "
                f"shape is {residuals.shape}."
            )
        return residuals

    with jax.default_matmul_precision("highest"):
        converted, closed = unstable.explicit(of_vector, parameters.x)
        x = control.varying_like(parameters.x, closed, rows)
        if x is not parameters.x:  # Inside `shard_map`, where each shard has its own solution.
            converted, closed = unstable.explicit(of_vector, x)
    return (lambda closed, x: converted(x, *closed)), closed, x

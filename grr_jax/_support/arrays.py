"""Everyday steps on arrays, and the precision that a call computes in. Most serve NumPy's too.

A compiled program cannot raise, so its answer to bad input is NaN, which `spoiled_by` passes on.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._support.checks import tracing
from grr_jax._support.tiny import converted, relative, signs
from grr_jax._support.types import Array

T = TypeVar("T")


def spoiled_by(value: jax.Array, *sources: ArrayLike) -> jax.Array:
    """`value`, but NaN wherever a source is NaN or infinite. The shapes broadcast."""
    for source in sources:
        value = value + 0 * source
    return value


def nan_unless(valid: ArrayLike, value: ArrayLike) -> jax.Array:
    """`value` where it is `valid`, and NaN elsewhere."""
    return jnp.where(valid, value, jnp.nan)


def times(weights: Array | None, values: Array) -> Array:
    """Each row of `values` times its weight, where there are weights."""
    if weights is None:
        return values
    return values * (weights if values.ndim == 1 else weights[:, None])


def rows_kept(where: Any, weights: Any) -> Any:
    """The mask that also leaves out the rows of weight 0."""
    if weights is None:
        return where
    has_weight = (signs(weights) if isinstance(weights, jax.Array) else weights) != 0
    return has_weight if where is None else where & has_weight


def normalised(weights: Any, kept: Any, dtype: Any) -> Any:
    """Weights of mean 1 over the `kept` rows and 0 elsewhere; all NaN if one of those is bad."""
    if weights is None:
        return None
    # Dividing by the largest first cannot overflow, and makes equal weights exactly 1.
    weights = relative(jnp.where(kept, converted(weights, dtype), 0))
    scale = jnp.sum(kept, dtype=dtype) / jnp.sum(weights)
    return weights * scale * nan_unless(jnp.all(weights >= 0), 1.0)


def reciprocal(values: jax.Array) -> jax.Array:
    """1 / values, but 0 for a value of 0, as for a level that has no rows."""
    return jnp.where(values > 0, 1 / values, 0)


def float_dtype(*arrays: Any) -> np.dtype:
    """float32 or float64, as JAX would choose. Half precision accumulates in float32."""
    floats = [x.dtype for x in arrays if x is not None and jnp.issubdtype(x.dtype, jnp.floating)]
    wide = not floats or any(dtype.itemsize > 4 for dtype in floats)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, else `numpy`."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def matmul(a: Any, b: Any) -> Any:
    if namespace(a, b) is np:
        return a @ b
    dtype = float_dtype(a, b)
    return jnp.matmul(jnp.asarray(a, dtype), jnp.asarray(b, dtype), precision="highest")


def to_host(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def in_floats(tree: T, dtype: Any) -> T:
    """The tree, with each array of floats in this dtype."""

    def converted(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(converted, tree)


def _without_float64() -> bool:
    return jax.default_backend() == "tpu" and not jax.enable_x64.value


def data_dtype(*arrays: Any, others: Any = ()) -> np.dtype:
    """`float_dtype`, except that NumPy data keeps NumPy's float64 when JAX's x64 flag is off.

    That is impossible inside a transformation, whose values would mix with ours; and a TPU only
    imitates float64.
    """
    on_host = [x.dtype for x in arrays if isinstance(x, np.ndarray)]
    wide = any(d.itemsize > 4 or (d.itemsize == 4 and d.kind in "iu") for d in on_host)
    no_floats = not any(jnp.issubdtype(x.dtype, jnp.floating) for x in arrays)
    if (wide or (on_host and no_floats)) and not tracing(arrays, others) and not _without_float64():
        return np.dtype(np.float64)
    return float_dtype(*arrays)


def jax_holds(dtype: np.dtype) -> bool:
    return dtype != np.float64 or jax.enable_x64.value


def in_dtype(dtype: np.dtype, compute: Callable[[], Any]) -> Any:
    """Runs `compute`, with float64 enabled for this thread if `dtype` needs that.

    The result then holds NumPy arrays, since JAX would round its own at their next use.
    """
    if jax_holds(dtype):
        return compute()
    with jax.enable_x64(True):
        return to_host(compute())

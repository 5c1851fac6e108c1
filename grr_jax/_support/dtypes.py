"""Which precision a call computes in. NumPy's float64 is kept even with JAX's x64 flag off."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support.arrays import float_dtype, to_host
from grr_jax._support.checks import tracing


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

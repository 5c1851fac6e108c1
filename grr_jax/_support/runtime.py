"""How the library's programs run: in which dtype, at which precision, on which devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from grr_jax._support.checks import is_traced


def float_dtype(*arrays: Any) -> np.dtype:
    """float32 or float64, as JAX would choose. Half precision accumulates in float32."""
    floats = [x.dtype for x in arrays if x is not None and jnp.issubdtype(x.dtype, jnp.floating)]
    wide = not floats or any(dtype.itemsize > 4 for dtype in floats)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def tracing(*arguments: Any) -> bool:
    """Whether a call is inside a transformation, which may have closed over all its arguments."""
    return is_traced(arguments) or is_traced(jax.device_put(False))


def data_dtype(*arrays: Any, others: Any = ()) -> np.dtype:
    """`float_dtype`, except that NumPy data keeps NumPy's float64 when JAX's x64 flag is off.

    That is impossible inside a transformation, whose values would mix with ours.
    """
    on_host = [x.dtype for x in arrays if isinstance(x, np.ndarray)]
    wide = any(d.itemsize > 4 or (d.itemsize == 4 and d.kind in "iu") for d in on_host)
    no_floats = not any(jnp.issubdtype(x.dtype, jnp.floating) for x in arrays)
    if (wide or (on_host and no_floats)) and not tracing(arrays, others):
        return np.dtype(np.float64)
    return float_dtype(*arrays)


def in_dtype(dtype: np.dtype, compute: Callable[[], Any]) -> Any:
    """Runs `compute`, with float64 enabled for this thread if `dtype` needs that.

    The result then holds NumPy arrays, since JAX would round its own at their next use.
    """
    if dtype != np.float64 or jax.enable_x64.value:
        return compute()
    with jax.enable_x64(True):
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], compute())


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, else `numpy`."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def matmul(a: Any, b: Any) -> Any:
    if namespace(a, b) is np:
        return a @ b
    dtype = float_dtype(a, b)
    return jnp.matmul(jnp.asarray(a, dtype), jnp.asarray(b, dtype), precision="highest")


def program(function: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """`jax.jit`, with full-precision products on GPUs and the compiler in charge of sharding.

    Arguments named in `static` are passed by keyword, and all others by position.
    """

    @functools.wraps(function)
    def traced(*args: Any, **options: Any) -> Any:
        body = functools.partial(function, **options)
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
        meshes += [option.abstract_mesh for option in options.values() if isinstance(option, Mesh)]
        meshes.append(jax.sharding.get_abstract_mesh())
        explicit = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
        with jax.default_matmul_precision("highest"):
            if explicit is None:
                return body(*args)
            with jax.sharding.use_abstract_mesh(explicit):
                everywhere = NamedSharding(explicit, PartitionSpec())
                return jax.sharding.auto_axes(body, out_sharding=everywhere)(*args)

    nested = jax.jit(traced, static_argnames=static)
    if not jax.__version__.startswith("0.10."):
        return nested
    # The older emitters compile these programs of many small kernels in little over half the
    # time. Only an outermost jit can choose them.
    options = {"xla_cpu_use_fusion_emitters": False}
    outermost = jax.jit(traced, static_argnames=static, compiler_options=options)
    return lambda *args, **kwargs: (nested if tracing(args) else outermost)(*args, **kwargs)

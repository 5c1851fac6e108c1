"""How the library's programs run: in which dtype, at which precision, on which devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from grr_jax._support import control, executables, unstable
from grr_jax._support.checks import is_traced
from grr_jax._support.guest import own_transfers
from grr_jax._support.padding import SMALL_COLUMNS, SMALL_ROWS

T = TypeVar("T")
_SMALL, _LARGE = 1 << 20, 1 << 22  # Entries.


def float_dtype(*arrays: Any) -> np.dtype:
    """float32 or float64, as JAX would choose. Half precision accumulates in float32."""
    floats = [x.dtype for x in arrays if x is not None and jnp.issubdtype(x.dtype, jnp.floating)]
    wide = not floats or any(dtype.itemsize > 4 for dtype in floats)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def tracing(*arguments: Any) -> bool:
    """Whether a call is inside a transformation, which may have closed over all its arguments."""
    return is_traced(arguments) or unstable.is_staging()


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


def in_dtype(dtype: np.dtype, compute: Callable[[], Any]) -> Any:
    """Runs `compute`, with float64 enabled for this thread if `dtype` needs that.

    The result then holds NumPy arrays, since JAX would round its own at their next use.
    """
    if jax_holds(dtype):
        return compute()
    with jax.enable_x64(True):
        return to_host(compute())


def jax_holds(dtype: np.dtype) -> bool:
    return dtype != np.float64 or jax.enable_x64.value


def to_host(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, else `numpy`."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def matmul(a: Any, b: Any) -> Any:
    if namespace(a, b) is np:
        return a @ b
    dtype = float_dtype(a, b)
    return jnp.matmul(jnp.asarray(a, dtype), jnp.asarray(b, dtype), precision="highest")


def on_first_cpu(*trees: Any) -> bool:
    """Whether a call with these arguments runs at once, on one CPU device as JAX's default."""
    config: Any = jax.config
    if tracing(trees) or config.jax_disable_jit or config.jax_default_device is not None:
        return False
    first = jax.local_devices()[0]
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    alone = all(x.device == first for x in arrays)  # That of a sharded array is its sharding.
    return alone and first.platform == "cpu" and jax.sharding.get_abstract_mesh().empty


def on_host(method: Callable[..., T]) -> Callable[..., T]:
    """Has NumPy do a result's own small sums, for which eager JAX would compile each new shape."""

    @functools.wraps(method)
    @own_transfers
    def wrapped(self: Any, *args: Any, **options: Any) -> Any:
        arrays = [leaf for leaf in jax.tree.leaves(self) if isinstance(leaf, jax.Array)]
        given = [leaf for leaf in jax.tree.leaves((args, options)) if isinstance(leaf, jax.Array)]
        if (
            not arrays
            or not on_first_cpu(self, args, options)
            or any(x.size > _SMALL for x in given)
        ):
            return method(self, *args, **options)
        fetch = lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf  # noqa: E731
        self, args, options = jax.tree.map(fetch, (self, args, options))
        with np.errstate(all="ignore"):
            return jax.device_put(jax.tree.map(np.asarray, method(self, *args, **options)))

    return wrapped


def _cpu_options(largest: int) -> dict[str, bool | int | str]:
    """XLA's options for a program whose largest argument has this many entries."""
    options: dict[str, bool | int | str] = {}
    if jax.__version__.startswith("0.10."):
        # The older emitters compile these programs of many small kernels in half the time.
        options["xla_cpu_use_fusion_emitters"] = False
    if largest <= SMALL_ROWS * SMALL_COLUMNS:
        # Waking a thread takes longer than a product.
        options["xla_cpu_multi_thread_eigen"] = False
        if not unstable.settings().get("jax_disable_most_optimizations"):
            options["xla_backend_optimization_level"] = 1  # More gains nothing on short loops.
    if largest > _LARGE:
        # Running steps side by side holds a quarter more memory, and fresh pages are slow.
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return options


def program(
    function: Callable[..., T], static: tuple[str, ...] = (), *, stored: bool = True
) -> Callable[..., T]:
    """`jax.jit`, with full-precision products on GPUs and the compiler in charge of sharding.

    Arguments named in `static` are passed by keyword, and all others by position. Eager calls on a
    CPU go through `executables`, which keeps them on disk. A function that holds a user's own code
    must not be `stored`, since nothing in its arguments tells one such function from another.
    """

    @functools.wraps(function)
    def traced(*args: Any, **options: Any) -> Any:
        body = functools.partial(function, **options)
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
        meshes += [option.abstract_mesh for option in options.values() if isinstance(option, Mesh)]
        meshes.append(jax.sharding.get_abstract_mesh())
        explicit = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
        with jax.default_matmul_precision("highest"), control.working_on(args):
            if explicit is None:
                return body(*args)
            with jax.sharding.use_abstract_mesh(explicit):
                everywhere = NamedSharding(explicit, PartitionSpec())
                return jax.sharding.auto_axes(body, out_sharding=everywhere)(*args)

    jitted = jax.jit(traced, static_argnames=static)

    def call(*args: Any, **options: Any) -> Any:
        spread = any(isinstance(option, Mesh) for option in options.values())
        if stored and unstable.can_store_executables() and not spread and on_first_cpu(args):
            return executables.run(functools.partial(traced, **options), args, _cpu_options)
        return jitted(*args, **options)

    return call

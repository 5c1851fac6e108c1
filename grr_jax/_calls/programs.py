"""Running a program: from the cache if the call is on a CPU and outside any transformation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from grr_jax._calls import executables
from grr_jax._support import unstable
from grr_jax._support.checks import tracing
from grr_jax._support.compiling import compiled, under_our_rules
from grr_jax._support.guest import own_transfers

T = TypeVar("T")
_TINY, _SMALL, _LARGE = 1 << 15, 1 << 20, 1 << 22  # Entries.


def runs_at_once(*trees: Any) -> bool:
    """Whether a call with these arguments runs at once, on the one CPU that is JAX's default."""
    config: Any = jax.config
    if tracing(trees) or config.jax_disable_jit:
        return False
    device = executables.default_device()
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    alone = all(x.device == device for x in arrays)  # That of a sharded array is its sharding.
    return alone and device.platform == "cpu" and jax.sharding.get_abstract_mesh().empty


def on_host(method: Callable[..., T]) -> Callable[..., T]:
    """Has NumPy do a result's own small sums, for which eager JAX would compile each new shape."""

    @functools.wraps(method)
    @own_transfers
    def wrapped(self: Any, *args: Any, **options: Any) -> Any:
        arrays = [leaf for leaf in jax.tree.leaves(self) if isinstance(leaf, jax.Array)]
        given = [leaf for leaf in jax.tree.leaves((args, options)) if isinstance(leaf, jax.Array)]
        if (
            not arrays
            or not runs_at_once(self, args, options)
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
    if largest <= _TINY:
        # Waking a thread takes longer than a product.
        options["xla_cpu_multi_thread_eigen"] = False
        if not unstable.settings().get("jax_disable_most_optimizations"):
            options["xla_backend_optimization_level"] = 1  # More gains nothing on short loops.
    if largest > _LARGE:
        # Running steps side by side holds a quarter more memory, and fresh pages are slow.
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return options


def program(function: Callable[..., T], static: tuple[str, ...] = ()) -> Callable[..., T]:
    """`compiled`, except that a call which runs at once goes through `executables`.

    Those are kept on disk by name, so the function must hold none of a user's own code.
    """
    traced, jitted = under_our_rules(function), compiled(function, static)

    def call(*args: Any, **options: Any) -> Any:
        spread = any(isinstance(option, Mesh) for option in options.values())
        if unstable.can_store_executables() and not spread and runs_at_once(args):
            return executables.run(functools.partial(traced, **options), args, _cpu_options)
        return jitted(*args, **options)

    return call

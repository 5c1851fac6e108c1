"""Running a program. On a CPU and outside any transformation, it is kept in memory and on disk.

`jax.jit` would keep every executable for good, and JAX's own disk cache still traces and lowers.
"""

import collections
import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib
import numpy as np
import scipy
from jax.sharding import Mesh

from grr_jax._calls import cache
from grr_jax._support import unstable
from grr_jax._support.checks import tracing
from grr_jax._support.control import compiled, under_our_rules
from grr_jax._support.guest import own_transfers
from grr_jax.ranking._backend import ranking_digest

# Each holds some hundreds of memory mappings, of which Linux allows a process 65,530.
_MOST_IN_MEMORY = 40
_CPU_FACTS = ("vendor_id", "model name", "flags", "Features", "CPU part")
# Settings that no program depends on. The device itself is in the key, however it was chosen.
_WAYS = ("", "_host_to_device", "_device_to_device", "_device_to_host")
_NOT_COMPILED_IN = dict.fromkeys(
    ["jax_default_device", *(f"jax_transfer_guard{way}" for way in _WAYS)]
)
# Every source of the package goes into some program, but for these front ends.
_FRONT_ENDS = ("_tables", "plots.py", "sklearn.py", "_old_names.py")


_loaded: collections.OrderedDict[Any, "_Entry"] = collections.OrderedDict()
_bookkeeping, _building = threading.Lock(), threading.RLock()

_TINY, _SMALL, _LARGE = 1 << 15, 1 << 20, 1 << 22  # Entries.
T = TypeVar("T")


class _Entry(NamedTuple):
    """A compiled program. It returns no array twice, and none that it was given, so copies none."""

    executable: Any  # From the arguments' leaves to a list of new arrays.
    structure: Any  # Of the result.
    places: list[int]  # Of each of the result's leaves, among the arguments' and then those new.


def default_device() -> Any:
    """The one that `jax.default_device` names, or else JAX's first."""
    chosen: Any = getattr(jax.config, "jax_default_device", None)
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _source_digest() -> str | None:
    """Taken on import, since the files may be upgraded under a running process."""
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    paths = [
        p for p in sorted(root.rglob("*.py")) if p.relative_to(root).parts[0] not in _FRONT_ENDS
    ]
    try:
        for path in paths:
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


_SOURCE = _source_digest()


@functools.cache
def _machine() -> str:
    cpu = [platform.machine()]
    try:
        first_core = Path("/proc/cpuinfo").read_text(encoding="utf-8").partition("\n\n")[0]
        cpu += [line for line in first_core.splitlines() if line.startswith(_CPU_FACTS)]
    except OSError:  # With no word on its instructions, a program serves this host alone.
        cpu += [platform.processor(), platform.node()]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = [module.__version__ for module in (jax, jaxlib, np, scipy)]
    return repr((cpu, cores, versions, platform.python_version(), os.environ.get("XLA_FLAGS")))


def _is_ours(structure: Any) -> bool:
    """Whether a pytree holds no code but this package's, which alone the source digest covers."""
    node = structure.node_data()
    known = node is None or node[0].__module__.partition(".")[0] in ("grr_jax", "builtins")
    return known and all(map(_is_ours, structure.children()))


def _from_disk(name: str) -> _Entry | None:
    if (content := cache.read(name)) is None:
        return None
    with contextlib.suppress(Exception):  # Whatever the fault, compiling mends it.
        *executable, skeleton = pickle.loads(content)
        places, structure = jax.tree.flatten(skeleton)
        return _Entry(unstable.deserialized(default_device(), *executable), structure, places)
    return None


def _to_disk(name: str, entry: _Entry) -> None:
    with contextlib.suppress(Exception):
        skeleton = jax.tree.unflatten(entry.structure, entry.places)
        cache.write(name, pickle.dumps((*unstable.serialized(entry.executable), skeleton)))


def _compiled(
    function: Any, structure: Any, leaves: list[Any], options: Any, to_keep: bool = False
) -> _Entry:
    found = []

    # A new function each time, so that JAX's caches let go of all they made for it.
    def flat(*leaves: Any) -> list[Any]:
        results, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        new = {id(x): x for x in results if not any(x is leaf for leaf in leaves)}
        order = [*map(id, leaves), *new]
        found.append((shape, [order.index(id(x)) for x in results]))
        return list(new.values())

    flat.__name__ = function.func.__name__
    if to_keep and unstable.settings().get("jax_compilation_cache_dir"):
        # What comes out of JAX's own cache serializes without its code. A new name is not in there.
        flat.__name__ += f"_{uuid.uuid4().hex}"
    return _Entry(unstable.with_options(jax.jit(flat).lower(*leaves), options), *found[0])


def _built(function: Any, structure: Any, leaves: list[Any], facts: Any, options: Any) -> Any:
    own = (function.func.__module__, function.func.__qualname__, options)
    name = hashlib.sha256(repr((_SOURCE, _machine(), own, facts)).encode()).hexdigest()
    if _SOURCE is None or not _is_ours(structure) or cache.folder() is None:
        return _compiled(function, structure, leaves, options)
    if (entry := _from_disk(name)) is None:
        _to_disk(name, entry := _compiled(function, structure, leaves, options, to_keep=True))
    cache.mark_used(name)
    return entry


def _remembered(key: Any) -> Any:
    with _bookkeeping:
        if key in _loaded:
            _loaded.move_to_end(key)
        return _loaded.get(key)


def _type_of(leaf: Any) -> tuple[tuple[int, ...], np.dtype, bool]:
    """Its shape, its dtype and whether that is weak. JAX is slow to say so for NumPy's arrays."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    found = jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


def _run(function: "functools.partial[Any]", arguments: Any) -> Any:
    """`function(*arguments)`, for concrete arrays on the host or the default CPU."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type_of, leaves))
    settings = unstable.settings() | _NOT_COMPILED_IN
    context = repr((function.keywords, ranking_digest(), [*settings.values()], default_device().id))
    key = (function.func, structure, types, context)
    if (entry := _remembered(key)) is None:
        with _building:
            if (entry := _remembered(key)) is None:
                largest = max((math.prod(shape) for shape, *_ in types), default=0)
                entry = _built(function, structure, leaves, key[1:], _cpu_options(largest))
                with _bookkeeping:
                    _loaded[key] = entry
                    if len(_loaded) > _MOST_IN_MEMORY:
                        _loaded.popitem(last=False)
    arrays = [*leaves, *entry.executable(*leaves)]
    return jax.tree.unflatten(entry.structure, [arrays[place] for place in entry.places])


def runs_at_once(*trees: Any) -> bool:
    """Whether a call with these arguments runs at once, on the one CPU that is JAX's default."""
    config: Any = jax.config
    if tracing(trees) or config.jax_disable_jit:
        return False
    device = default_device()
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
    """`compiled`, except that a call which runs at once uses a stored executable.

    Those are kept on disk by name, so the function must hold none of a user's own code.
    """
    traced, jitted = under_our_rules(function), compiled(function, static)

    def call(*args: Any, **options: Any) -> Any:
        spread = any(isinstance(option, Mesh) for option in options.values())
        if unstable.can_store_executables() and not spread and runs_at_once(args):
            return _run(functools.partial(traced, **options), args)
        return jitted(*args, **options)

    return call

"""Running a program outside any transformation, from an executable kept in memory or on disk.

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
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
import scipy

from grr_jax._calls import cache
from grr_jax._support import unstable
from grr_jax.ranking._backend import ranking_digest

# Each holds some hundreds of memory mappings, of which Linux allows a process 65,530.
_MOST_IN_MEMORY = 40
_LOADED_AHEAD = 6  # A fit, its errors or draws, its checks, and their scores.
_CPU_FACTS = ("vendor_id", "model name", "flags", "Features", "CPU part")
_NOT_COMPILED_IN = frozenset(
    f"jax_transfer_guard{way}"
    for way in ("", "_host_to_device", "_device_to_device", "_device_to_host")
) | {"jax_default_device"}  # The device itself is in the key, however it was chosen.
# The parts of the package whose sources go into programs. The front ends' do not.
_SOURCES = (
    "_support",
    "ranking",
    "scores",
    "_core",
    "solvers",
    "schedules.py",
    "_models",
    "_calls",
)


_loaded: collections.OrderedDict[Any, "_Entry"] = collections.OrderedDict()
_ahead: dict[str, Future[Any]] = {}
_bookkeeping, _building = threading.Lock(), threading.RLock()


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
    paths = [p for p in sorted(root.rglob("*.py")) if p.relative_to(root).parts[0] in _SOURCES]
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


def _digest(facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:40]


def _build() -> str:
    """The start of every entry's name: what must agree before one can even be loaded."""
    return _digest((_SOURCE, _machine(), ranking_digest()))


def _is_ours(structure: Any) -> bool:
    """Whether a pytree holds no code but this package's, which alone the source digest covers."""
    node = structure.node_data()
    known = node is None or node[0].__module__.partition(".")[0] in ("grr_jax", "builtins")
    return known and all(map(_is_ours, structure.children()))


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one. Without, a loaded program crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _from_disk(name: str) -> _Entry | None:
    if (content := cache.read(name)) is None:
        return None
    with contextlib.suppress(Exception):  # Whatever the fault, compiling mends it.
        _bind_lapack()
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


def load_recent() -> None:
    """Starts loading the programs last used, which a repeated command is about to ask for."""
    if _SOURCE is None or not unstable.can_store_executables() or jax.default_backend() != "cpu":
        return
    _bind_lapack()
    pool = ThreadPoolExecutor(1)
    _ahead.update(
        {name: pool.submit(_from_disk, name) for name in cache.recent(_build(), _LOADED_AHEAD)}
    )
    pool.shutdown(wait=False)


def _built(function: Any, structure: Any, leaves: list[Any], facts: Any, options: Any) -> Any:
    own = (function.func.__module__, function.func.__qualname__, options)
    name = f"{_build()}-{_digest((own, facts))}"
    if _SOURCE is None or not _is_ours(structure) or cache.folder() is None:
        return _compiled(function, structure, leaves, options)
    entry = _ahead.pop(name).result() if name in _ahead else _from_disk(name)
    if entry is None:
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


def run(function: "functools.partial[Any]", arguments: Any, options: Callable[[int], Any]) -> Any:
    """`function(*arguments)`, for concrete arrays on the host or the default CPU.

    `options` gives the compiler's, from the size of the largest argument.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type_of, leaves))
    settings = {k: v for k, v in unstable.settings().items() if k not in _NOT_COMPILED_IN}
    context = repr((function.keywords, ranking_digest(), settings, default_device().id))
    key = (function.func, structure, types, context)
    if (entry := _remembered(key)) is None:
        with _building:
            if (entry := _remembered(key)) is None:
                largest = max((math.prod(shape) for shape, *_ in types), default=0)
                entry = _built(function, structure, leaves, key[1:], options(largest))
                with _bookkeeping:
                    _loaded[key] = entry
                    if len(_loaded) > _MOST_IN_MEMORY:
                        _loaded.popitem(last=False)
    arrays = [*leaves, *entry.executable(*leaves)]
    return jax.tree.unflatten(entry.structure, [arrays[place] for place in entry.places])

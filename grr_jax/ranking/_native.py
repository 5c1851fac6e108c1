"""Finding, vetting and registering the C++ kernel."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.metadata
import re
from pathlib import Path
from typing import Any

import jax

from grr_jax._support.guest import warn
from grr_jax._support.unstable import register_early

_LIBRARY = "libgrr_kernel.so"
_HANDLERS = ("grr_order", "grr_scores", "grr_weighted", "grr_sign_up")
_loaded: dict[str, Any] = {}


def _find_library() -> Path | None:
    places = [Path(__file__).with_name(_LIBRARY)]
    # Editable installs, and Python started inside a clone, import sources that lie apart from it.
    for distribution in importlib.metadata.distributions(name="grr-jax"):
        places.append(Path(str(distribution.locate_file(f"grr_jax/ranking/{_LIBRARY}"))))
    return next((place for place in places if place.is_file()), None)


def _jaxlib_ffi_version() -> tuple[int, ...]:
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_(?:MAJOR|MINOR) (\d+)", header)))


def _has_cpu() -> bool:
    """Whether JAX's platforms include the CPU. If not, the kernel is neither needed nor at fault.

    Asking starts that backend, so XLA refuses a handler at once, not by failing to start later.
    """
    try:
        return bool(jax.local_devices(backend="cpu"))
    except (RuntimeError, AssertionError):  # The latter where no listed platform can start.
        return False


def _load(path: Path) -> Any:
    library = ctypes.CDLL(str(path))
    built, offered = (library.grr_ffi_major(), library.grr_ffi_minor()), _jaxlib_ffi_version()
    if built[0] != offered[0] or built > offered:
        raise RuntimeError(f"it was built for XLA's interface {built}, and jaxlib has {offered}")
    return library


def offer() -> None:
    """Lets an executable that was compiled elsewhere find the kernel, with no backend started.

    JAX's own function would put off the handlers until the backend starts, and one that XLA refused
    would then stop it. Any fault here is met again in `available`, which reports it.
    """
    with contextlib.suppress(Exception):
        if (path := _find_library()) is not None:
            library = _load(path)
            for name in _HANDLERS:
                register_early(name, jax.ffi.pycapsule(getattr(library, name)), "cpu", 1, 0)


def _register(path: Path) -> None:
    library = _load(path)
    for name in _HANDLERS:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
        jax.ffi.register_ffi_target_as_batch_partitionable(name)
    library.grr_rankings.restype = ctypes.c_int64
    _loaded.update(library=library, digest=hashlib.sha256(path.read_bytes()).hexdigest())


@functools.cache
def available() -> bool:
    """Loads the kernel on first use. One that was built but is unusable gets one warning."""
    path = _find_library()
    if path is None or not _has_cpu():
        return False
    try:
        _register(path)
    except Exception as error:
        warn(
            f"grr_jax ranks with portable JAX, which is slower, because its CPU kernel did not "
            f"load: {error}. Reinstall grr-jax to rebuild it."
        )
        return False
    return True


def digest() -> str:
    return _loaded["digest"]


def library() -> Any:
    return _loaded["library"]


def why_unavailable() -> str:
    if _has_cpu():
        return "Reinstall grr-jax with a C++17 compiler."
    return "It runs on the CPU, which is not among JAX's platforms: add cpu to JAX_PLATFORMS."

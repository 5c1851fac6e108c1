"""The choice between the CPU kernel and portable JAX."""

import os
from contextlib import AbstractContextManager
from typing import Any

import jax

from grr_jax._support.executables import influences
from grr_jax.ranking import _native, _primitive

_VARIABLE = "GRR_JAX_RANKING"

# JAX keys its compilation caches on this, so code compiled for one path never serves the other.
_requested = jax.make_user_context(default_value=None)


def _is_native(name: str | None) -> bool:
    if name not in (None, "native", "portable"):
        raise ValueError(f"Unknown ranking path {name!r}: choose 'native' or 'portable'.")
    if name == "native" and not _native.available():
        raise RuntimeError(
            f"The native ranking kernel is not available. {_native.why_unavailable()}"
        )
    return name != "portable" and _native.available()


def backend() -> str:
    """Says how arrays on a CPU are ranked; other devices always take the portable path.

    Returns:
        `"native"` for the C++ kernel, or `"portable"` for JAX alone.

    Example:
        >>> grr.ranking.backend() in ("native", "portable")
        True
    """
    name = _requested.value or os.environ.get(_VARIABLE) or None
    return "native" if _is_native(name) else "portable"


influences.append(lambda: _native.digest() if backend() == "native" else "portable")


def use(name: str) -> AbstractContextManager[Any]:
    """Forces a ranking path in this thread, inside a `with` block.

    To force one for a whole process, set `GRR_JAX_RANKING` before it starts.

    Args:
        name: `"portable"`, or `"native"`, which raises if the kernel is missing.

    Returns:
        A context manager.

    Example:
        >>> with grr.ranking.use("portable"):
        ...     grr.ranking.backend()
        'portable'
    """
    _is_native(name)
    return _requested(name)


def dispatch(handler: str, *arguments: Any) -> Any:
    """Calls one of the kernel's handlers where it is active and can run, and else portable JAX."""
    if backend() == "portable":
        return _primitive.PORTABLE[handler](*arguments)
    return _primitive.rank(handler, *arguments)


if os.environ.get(_VARIABLE) != "portable":
    _native.offer()

"""The choice between the CPU kernel and portable JAX."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from grr_jax.ranking import _native
from grr_jax.ranking._portable import PORTABLE

_VARIABLE = "GRR_JAX_RANKING"

try:
    from grr_jax.ranking._primitive import rank, requested

    _lacking = None
except (ImportError, AttributeError, TypeError) as error:
    _lacking = f"This version of JAX lacks something that it needs: {error}."


def _is_native(name: str | None) -> bool:
    if name not in (None, "native", "portable"):
        raise ValueError(f"Unknown ranking path {name!r}: choose 'native' or 'portable'.")
    native = name != "portable" and not _lacking and _native.available()
    if name == "native" and not native:
        reason = _lacking or _native.why_unavailable()
        raise RuntimeError(f"The native ranking kernel is not available. {reason}")
    return native


def backend() -> str:
    """Says how arrays on a CPU are ranked; other devices always take the portable path.

    Returns:
        `"native"` for the C++ kernel, or `"portable"` for JAX alone.

    Example:
        >>> grr.ranking.backend() in ("native", "portable")
        True
    """
    name = (None if _lacking else requested.value) or os.environ.get(_VARIABLE) or None
    return "native" if _is_native(name) else "portable"


def ranking_digest() -> str:
    """Names the code that ranks, on which a compiled program depends."""
    return _native.digest() if backend() == "native" else "portable"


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
    return nullcontext() if _lacking else requested(name)


def dispatch(handler: str, *arguments: Any) -> Any:
    """Calls one of the kernel's handlers where it is active and can run, and else portable JAX."""
    if backend() == "portable":
        return PORTABLE[handler](*arguments)
    return rank(handler, *arguments)


if os.environ.get(_VARIABLE) != "portable":
    _native.offer()

"""Running inside someone else's program, whose settings are theirs and shared by its threads."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
_TRANSFERS = ("host_to_device", "device_to_device", "device_to_host")


def transfers_allowed() -> contextlib.AbstractContextManager[Any]:
    """`jax.transfer_guard("allow")` if a guard is set. It is too slow to enter for nothing."""
    levels = (getattr(jax.config, f"jax_transfer_guard_{way}", "unknown") for way in _TRANSFERS)
    is_unguarded = all(level in (None, "allow") for level in levels)
    return contextlib.nullcontext() if is_unguarded else jax.transfer_guard("allow")


def own_transfers(function: Callable[P, T]) -> Callable[P, T]:
    """Lifts `jax.transfer_guard` for one call, in its thread alone.

    The guard is there to catch transfers made by mistake. Padding data, sending a score's table
    and reading a flag back to explain a failure are all meant.
    """

    @functools.wraps(function)
    def guarded(*args: P.args, **options: P.kwargs) -> T:
        with transfers_allowed():
            return function(*args, **options)

    return guarded


def warn(message: str | None, category: type[Warning] = RuntimeWarning) -> None:
    """Warns of a finding, if there is one, at the nearest line outside this package.

    Only a public call warns. Inner calls return their findings, since silencing them would mean
    changing the filters that all threads share.
    """
    if message is None:
        return
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "grr_jax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

"""Waiting for a long program in a way that can show progress, and that Ctrl-C can end."""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from grr_jax.ranking import _native
from grr_jax.ranking._backend import backend

# Each pause is this share of the time so far, which is the most that looking can add to it.
_PAUSE_SHARE, _PAUSES = 0.02, (1e-4, 0.1)

_watcher: contextvars.ContextVar[Callable[[int], Any] | None] = contextvars.ContextVar(
    "watcher", default=None
)


@contextlib.contextmanager
def watched_by(watcher: Callable[[int], Any]) -> Iterator[None]:
    """Calls `watcher` now and then while programs run, with the rankings done since its last call.

    Only the kernel counts them, so on the portable path that number is 0.
    """
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def awaited(result: Any, rows: int) -> Any:
    """A program's result, once it is ready if someone is watching. It ranks vectors of `rows`."""
    arrays: list[Any] = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
    if (watcher := _watcher.get()) is None or not arrays:
        return result
    native, start = backend() == "native", time.perf_counter()
    count = _native.rankings if native else lambda: 0
    seen = count()
    try:
        while not arrays[0].is_ready():
            time.sleep(
                min(max(_PAUSE_SHARE * (time.perf_counter() - start), _PAUSES[0]), _PAUSES[1])
            )
            watcher(-seen + (seen := count()))
    except KeyboardInterrupt:
        if native:
            with _native.refusing(rows), contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.block_until_ready(arrays)
        raise
    return result

"""Waiting for a long program in a way that can show progress, and that Ctrl-C can end.

The kernel counts and stops the programs that hold one caller's ticket: see `kernel/watch.h`. On the
portable path nothing is counted, and Ctrl-C ends only the wait.
"""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from grr_jax._support.types import as_argument
from grr_jax.ranking import _native
from grr_jax.ranking._backend import backend

# Each pause is this share of the time so far, which is the most that looking can add to it.
_PAUSE_SHARE, _PAUSES = 0.02, (1e-4, 0.1)


class _Watch(NamedTuple):
    watcher: Callable[[int], Any]
    ticket: int  # 0 without the kernel.


_watch: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("watch", default=None)


@contextlib.contextmanager
def watched_by(watcher: Callable[[int], Any]) -> Iterator[None]:
    """Calls `watcher` now and then while programs run, with the rankings since its last call."""
    number = _native.library().grr_open() if backend() == "native" else 0
    token = _watch.set(_Watch(watcher, number))
    try:
        yield
    finally:
        _watch.reset(token)
        if number:
            _native.library().grr_close(number)


def ticket() -> jax.Array | None:
    """What a program that runs at once on the CPU passes to `signed_up`."""
    if backend() != "native":
        return None
    watch = _watch.get()
    return as_argument(np.int32(0 if watch is None else watch.ticket))


def signed_up(values: jax.Array, ticket: jax.Array | None) -> jax.Array:
    """`values`, once the kernel knows whose program this is. Every ranking must depend on them."""
    if ticket is None:
        return values
    zero = jax.ffi.ffi_call("grr_sign_up", jax.ShapeDtypeStruct((), np.int32))(ticket)
    return values + zero.astype(values.dtype)


def awaited(result: Any) -> Any:
    """A program's result, once it is ready if someone is watching."""
    arrays: list[Any] = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
    if (watch := _watch.get()) is None or not arrays:
        return result

    def count() -> int:
        return watch.ticket and _native.library().grr_rankings(watch.ticket)

    start, seen = time.perf_counter(), count()
    try:
        while not arrays[0].is_ready():
            time.sleep(np.clip(_PAUSE_SHARE * (time.perf_counter() - start), *_PAUSES))
            watch.watcher(-seen + (seen := count()))
    except KeyboardInterrupt:
        if watch.ticket:
            _native.library().grr_stop(watch.ticket)
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.block_until_ready(arrays)
        raise
    return result

"""Showing that a long fit is at work."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

from grr_jax._support.meter import meter
from grr_jax.ranking._waiting import watched_by

_QUIET_SECONDS = 2.0


@contextlib.contextmanager
def showing_progress(what: str) -> Iterator[None]:
    """Counts the passes over the data on standard error, once they have taken a while.

    The time is that of running, and not of compiling. Meanwhile Ctrl-C stops the programs.
    """
    bar: Any = None
    running, passes, last = 0.0, 0, time.perf_counter()

    def watcher(new: int) -> None:
        nonlocal bar, running, passes, last
        now = time.perf_counter()
        running, passes, last = running + min(now - last, 0.2), passes + new, now
        if bar is not None:
            bar.update(new)
        elif running > _QUIET_SECONDS:
            bar = meter(what, "passes over the data", initial=passes)  # Only the kernel counts.

    try:
        with watched_by(watcher):
            yield
    finally:
        if bar is not None:
            bar.close()

"""Showing progress on standard error: as a bar in a terminal or a notebook, and else in lines."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

from grr_jax._calls.waiting import watched_by
from grr_jax._tables.extras import require

_SECONDS_PER_LINE = 10.0
_QUIET_SECONDS = 2.0


class _Lines(contextlib.AbstractContextManager[Any]):
    """What is used of a tqdm bar. A count is shown at its total, or at once if it has none."""

    def __init__(self, desc: str, total: int | None, unit: str, initial: int) -> None:
        self._what, self._total, self._unit, self._count = desc, total, unit, initial
        self._start, self._last = time.monotonic(), 0.0 if total else -_SECONDS_PER_LINE
        self.update(0)

    def update(self, more: int) -> None:
        self._count += more
        seconds = time.monotonic() - self._start
        if self._count == self._total or seconds >= self._last + _SECONDS_PER_LINE:
            count = f"{self._count:,}" + (f"/{self._total:,}" if self._total else "")
            counted = f", {count} {self._unit}" if self._count else ""
            print(f"{self._what}: {seconds:.0f} s{counted}", file=sys.stderr, flush=True)
            self._last = seconds

    def __exit__(self, *_: object) -> None:
        pass


def meter(what: str, unit: str, total: int | None = None, initial: int = 0) -> Any:
    if not (getattr(sys.stderr, "isatty", bool)() or "ipykernel" in type(sys.stderr).__module__):
        return _Lines(what, total, unit, initial)
    counted = "{desc}: {elapsed}" + (", {n:,}{unit}" if initial else "")
    options = {} if total else {"bar_format": counted, "miniters": 0}
    return require("tqdm").tqdm(desc=what, total=total, unit=f" {unit}", initial=initial, **options)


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
            # Only the kernel counts.
            bar = shown.enter_context(meter(what, "passes over the data", initial=passes))

    with contextlib.ExitStack() as shown, watched_by(watcher):
        yield

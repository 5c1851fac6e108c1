"""Showing progress on standard error: as a bar in a terminal or a notebook, and else in lines."""

import sys
import time
from typing import Any, Self

from grr_jax._support.extras import require

_SECONDS_PER_LINE = 10.0


class _Lines:
    """It has what is used of a tqdm bar. A count with no total is shown at once."""

    def __init__(self, desc: str, total: int | None, unit: str, initial: int) -> None:
        self._what, self._total, self._unit, self._count = desc, total, unit, initial
        self._start, self._last = time.monotonic(), -_SECONDS_PER_LINE
        self.update(0)

    def update(self, more: int) -> None:
        self._count += more
        seconds = time.monotonic() - self._start
        early = self._total and self._count < self._total and seconds < _SECONDS_PER_LINE
        if seconds >= self._last + _SECONDS_PER_LINE and not early:
            count = f"{self._count:,}" + (f"/{self._total:,}" if self._total else "")
            counted = f", {count} {self._unit}" if self._count else ""
            print(f"{self._what}: {seconds:.0f} s{counted}", file=sys.stderr, flush=True)
            self._last = seconds

    def close(self) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass


def meter(what: str, unit: str, total: int | None = None, initial: int = 0) -> Any:
    if not (getattr(sys.stderr, "isatty", bool)() or "ipykernel" in type(sys.stderr).__module__):
        return _Lines(what, total, unit, initial)
    counted = "{desc}: {elapsed}" + (", {n:,}{unit}" if initial else "")
    options = {} if total else {"bar_format": counted, "miniters": 0}
    return require("tqdm").tqdm(desc=what, total=total, unit=f" {unit}", initial=initial, **options)

"""What someone who fits once waits for, in a new process with no compilation cache."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

from timing import heading, row

_FIRST_FIT = """
import time, numpy as np, grr_jax as grr
X = np.random.default_rng(0).standard_normal((1000, 6))
start = time.perf_counter()
grr.fit(X[:, 1:], X[:, 0]).std_error
print(time.perf_counter() - start)
"""


def _python(*arguments: str) -> tuple[float, bytes]:
    start = time.perf_counter()
    output = subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout
    return time.perf_counter() - start, output


def run(seoul: Path) -> None:
    heading("first call", "time, median of 3")
    row(
        "`import grr_jax`",
        f"{statistics.median(_python('-c', 'import grr_jax')[0] for _ in range(3)):.1f} s",
    )
    row(
        "`fit`, n = 1,000, p = 5",
        f"{statistics.median(float(_python('-c', _FIRST_FIT)[1]) for _ in range(3)):.1f} s",
    )
    if not seoul.is_file():
        row("`grr-jax fit`", f"skipped: there is no {seoul}")
        return
    command = ("-m", "grr_jax", "fit", str(seoul), "--response", "Rented Bike Count")
    for options in ((), ("--score", "adaptive", "--bootstrap", "1000")):
        seconds = statistics.median(_python(*command, *options)[0] for _ in range(3))
        row(f"`{' '.join(('grr-jax fit', seoul.name, *options))}`", f"{seconds:.1f} s")

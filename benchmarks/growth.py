"""Time and peak memory as the problem grows. Each size runs in a process of its own."""

import json
import math
import resource
import subprocess
import sys

import jax
from timing import heading, linear_data, ms, race, row

import grr_jax as grr


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _measure(n: int, p: int, draws: int) -> dict[str, float]:
    """The interpreter's share is its peak once it has compiled the same job for a small size."""
    jax.config.update("jax_enable_x64", True)

    def job(X: jax.Array, y: jax.Array, draws: int) -> jax.Array:
        fit = grr.fit(X, y)
        assert fit.converged
        return (
            grr.bootstrap(jax.random.key(0), fit, X, y, n_draws=draws).draws
            if draws
            else fit.std_error
        )

    job(*linear_data(2 * p + 100, p), min(draws, 100))
    interpreter = _peak_bytes()
    X, y = linear_data(n, p)
    (timing,) = race(lambda: job(X, y, draws), rounds=3)
    return {"seconds": timing.seconds, "bytes": _peak_bytes() - interpreter, "total": _peak_bytes()}


def _in_new_process(*size: int) -> dict[str, float]:
    command = [sys.executable, __file__, *map(str, size)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def run() -> None:
    heading(
        "`fit`", "time", "time / (n log n), against the first", "peak memory over the interpreter's"
    )
    first = None
    for n, p in ((10**5, 20), (10**6, 20), (10**7, 20), (10**5, 500)):
        found = _in_new_process(n, p, 0)
        rate = found["seconds"] / (n * math.log(n))
        first = first or rate
        memory = f"{found['bytes'] / 1e6:,.0f} MB, {found['bytes'] / (8 * n * p):.2f} times X"
        row(
            f"n = {n:,}, p = {p}",
            ms(found["seconds"]),
            f"{rate / first:.2f}" if p == 20 else "",
            memory,
        )
    heading("`bootstrap`, n = 8,100, p = 12", "time", "peak memory of the process")
    for draws in (1_000, 10_000):
        found = _in_new_process(8_100, 12, draws)
        row(f"{draws:,} draws", ms(found["seconds"]), f"{found['total'] / 1e6:,.0f} MB")


if __name__ == "__main__":
    print(json.dumps(_measure(*map(int, sys.argv[1:]))))

"""Timing a job beside its baselines."""

import json
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

RECORD = "GRR_JAX_BENCHMARK_RECORD"  # The variable by which `compare.py` names a file for figures.


class Timing(NamedTuple):
    seconds: float
    first_call: float
    result: Any


def _once(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return time.perf_counter() - start, result


def race(*jobs: Callable[[], Any], rounds: int = 5) -> list[Timing]:
    """Median times. The jobs take turns, so a change in the machine's load reaches them all."""
    firsts = [_once(job) for job in jobs]
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, own in zip(jobs, times, strict=True):
            time.sleep(0.15)  # BLAS threads spin for a while after their last job.
            end = time.perf_counter() + 0.1
            turn = [_once(job)[0]]
            while time.perf_counter() < end:
                turn.append(_once(job)[0])
            own.append(float(np.median(turn)))
    return [Timing(float(np.median(t)), *first) for t, first in zip(times, firsts, strict=True)]


def heading(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")


def row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def ms(seconds: float) -> str:
    return f"{1000 * seconds:,.{2 if seconds < 0.01 else 0 if seconds > 0.1 else 1}f} ms"


def record(job: str, ratio: float, seconds: float | None = None) -> None:
    """Hands a figure to `compare.py`, if that is running. Lower is always better."""
    if path := os.environ.get(RECORD):
        with open(path, "a", encoding="utf-8") as file:
            print(json.dumps({"job": job, "ratio": ratio, "seconds": seconds}), file=file)


def comparison_heading() -> None:
    heading("job", "time", "compile", "baseline", "its time", "ratio")


def compare(job: str, ours: Timing, baseline: str, theirs: Timing) -> None:
    compile_time, ratio = f"{ours.first_call - ours.seconds:.1f} s", ours.seconds / theirs.seconds
    shown = f"{ratio:.2f}" if ratio > 0.1 else f"1 / {1 / ratio:.0f}"
    row(job, ms(ours.seconds), compile_time, baseline, ms(theirs.seconds), shown)
    record(f"{job}, over {baseline}", ratio, ours.seconds)


def linear_data(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal columns and t3 noise."""
    random = np.random.default_rng(0)
    X = random.standard_normal((n, p))
    return X, X @ np.linspace(-1, 1, p) + random.standard_t(3, n)

"""Peak memory of `regress` under each option, in a process of its own."""

import os
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import heading, record, row

import grr_jax as grr

N, P = 2_000_000, 30
OPTIONS: dict[str, dict[str, Any]] = {
    "plain": {},
    "robust": {"cov_type": "robust"},
    "groups": {"groups": "g"},
    "n_draws=20": {"n_draws": 20},
    "resistant": {"resistant": True},
}


def _bytes(name: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().partition(f"{name}:")[2].split()[0])


def _measure(option: str, n: int) -> None:
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((n, P)), copy=False).add_prefix("x")
    frame["y"], frame["g"] = frame.x0 + random.standard_t(3, n), np.arange(n) // 10
    grr.regress("y ~ . - g", frame, **OPTIONS[option]).summary()


def run() -> None:
    heading(f"`regress`, {N:,} by {P}", "peak memory over X's, the frame included")
    for option in OPTIONS:
        done = subprocess.run(
            [sys.executable, __file__, option],
            check=True,
            capture_output=True,
            env=os.environ | {"GRR_JAX_CACHE_MB": "0"},
        )
        row(option, f"{float(done.stdout):.2f}")
        record(f"peak memory of `regress` over X's, {option}", float(done.stdout))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _measure(sys.argv[1], 70_000)  # The interpreter's share is what it holds after a small job.
    interpreter = _bytes("VmRSS")
    _measure(sys.argv[1], N)
    print((_bytes("VmHWM") - interpreter) / (8 * N * P))

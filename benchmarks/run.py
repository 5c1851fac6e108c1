"""Runs the benchmarks on JAX's default device, and prints Markdown tables.

Every job is in float64, is timed beside its baselines, and must agree with them.
"""

import argparse
import importlib
import os
import platform
from pathlib import Path

import jax

import grr_jax as grr

# Each group's module and function, and whether it reads real data. Those that run in other
# processes come first, before this one holds memory or a GPU.
GROUPS = {
    "waiting": ("waiting", "run", True),
    "growth": ("growth", "run", False),
    "memory": ("memory", "run", False),
    "loss": ("loss", "run", False),
    "training": ("training", "run", False),
    "compiling": ("compiling", "run", False),
    "fits": ("fits", "run", False),
    "classics": ("analysis", "run_classics", True),
    "analysis": ("analysis", "run", True),
    "ties": ("analysis", "run_ties", True),
    "censoring": ("censoring", "run", False),
    "draws": ("draws", "run", False),
    "batches": ("batches", "run", True),
    "many": ("many", "run", False),
    "any_model": ("any_model", "run", False),
    "ridge": ("ridge", "run", False),
    "absorbed": ("absorbed", "run", False),
    "categories": ("categories", "run", True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()
    os.environ["GRR_JAX_CACHE_MB"] = "0"  # So that a first call shows the time to compile.
    jax.config.update("jax_enable_x64", True)
    for name, (module, function, reads_data) in GROUPS.items():
        if name in arguments.only:
            # Only now is it imported, since `compare.py` may run a commit that lacks what it needs.
            job = getattr(importlib.import_module(module), function)
            job(*[arguments.data] * reads_data)
    print(
        f"\njax {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, "
        f"{jax.devices()[0].device_kind}, {grr.ranking.backend()} ranking"
    )


if __name__ == "__main__":
    main()

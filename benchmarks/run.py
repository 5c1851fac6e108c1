"""Runs the benchmarks on JAX's default device, and prints Markdown tables.

Every job is in float64, is timed beside its baselines, and must agree with them.
"""

import argparse
import os
import platform
from pathlib import Path

import absorbed
import analysis
import any_model
import batches
import categories
import censoring
import draws
import fits
import growth
import jax
import loss
import memory
import ridge
import training
import waiting

import grr_jax as grr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    # Jobs in other processes come first, before this one holds memory or a GPU.
    jobs = {
        "waiting": lambda: waiting.run(arguments.data),
        "growth": growth.run,
        "memory": memory.run,
        "loss": loss.run,
        "training": training.run,
        "fits": fits.run,
        "classics": lambda: analysis.run_classics(arguments.data),
        "analysis": lambda: analysis.run(arguments.data),
        "censoring": censoring.run,
        "draws": draws.run,
        "batches": lambda: batches.run(arguments.data),
        "any_model": any_model.run,
        "ridge": ridge.run,
        "absorbed": absorbed.run,
        "categories": lambda: categories.run(arguments.data),
    }
    parser.add_argument("--only", nargs="+", choices=list(jobs), default=list(jobs))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()
    os.environ["GRR_JAX_CACHE_MB"] = "0"  # So that a first call shows the time to compile.
    jax.config.update("jax_enable_x64", True)
    for name, job in jobs.items():
        if name in arguments.only:
            job()
    print(
        f"\njax {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, "
        f"{jax.devices()[0].device_kind}, {grr.ranking.backend()} ranking"
    )


if __name__ == "__main__":
    main()

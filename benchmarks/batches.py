"""What can be measured, with no GPU, of the bootstrap that a GPU runs."""

import re
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from timing import heading, row

import grr_jax as grr
from grr_jax._core.bootstrap import batches

DRAWS, P, ROWS = 1000, 12, 400
KEY = jax.random.key(0)


def _shapes() -> None:
    heading("rows", "dtype", "batch", "sorts a round", "XLA's peak memory over the budget")
    for n, dtype in ((8_100, "float32"), (200_000, "float32"), (200_000, "float64")):
        size = batches.size_on_accelerator(n, dtype, DRAWS)
        with jax.enable_x64(dtype == "float64"), grr.ranking.use("portable"):
            X, y = jax.ShapeDtypeStruct((n, P), dtype), jax.ShapeDtypeStruct((n,), dtype)
            fit = jax.eval_shape(grr.fit, X, y)
            job = jax.jit(grr.bootstrap, static_argnames="batch_size")
            text = job.trace(KEY, fit, X, y).lower(lowering_platforms=("cuda",)).as_text()
            sorts = len(
                re.findall(
                    rf"^\s*}}\) : \(tensor<{size}x{n}xi\d+>, tensor<{size}x{n}xi32>", text, re.M
                )
            )
            found = job.lower(KEY, fit, X, y, batch_size=size).compile().memory_analysis()
        peak = found.temp_size_in_bytes + found.argument_size_in_bytes
        row(f"{n:,}", dtype, size, sorts, f"{peak / batches.BUDGET:.2f}")


def _errors(X: Any, y: Any, score: str) -> np.ndarray:
    """Each row is a group, so that both dtypes draw the same multipliers whatever its rank."""
    fit = grr.fit(X, y, score)
    drawn = grr.bootstrap(KEY, fit, X, y, groups=np.arange(len(y)))
    robust = np.sqrt(np.diag(grr.robust_cov(fit, X, y))[1:])
    return np.array([fit.std_error, robust, drawn.std_error])


def _populations(folder: Path) -> None:
    heading("score", "float32's errors, furthest from float64's: classical", "robust", "drawn")
    tables = [
        pd.read_csv(path).sample(ROWS, random_state=0).to_numpy(float)
        for path in sorted(folder.glob("*.csv"))
    ]
    for score in ("wilcoxon", "sign"):
        gaps = []
        for table in tables:
            X, y = table[:, 1:], table[:, 0]
            double = _errors(X, y, score)
            with jax.enable_x64(False), grr.ranking.use("portable"):
                single = _errors(jax.numpy.asarray(X), jax.numpy.asarray(y), score)
            gaps.append(np.max(np.abs(single / double - 1), axis=1))
        row(score, *(f"{gap:.1%}" for gap in np.max(gaps, axis=0)))


def run(data: Path) -> None:
    _shapes()
    if (data / "populations").is_dir():
        with warnings.catch_warnings(action="ignore"):
            _populations(data / "populations")

"""How far the errors that a GPU would find, in float32 and portably, lie from the CPU's."""

import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from timing import heading, row

import grr_jax as grr

ROWS = 400
KEY = jax.random.key(0)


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
    if (data / "populations").is_dir():
        with warnings.catch_warnings(action="ignore"):
            _populations(data / "populations")

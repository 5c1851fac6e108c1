"""Coefficients and bootstrap intervals for the Seoul Bike Sharing Demand data, with the core alone.

The file is data set 560 of the UCI Machine Learning Repository.
"""

import argparse
import csv
import sys
from pathlib import Path

import jax
import numpy as np

import grr_jax as grr

RESPONSE = "Rented Bike Count"
CODES = {
    "Spring": 1,
    "Summer": 2,
    "Autumn": 3,
    "Winter": 4,
    "Holiday": 1,
    "No Holiday": 0,
    "Yes": 1,
    "No": 0,
}


def load(path: Path) -> tuple[list[str], np.ndarray, np.ndarray]:
    """All columns but the date, with the season as one number."""
    try:
        text = path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        text = path.read_text(encoding="cp1252")
    header, *rows = filter(None, csv.reader(text.splitlines()))
    if RESPONSE not in header:
        raise ValueError(f"it has no column {RESPONSE!r}")
    columns = {
        name: np.array([CODES.get(cell, cell) for cell in cells], float)
        for name, *cells in zip(header, *rows, strict=True)
        if name != "Date"
    }
    y = columns.pop(RESPONSE)
    return list(columns), np.column_stack(list(columns.values())), y


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", type=Path)
parser.add_argument("--draws", type=int, default=1000)
arguments = parser.parse_args()
try:
    names, X, y = load(arguments.path)
except (OSError, ValueError) as error:
    sys.exit(f"Cannot read {arguments.path} as the Seoul data: {error}. `grr-jax fit` reads more.")

fit = grr.fit(X, y)
draws = grr.bootstrap(jax.random.key(0), fit, X, y, n_draws=arguments.draws)

print(f"{len(y)} rows, {grr.ranking.backend()} ranking. {fit.message}")
print(f"{arguments.draws} draws, {draws.n_unsettled} unsettled.\n")
print(f"{'':28}{'estimate':>12}{'95% lower':>12}{'95% upper':>12}")
estimates, intervals = [fit.intercept, *fit.coef], [draws.intercept_conf_int(), *draws.conf_int()]
for name, estimate, (lower, upper) in zip(["Intercept", *names], estimates, intervals, strict=True):
    print(f"{name:28}{estimate:12.4f}{lower:12.4f}{upper:12.4f}")

"""Judges every solver's `converged` by one test: its loss, against a convex program's optimum.

    python benchmarks/convergence.py --repetitions 10

The program is solved in natural units, where the noise's size is about 1. The fit gets the same
problem in disguise: in other units, or with a far code for its outliers. An excess loss of
d^2 / 2n is a distance of about d standard errors. It needs `pip install cvxpy`.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
from timing import heading, row

import grr_jax as grr

N, LEVELS, PENALTY, QUANTILE = 60, 6, 0.1, 0.8
NEAR_CODE, FAR_CODE = -200.0, -1e9
HARDSHIPS = "none", "ties", "outliers", "collinear", "columns' units", "y's units", "origins"
DTYPES = np.float64, np.float32


class Problem(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    above: np.ndarray
    levels: np.ndarray
    column_units: np.ndarray  # By which the fit's X is multiplied.
    y_unit: float


def drawn(random: np.random.Generator, p: int, hardship: str) -> Problem:
    X = random.normal(size=(N, p))
    if hardship == "ties":
        X = X.round()
    if hardship == "collinear":
        X[:, 1] = X[:, 0] + 0.01 * X[:, 1]
    y = X[:, :3].sum(axis=1) + random.standard_t(3, N)
    if hardship == "ties":
        y = y.round()
    if hardship == "outliers":
        y[:5] = NEAR_CODE
    weights, units = random.exponential(size=N), np.ones(p)
    if hardship == "columns' units":
        units[:3] = 10.0 ** random.uniform(-2, 9, 3)
    y_unit = 10.0 ** random.uniform(-12, 12) if hardship == "y's units" else 1.0
    above, levels = random.random(N) < 0.3, np.arange(N) % LEVELS
    return Problem(X, y, weights / weights.mean(), above, levels, units, y_unit)


def disguised(own: Problem, hardship: str, dtype: type) -> Problem:
    X, y = own.X * own.column_units, np.where(own.y == NEAR_CODE, FAR_CODE, own.y) * own.y_unit
    origin = 1e-4 / np.finfo(dtype).eps if hardship == "origins" else 0  # It leaves four digits.
    return own._replace(X=(X + origin).astype(dtype), y=(y + origin).astype(dtype))


def by_pairs(residuals: cp.Expression, counts: np.ndarray | float = 1.0) -> cp.Expression:
    """Wilcoxon's loss, in which max(r_j - r_i, 0) counts `counts[i, j]` times."""
    i, j = np.nonzero(~np.eye(N, dtype=bool))
    counts = np.broadcast_to(counts, (N, N))[i, j]
    return np.sqrt(3 / (N**2 - 1)) / N * (counts @ cp.pos(residuals[j] - residuals[i]))


def check_loss(residuals: cp.Expression) -> cp.Expression:
    left = residuals - cp.Variable()
    return cp.mean(cp.pos(left) - (1 - QUANTILE) * left) / np.sqrt(QUANTILE * (1 - QUANTILE))


def with_ridge(own: Problem, residuals: cp.Expression, slopes: cp.Expression) -> cp.Expression:
    return by_pairs(residuals) + PENALTY / 2 * cp.sum_squares(slopes / own.column_units)


def with_lasso(own: Problem, residuals: cp.Expression, slopes: cp.Expression) -> cp.Expression:
    return by_pairs(residuals) + PENALTY * own.X.std(axis=0) @ cp.abs(slopes)


class Found(NamedTuple):
    coef: jax.Array
    converged: jax.Array


@jax.jit
def minimised(X: jax.Array, y: jax.Array) -> Found:
    solution = grr.minimize(lambda slopes: y - X @ slopes, 0 * X[0])
    return Found(solution.params, solution.converged)


def one_of_many(own: Problem) -> Found:
    fits = grr.fit_many(own.X, own.y[:, None])
    return Found(fits.coef[0], fits.converged[0])


def ridge_fit(own: Problem) -> grr.Fit:
    return grr.fit(own.X, own.y, ridge=PENALTY / own.y_unit)


class Kind(NamedTuple):
    columns: int
    fit: Callable[[Problem], grr.Fit | Found]
    objective: Callable[..., cp.Expression] = lambda own, residuals, slopes: by_pairs(residuals)


KINDS = {
    "Wilcoxon": Kind(4, lambda own: grr.fit(own.X, own.y)),
    "a quantile": Kind(
        4,
        lambda own: grr.fit(own.X, own.y, grr.scores.quantile(QUANTILE)),
        lambda own, residuals, slopes: check_loss(residuals),
    ),
    "weights": Kind(
        4,
        lambda own: grr.fit(own.X, own.y, weights=own.weights.astype(own.y.dtype)),
        lambda own, residuals, slopes: by_pairs(residuals, np.outer(own.weights, own.weights)),
    ),
    "censored": Kind(
        4,
        lambda own: grr.fit_censored(own.X, own.y, above=own.above),
        lambda own, residuals, slopes: by_pairs(residuals, ~own.above[:, None]),
    ),
    "absorbed": Kind(
        4,
        lambda own: grr.fit(own.X, own.y, absorb=own.levels),
        lambda own, residuals, slopes: by_pairs(residuals - cp.Variable(LEVELS)[own.levels]),
    ),
    "ridge": Kind(4, ridge_fit, with_ridge),
    "ridge, 100 columns": Kind(100, ridge_fit, with_ridge),
    "lasso": Kind(
        20,
        lambda own: grr.fit_sparse(jax.random.key(0), own.X, own.y, penalty=PENALTY, debias=False),
        with_lasso,
    ),
    "`minimize`": Kind(4, lambda own: minimised(own.X, own.y)),
    "`fit_many`": Kind(4, one_of_many),
}


def distance(kind: Kind, own: Problem, given: Problem) -> float:
    """The fit's from the optimum, in standard errors; or NaN unless it says that it converged."""
    try:
        found = kind.fit(given)
    except ValueError:
        return np.nan
    if not found.converged:
        return np.nan

    def least(slopes: cp.Expression) -> float:
        residuals = cp.Variable(N)  # As unknowns of their own, they keep the program sparse.
        objective = cp.Minimize(kind.objective(own, residuals, slopes))
        return cp.Problem(objective, [residuals == own.y - own.X @ slopes]).solve(cp.CLARABEL)

    slopes = np.asarray(found.coef, float) * own.column_units / own.y_unit
    excess = least(cp.Constant(slopes)) - least(cp.Variable(kind.columns))
    return np.sqrt(2 * N * max(excess, 0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--repetitions", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=list(KINDS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    heading("fit", "dtype", "not converged", "the rest's greatest distance", "under")
    for name, dtype in itertools.product(arguments.only, DTYPES):
        kind, random = KINDS[name], np.random.default_rng(0)
        cases, distances = HARDSHIPS * arguments.repetitions, []
        for hardship in cases:
            own = drawn(random, kind.columns, hardship)
            distances.append(distance(kind, own, disguised(own, hardship, dtype)))
        worst, failed = np.nanargmax(distances), np.isnan(distances).sum()
        row(
            name,
            dtype.__name__,
            f"{failed} of {len(cases)}",
            f"{distances[worst]:.2g}",
            cases[worst],
        )


if __name__ == "__main__":
    main()

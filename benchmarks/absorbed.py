"""Absorbed effects, beside pyfixest's least squares. It needs `pip install pyfixest`."""

import functools
import importlib.util

import numpy as np
import pandas as pd
from timing import compare, comparison_heading, race, row

import grr_jax as grr

FORMULA = "y ~ a + b + c + d + e | first + second"


def table(rng: np.random.Generator, first: np.ndarray, second: np.ndarray) -> pd.DataFrame:
    X = rng.normal(size=(len(first), 5)) + rng.normal(size=first.max() + 1)[first, None]
    X += rng.normal(size=second.max() + 1)[second, None]
    y = X.sum(axis=1) + rng.normal(size=first.max() + 1)[first] + rng.standard_t(3, len(first))
    return pd.DataFrame(X, columns=list("abcde")).assign(y=y, first=first, second=second)


def firms_and_years(rng: np.random.Generator, firms: int) -> pd.DataFrame:
    return table(rng, *np.divmod(np.arange(10 * firms), 10))


def workers_and_firms(rng: np.random.Generator, workers: int) -> pd.DataFrame:
    """Each worker has 2 to 18 rows, and changes firm in 3% of them."""
    worker = np.repeat(np.arange(workers), rng.integers(2, 19, workers))
    spell = np.cumsum((np.diff(worker, prepend=-1) > 0) | (rng.random(len(worker)) < 0.03))
    return table(rng, worker, rng.integers(workers // 20, size=spell.max() + 1)[spell])


def run() -> None:
    comparison_heading()
    if importlib.util.find_spec("pyfixest") is None:
        return row("absorbed effects", "skipped: pyfixest is not installed", *[""] * 4)
    import pyfixest

    rng, times = np.random.default_rng(0), {}
    for make in (firms_and_years, workers_and_firms):
        data = make(rng, 100_000)
        ours, theirs = race(
            functools.partial(grr.regress, FORMULA, data),
            functools.partial(pyfixest.feols, FORMULA, data, vcov={"CRV1": "first"}),
            rounds=3 if make is firms_and_years else 1,
        )
        assert ours.result.converged and all(
            abs(ours.result.params[1:] - theirs.result.coef()) < 4 * theirs.result.se()
        )
        compare(f"{make.__name__.replace('_', ' ')}, {len(data):,} rows", ours, "`feols`", theirs)
        times[make] = ours
    (small,) = race(functools.partial(grr.regress, FORMULA, firms_and_years(rng, 10_000)), rounds=3)
    return compare(
        "firms and years", times[firms_and_years], "a tenth of the rows and firms", small
    )

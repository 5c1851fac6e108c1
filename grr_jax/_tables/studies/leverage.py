"""The resistant fit's error and coverage, with and without rows of bad leverage."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax import theory
from grr_jax._calls.resistant import fit_resistant
from grr_jax._tables.studies.config import config, one_of
from grr_jax._tables.studies.intervals import covers, fitted
from grr_jax._tables.studies.simulation import (
    NOISES,
    Simulation,
    mean_error_at_unit_variance,
    paper_sample,
)
from grr_jax._tables.studies.study import Dots, Repeat, Row
from grr_jax.scores._classic import NAMED

COLUMNS = {
    "normal": lambda random, shape: random.standard_normal(shape),
    "heavy_tailed": lambda random, shape: random.standard_t(2, shape),
    "skewed": lambda random, shape: random.lognormal(size=shape),
    "paper": lambda random, shape: paper_sample(shape[0], np.ones(shape[1]), "normal", random)[0],
}
# A cluster's distance along the first column, and its deviation in each column and in the noise.
CLUSTERS = {
    "tight_near": (4, 0.1),
    "loose_near": (4, 1),
    "tight_far": (30, 0.1),
    "loose_far": (30, 1),
}
_TILT = 2.5  # The cluster lies on a line whose first slope is less by this much.
_SHOWN = ("over_good_rows", "plain_over_good_rows", "coverage")


def _sample(
    n: int, p: int, columns: str, noise: str, cluster: str, bad: int, random: np.random.Generator
) -> tuple[Any, ...]:
    """Slopes of 1. The first rows are the bad ones."""
    X = COLUMNS[columns](random, (n, p))
    y = NOISES[noise].add(random, X, X.sum(axis=1))
    if cluster == "mistyped":
        X[np.arange(bad), random.integers(0, p, bad)] += 100
    elif bad:
        distance, deviation = CLUSTERS[cluster]
        X[:bad] = deviation * random.standard_normal((bad, p)) + distance * np.eye(p)[0]
        y[:bad] = X[:bad].sum(axis=1) - _TILT * distance + deviation * random.standard_normal(bad)
    return X, y, np.arange(n) >= bad


def _bound(n: int, p: int, noise: str, columns: str) -> float:
    """The Cramér-Rao value of the mean error, where it is known."""
    if columns != "paper" or (law := NOISES[noise].law) is None:
        return np.nan
    return mean_error_at_unit_variance(n, p) / np.sqrt(theory.fisher_information(law)) or np.nan


def _fits(score: str, key: jax.Array, X: jax.Array, y: jax.Array, good: jax.Array) -> Row:
    result = fit_resistant(key, X, y, score)
    plain = jax.lax.map(
        lambda where: fitted(score, key, X, y, where=where).coef, jnp.stack([good, good | True])
    )
    errors = jnp.linalg.norm(jnp.vstack([result.coef, plain]) - 1, axis=1)
    return {
        "errors": errors,
        "ends": result.conf_int(),
        "lost": jnp.mean(result.weights == 0, where=good),
    }


@config
class Leverage(Simulation):
    scores: list[str] = one_of([*NAMED, "adaptive"], "wilcoxon")
    columns: list[str] = one_of(COLUMNS, "normal")
    clusters: list[str] = one_of([*CLUSTERS, "mistyped"], "tight_far")
    percents: list[int]  # Of the rows, in the cluster.
    dots = Dots(_SHOWN, "p = {p}, {columns}, {cluster} {percent}%", "noise")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(0 <= percent < 50 for percent in self.percents):
            raise ValueError("In the config, each of 'percents' must be from 0 to 49.")

    def _designs(self) -> list[tuple[str, str, int]]:
        """Clean data of each kind of column, and clusters among the first kind."""
        clean = [(columns, "none", 0) for columns in self.columns if 0 in self.percents]
        pairs = itertools.product(self.clusters, filter(None, self.percents))
        return clean + [(self.columns[0], cluster, percent) for cluster, percent in pairs]

    def cases(self, data: str | None) -> int:
        return len(self.sizes) * len(self.scores) * len(self.noises) * len(self._designs())

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for (n, p), score in itertools.product(self.sizes, self.scores):
            job = jax.jit(functools.partial(_fits, score))
            for noise, (columns, cluster, percent) in itertools.product(
                self.noises, self._designs()
            ):
                sample = functools.partial(
                    _sample, n, p, columns, noise, cluster, n * percent // 100
                )
                found = repeat(job, sample)
                resistant, good_rows, plain = found["errors"].mean(axis=0)
                yield {
                    **{"n": n, "p": p, "score": score, "noise": noise, "columns": columns},
                    **{"cluster": cluster, "percent": percent, "mean_error": resistant},
                    "over_good_rows": resistant / good_rows,
                    "plain_over_good_rows": plain / good_rows,
                    "over_cramer_rao": resistant
                    / _bound(n - n * percent // 100, p, noise, columns),
                    "coverage": covers(found["ends"], 1).mean(),
                    "good_rows_set_aside": found["lost"].mean(),
                }

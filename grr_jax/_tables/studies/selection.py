"""How well `fit_sparse` selects, and predicts."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from grr_jax._calls.sparse import fit_sparse
from grr_jax._support import randomness
from grr_jax._tables.extras import require
from grr_jax._tables.studies.config import config, no_less_than, one_of
from grr_jax._tables.studies.simulation import NOISES, Simulation
from grr_jax._tables.studies.study import Dots, Repeat, Row, Study

_COEFFICIENTS = 2.0 * np.array([1, -1, 1, -1, 1])
_FOUND = ("found_all", "false_columns", "mean_error")

_DEGREES_OF_FREEDOM = {"t3": 3, "cauchy": 1}


@jax.jit
def _select(key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return fit_sparse(key, X, y).coef


def _sample(n: int, p: int, rho: float, noise: str, random: np.random.Generator) -> Any:
    """Standard normal columns, each correlated rho with the last. The first five matter."""
    X = random.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X, NOISES[noise].add(random, X, X[:, :5] @ _COEFFICIENTS)


@config
class Selection(Simulation):
    """How well `fit_sparse` finds the few columns that matter."""

    correlations: list[float] = dataclasses.field(default_factory=lambda: [0.0])
    may_be_wide = True
    dots = Dots(_FOUND, "correlation {correlation}, n = {n}", "noise")

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(p < 5 for _, p in self.sizes) or any(abs(rho) >= 1 for rho in self.correlations):
            raise ValueError(
                "In the config, 'sizes' need p >= 5, and 'correlations' lie in (-1, 1)."
            )

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for (n, p), noise, rho in itertools.product(self.sizes, self.noises, self.correlations):
            coef = repeat(_select, functools.partial(_sample, n, p, rho, noise))
            yield {
                "n": n,
                "p": p,
                "noise": noise,
                "correlation": rho,
                "found_all": np.mean(np.all(coef[:, :5] != 0, axis=1)),
                "false_columns": np.mean(np.count_nonzero(coef[:, 5:], axis=1)),
                "mean_error": np.linalg.norm(
                    coef - np.pad(_COEFFICIENTS, (0, p - 5)), axis=1
                ).mean(),
            }


def _explained(n: int, p: int, slopes: int, noise: str, random: np.random.Generator) -> Row:
    """The share of the true function's variance that each fit explains, on new normal rows.

    The test R^2 is that times the signal's share of the response, which Cauchy noise makes 0.
    """
    X, beta = random.normal(size=(n, p)), np.arange(p) < slopes
    y = X @ beta + random.standard_t(_DEGREES_OF_FREEDOM[noise], n)
    key = randomness.key_of(int(random.integers(2**31)))
    coefs = {penalty: fit_sparse(key, X, y, penalty=penalty).coef for penalty in ("auto", "cv")}
    coefs["LassoCV"] = require("sklearn.linear_model").LassoCV(max_iter=10_000).fit(X, y).coef_
    return {
        name: 1 - np.sum((np.asarray(coef) - beta) ** 2) / slopes for name, coef in coefs.items()
    }


@config
class SparsePrediction(Study):
    """How well `fit_sparse` predicts under each of its penalties, beside scikit-learn's lasso."""

    n: int = no_less_than(10, default=100)
    p: int = no_less_than(1, default=200)
    slopes: list[int]
    noises: list[str] = one_of(_DEGREES_OF_FREEDOM, *_DEGREES_OF_FREEDOM)
    dots = Dots(["median_explained"], "{slopes} slopes, {noise}", "method")

    def __post_init__(self) -> None:
        if not all(0 < count <= self.p for count in self.slopes):
            raise ValueError("In the config, each of 'slopes' must be from 1 to 'p'.")

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for slopes, noise in itertools.product(self.slopes, self.noises):
            found = repeat.each(functools.partial(_explained, self.n, self.p, slopes, noise))
            for method, shares in found.items():
                row = {"slopes": slopes, "noise": noise, "method": method}
                yield row | {"mean_explained": shares.mean(), "median_explained": shares.median()}

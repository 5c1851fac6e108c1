"""How well `fit_sparse` predicts under each of its two penalties, beside scikit-learn's lasso."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from grr_jax._calls.sparse import fit_sparse
from grr_jax._support import randomness
from grr_jax._tables.extras import require
from grr_jax._tables.studies.config import one_of
from grr_jax._tables.studies.study import Repeat, Row, Study, dot_plot

_DEGREES_OF_FREEDOM = {"t3": 3, "cauchy": 1}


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class SparsePrediction(Study):
    n: int = dataclasses.field(default=100, metadata={"least": 10})
    p: int = dataclasses.field(default=200, metadata={"least": 1})
    slopes: list[int]
    noises: list[str] = one_of(_DEGREES_OF_FREEDOM, *_DEGREES_OF_FREEDOM)

    def __post_init__(self) -> None:
        if not all(0 < count <= self.p for count in self.slopes):
            raise ValueError("In the config, each of 'slopes' must be from 1 to 'p'.")

    def cases(self) -> int:
        return len(self.slopes) * len(self.noises)

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for slopes, noise in itertools.product(self.slopes, self.noises):
            found = repeat.each(functools.partial(_explained, self.n, self.p, slopes, noise))
            for method, shares in found.items():
                row = {"slopes": slopes, "noise": noise, "method": method}
                yield row | {"mean_explained": shares.mean(), "median_explained": shares.median()}

    def plot(self, table: Any, figure: Any) -> None:
        table = table.assign(case=table.slopes.astype(str) + " slopes, " + table.noise)
        figure.set_size_inches(7, 1.8 + 0.35 * table.case.nunique())
        ax = figure.subplots()
        dot_plot(ax, table, "median_explained", "case", "method")
        ax.set_title("median share of the true function explained")
        figure.legend(loc="outside lower center", ncols=3)

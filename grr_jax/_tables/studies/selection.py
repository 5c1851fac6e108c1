"""How well `fit_sparse` finds the few columns that matter."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from grr_jax._calls.sparse import fit_sparse
from grr_jax._tables.studies.simulation import NOISES, Simulation
from grr_jax._tables.studies.study import Repeat, Row, batched, dot_plot

_COEFFICIENTS = 2.0 * np.array([1, -1, 1, -1, 1])


@batched
def _select(key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return fit_sparse(key, X, y).coef


def _sample(n: int, p: int, rho: float, noise: str, random: np.random.Generator) -> Any:
    """Standard normal columns, each correlated rho with the last. The first five matter."""
    X = random.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X, NOISES[noise].add(random, X, X[:, :5] @ _COEFFICIENTS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection(Simulation):
    correlations: list[float] = dataclasses.field(default_factory=lambda: [0.0])

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(p < 5 for _, p in self.sizes) or any(abs(rho) >= 1 for rho in self.correlations):
            raise ValueError(
                "In the config, 'sizes' need p >= 5, and 'correlations' lie in (-1, 1)."
            )

    def cases(self) -> int:
        return len(self.sizes) * len(self.noises) * len(self.correlations)

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for (n, p), noise, rho in itertools.product(self.sizes, self.noises, self.correlations):
            coef = repeat(_select, functools.partial(_sample, n, p, rho, noise), batch=2)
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

    def plot(self, table: Any, figure: Any) -> None:
        table = table.assign(
            case="correlation " + table.correlation.astype(str) + ", n = " + table.n.astype(str)
        )
        figure.set_size_inches(10, 1.8 + 0.35 * table.case.nunique())
        axes = figure.subplots(1, 3, sharey=True)
        for ax, column in zip(axes, ("found_all", "false_columns", "mean_error"), strict=True):
            dot_plot(ax, table, column, "case", "noise")
            ax.set(
                title=column.replace("_", " "), xlim=(-0.05, max(1.05, 1.1 * table[column].max()))
            )
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)

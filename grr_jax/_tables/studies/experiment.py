"""A known effect on real tables: a constant is added to a random half of each sample's responses.

A small spread can come from estimating nothing. Here the truth is known, so that cannot pay.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._tables.studies.intervals import covers, fitted, intervals
from grr_jax._tables.studies.study import Repeat, Row, batched, dot_plot
from grr_jax._tables.studies.tables import Sampled, paths_in

_EFFECT = 0.25  # Standard deviations of the response.
_SCORES = ("wilcoxon", "adaptive")


def _estimates(key: jax.Array, X: jax.Array, y: jax.Array) -> Row:
    found: Row = {"least squares": (jnp.linalg.lstsq(X - X.mean(axis=0)[None], y)[0][0], None)}
    for score in _SCORES:
        result = fitted(score, key, X, y)
        found[score] = result.coef[0], intervals(key, result, X, y, 0)["robust"][0]
    return found


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Sampled):
    def cases(self) -> int:
        return 1

    def _treated(self, values: np.ndarray, random: np.random.Generator) -> tuple[Any, Any]:
        (X, y), treated = self._sample(values, random), np.arange(self.sample_rows) % 2
        return np.column_stack([treated, X]), y + _EFFECT * treated

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        job = batched(_estimates)
        for path in paths_in(data):
            values = self._load(path)[1]
            found = repeat(job, functools.partial(self._treated, values / values.std(axis=0)))
            # A sample that lacks a rare value has a constant column, and no fit.
            usable = np.isfinite(found["wilcoxon"][0])
            errors = {
                name: np.sqrt(np.mean((effects[usable] - _EFFECT) ** 2))
                for name, (effects, _) in found.items()
            }
            for score in _SCORES:
                yield {
                    **{"table": path.stem, "score": score, "error": errors[score]},
                    "over_least_squares": errors[score] / errors["least squares"],
                    "over_wilcoxon": errors[score] / errors["wilcoxon"],
                    "coverage": covers(found[score][1][usable], _EFFECT).mean(),
                }

    def digest(self, table: Any) -> Any:
        columns = ["over_least_squares", "over_wilcoxon", "coverage"]
        return table.groupby("score", sort=False)[columns].agg(["min", "median", "max"])

    def plot(self, table: Any, figure: Any) -> None:
        figure.set_size_inches(8, 1.8 + 0.35 * table.table.nunique())
        dot_plot(ax := figure.subplots(), table, "over_least_squares", "table", "score")
        ax.axvline(1, color="0.4", linestyle="--", linewidth=1)
        ax.set_title("Error of a known effect, over that of least squares")
        figure.legend(loc="outside lower center", ncols=2)

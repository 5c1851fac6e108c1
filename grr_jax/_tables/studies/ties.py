"""The size and power of `regress` on heavily tied responses, beside Mann and Whitney's test.

Half of each sample is treated. Under a placebo that does nothing. Otherwise some of the treated
rows take the larger of their response and another row's, which keeps the responses' values and
ties.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from scipy.stats import mannwhitneyu

from grr_jax._tables.studies.intervals import quietly
from grr_jax._tables.studies.study import Repeat, Row, Study, dot_plot
from grr_jax._tables.studies.tables import numbers_of, paths_in

_SIMULATED_ROWS = 100_000
_SIMULATED = ("zero-heavy", "count", "rating")
_SHARE_HELPED = 0.45  # Of the treated. At 400 rows it leaves the power well short of 1.
_LEVEL = 0.05


def _simulated(kind: str, random: np.random.Generator) -> np.ndarray:
    """A response, and a covariate that bears on it."""
    x, noise, spending = random.normal(size=(3, _SIMULATED_ROWS))
    responses = {
        "zero-heavy": (0.5 * x + noise > 0.2) * np.exp(spending),
        "count": random.poisson(np.exp(0.3 * x)),
        "rating": np.clip(np.round(3 + 0.5 * x + noise), 1, 5),
    }
    return np.column_stack([responses[kind], x])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ties(Study):
    takes: ClassVar[str | None] = "a folder of tables"
    sample_rows: int = dataclasses.field(default=400, metadata={"least": 20})

    def cases(self) -> int:
        return 4

    def tables(self, data: str | None) -> int:
        return len(_SIMULATED) + len(paths_in(data))

    def _once(self, values: np.ndarray, helped: float, random: np.random.Generator) -> Row:
        n = self.sample_rows
        rows, treated = random.choice(values, n), np.arange(n) % 2 == 1
        better = np.maximum(rows[:, 0], random.choice(values[:, 0], n))
        y = np.where(treated & (random.random(n) < helped), better, rows[:, 0])
        covariates = {f"x{j}": column for j, column in enumerate(rows[:, 1:].T)}
        found = quietly("y ~ .", {"y": y, "treated": treated * 1.0, **covariates})
        return {
            "rejected": found.pvalues["treated"] < _LEVEL,
            "mann_whitney": mannwhitneyu(y[treated], y[~treated]).pvalue < _LEVEL,
            "stuck": np.isnan(found.bse["treated"]),
        }

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        tables = {kind: _simulated(kind, np.random.default_rng(self.seed)) for kind in _SIMULATED}
        tables |= {path.stem: numbers_of(path).to_numpy(float) for path in paths_in(data)}
        for name, covariates, effect in itertools.product(tables, (False, True), (False, True)):
            values = tables[name] if covariates else tables[name][:, :1]
            found = repeat.each(functools.partial(self._once, values, _SHARE_HELPED * effect))
            yield {"table": name, "covariates": covariates, "effect": effect, **found.mean()}

    def plot(self, table: Any, figure: Any) -> None:
        table = table.assign(case=table.table + table.covariates.map({True: " + X", False: ""}))
        figure.set_size_inches(8, 1.8 + 0.35 * table.case.nunique())
        dot_plot(ax := figure.subplots(), table, "rejected", "case", "effect")
        ax.axvspan(0.03, 0.07, color="0.9", zorder=0)
        ax.set_title("Share of samples in which a 5% test rejects")
        figure.legend(loc="outside lower center", ncols=2, title="a true effect")

"""Accuracy and coverage on real tables, each treated as a population to sample from.

The spread of the estimates over samples is their true error, with no model assumed. Where the
noise depends on X each score estimates slopes of its own, so coverage is of their median.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._calls.linearisation import taken_with_data
from grr_jax._core.independence import BySlope, by_slope
from grr_jax._core.linearised import Move
from grr_jax._support.text import quoted
from grr_jax._tables.analysis.dependence import CLEARLY_LARGER
from grr_jax._tables.analysis.fitted import FALSE_ALARMS
from grr_jax._tables.score_names import score_from_text
from grr_jax._tables.studies.intervals import KINDS, covers, fitted, intervals
from grr_jax._tables.studies.study import Repeat, Row, batched, dot_plot
from grr_jax._tables.studies.tables import Sampled, paths_in

_POOR_COVERAGE = 0.85


def _method(name: str) -> Any:
    return name if name == "resistant" else score_from_text(name)


def _infer(score: Any, draws: int, key: jax.Array, X: jax.Array, y: jax.Array) -> Row:
    result = fitted(score, key, X, y)
    test = by_slope(taken_with_data(result, X, y, ()).padded, Move(jnp.zeros_like(y)))
    found = {"coef": result.coef, "converged": result.converged, "test": test}
    return found | intervals(key, result, X, y, draws)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Populations(Sampled):
    scores: list[str] = dataclasses.field(default_factory=lambda: ["wilcoxon"])
    draws: int = 400

    def __post_init__(self) -> None:
        for score in self._names:
            _method(score)
        if self.draws == 1:
            raise ValueError("In the config, 'draws' must be 0 or at least 2.")

    @property
    def _names(self) -> list[str]:
        """Wilcoxon's score comes first, since the others are measured against it."""
        return list(dict.fromkeys(["wilcoxon", *map(str.lower, self.scores)]))

    def cases(self) -> int:
        return len(self._names)

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        tables = {path.stem: self._load(path) for path in paths_in(data)}
        jobs = {
            name: batched(functools.partial(_infer, _method(name), self.draws))
            for name in self._names
        }
        for table, (terms, values) in tables.items():
            sample = functools.partial(self._sample, values)
            found = {name: repeat(job, sample) for name, job in jobs.items()}
            # A sample that lacks a rare value has a constant column, and no fit.
            usable = np.isfinite(found["wilcoxon"]["coef"]).all(axis=1)
            if usable.sum() < 2:
                raise ValueError(
                    f"In samples of {quoted(table)}, a column is constant or collinear."
                )
            found = jax.tree.map(lambda leaf, usable=usable: leaf[usable], found)
            baseline, tests = (
                found["wilcoxon"]["coef"].std(axis=0, ddof=1),
                found["wilcoxon"]["test"],
            )
            dependent = [BySlope(*own).pvalue() < FALSE_ALARMS for own in zip(*tests, strict=True)]
            for name, own in found.items():
                for term, row in zip(terms, _by_slope(own, baseline, dependent), strict=True):
                    yield {"table": table, "score": name, "term": term, **row}

    def digest(self, table: Any) -> Any:
        groups, kinds = (
            table.groupby("score", sort=False),
            [k for k in KINDS if f"{k}_coverage" in table],
        )
        columns = {
            "spread": groups.over_wilcoxon.agg(lambda ratios: np.exp(np.log(ratios).mean())),
            "worst": groups.over_wilcoxon.max(),
        }
        for kind in kinds:
            coverage = groups[f"{kind}_coverage"]
            columns[kind] = coverage.mean()
            columns[f"{kind} under 85%"] = coverage.agg(lambda c: np.mean(c < _POOR_COVERAGE))
        return groups.unconverged.max().to_frame().assign(**columns)

    def plot(self, table: Any, figure: Any) -> None:
        columns = ["over_wilcoxon", *(c for k in KINDS if (c := f"{k}_coverage") in table)]
        figure.set_size_inches(3 + 3 * len(columns), 1.8 + 0.35 * table.table.nunique())
        axes = figure.subplots(1, len(columns), sharey=True)
        for ax, column in zip(axes, columns, strict=True):
            dot_plot(ax, table, column, "table", "score")
            if "coverage" in column:
                ax.axvspan(0.935, 0.97, color="0.9", zorder=0)
            ax.set_title(
                column.replace("_", " ").replace("over wilcoxon", "spread over Wilcoxon's")
            )
        axes[0].set_xscale("log", base=2)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def _by_slope(found: Row, baseline: np.ndarray, dependent: list[bool]) -> Iterator[Row]:
    centre, spread = np.median(found["coef"], axis=0), found["coef"].std(axis=0, ddof=1)
    widths = {kind: np.diff(found[kind])[..., 0] for kind in KINDS if kind in found}
    with np.errstate(all="ignore"):
        larger = np.any(widths["robust"] > CLEARLY_LARGER * widths["classical"], axis=1)
        columns = {"median": centre, "spread": spread, "over_wilcoxon": spread / baseline}
    for kind, width in widths.items():
        columns[f"{kind}_coverage"] = covers(found[kind], centre).mean(axis=0)
        columns[f"{kind}_width"] = np.median(width, axis=0)
    shared = {
        "samples": len(dependent),
        "warned": np.mean(larger & dependent),
        "unconverged": np.mean(~found["converged"]),
    }
    for j in range(len(centre)):
        yield {name: values[j] for name, values in columns.items()} | shared

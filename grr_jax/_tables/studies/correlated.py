"""Coverage of 95% intervals where rows come in groups, or in a series."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.signal import lfilter

from grr_jax._tables.score_names import score_from_text
from grr_jax._tables.studies.config import one_of
from grr_jax._tables.studies.intervals import KINDS, covers, fitted, intervals
from grr_jax._tables.studies.simulation import NOISES
from grr_jax._tables.studies.study import Repeat, Row, Study, batched, dot_plot

_COLUMNS = 3
_RHO = 0.5  # The correlation within a group, and between neighbours in a series.
_BURN_IN = 50


def _infer(score: Any, draws: int, rows: Any, key: jax.Array, X: jax.Array, y: jax.Array) -> Row:
    return intervals(key, fitted(score, key, X, y), X, y, draws, **rows)


def _independent(n: int, noise: str, random: np.random.Generator) -> np.ndarray:
    """Normal columns, and last the noise."""
    X = random.normal(size=(n, _COLUMNS))
    return np.column_stack([X, NOISES[noise].add(random, X, np.zeros(n))])


def _grouped(count: int, size: int, noise: str, random: np.random.Generator) -> tuple[Any, Any]:
    shared = np.repeat(_independent(count, noise, random), size, axis=0)
    values = _RHO**0.5 * shared + (1 - _RHO) ** 0.5 * _independent(count * size, noise, random)
    return values[:, :-1], values[:, -1]


def _serial(n: int, noise: str, random: np.random.Generator) -> tuple[Any, Any]:
    values = lfilter([1], [1, -_RHO], _independent(n + _BURN_IN, noise, random), axis=0)[_BURN_IN:]
    return values[:, :-1], values[:, -1]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Correlated(Study):
    scores: list[str]
    groups: list[list[int]]  # Pairs of the number of groups and their size.
    series: list[list[int]]  # Pairs of the number of rows and of lags.
    noises: list[str] = one_of(NOISES, "normal")
    draws: int = dataclasses.field(default=400, metadata={"least": 2})

    def __post_init__(self) -> None:
        for score in self.scores:
            score_from_text(score)
        if any(len(pair) != 2 or pair[0] < 2 or pair[1] < 1 for pair in self.groups + self.series):
            raise ValueError(
                "In the config, 'groups' and 'series' must be lists of pairs of sizes."
            )

    def cases(self) -> int:
        return len(self.scores) * len(self.noises) * (len(self.groups) + len(self.series))

    def _designs(self) -> Iterator[tuple[str, Any, dict[str, Any]]]:
        for count, size in self.groups:
            labels = np.repeat(np.arange(count), size)
            yield (
                f"{count} groups of {size}",
                functools.partial(_grouped, count, size),
                {"groups": labels},
            )
        for n, lags in self.series:
            yield f"{n} in series, {lags} lags", functools.partial(_serial, n), {"lags": lags}

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for score in self.scores:
            infer = batched(functools.partial(_infer, score_from_text(score), self.draws))
            for (name, sample, rows), noise in itertools.product(self._designs(), self.noises):
                found = repeat(infer, functools.partial(sample, noise), rows)
                coverage = {
                    f"{k}_coverage": covers(found[k], 0).mean() for k in KINDS if k in found
                }
                yield {"rows": name, "noise": noise, "score": score, **coverage}

    def plot(self, table: Any, figure: Any) -> None:
        table = table.assign(case=table["rows"] + ", " + table.noise)
        figure.set_size_inches(12, 1.8 + 0.35 * table.case.nunique())
        axes = figure.subplots(1, len(KINDS), sharey=True)
        for ax, kind in zip(axes, KINDS, strict=True):
            dot_plot(ax, table, f"{kind}_coverage", "case", "score")
            ax.axvspan(0.925, 0.97, color="0.9", zorder=0)
            ax.set_title(f"{kind} coverage")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)

"""The intervals, bands and warnings of `regress` with no option, on samples from real tables."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from grr_jax._tables.score_names import score_from_text
from grr_jax._tables.studies.intervals import covers, quietly
from grr_jax._tables.studies.study import Repeat, Row, dot_plot
from grr_jax._tables.studies.tables import Sampled, paths_in

_ALPHA, _NEW_ROWS = 0.1, 2000


def _judged(name: str, ends: Any, fitted: Any, y: Any) -> Row:
    """Coverage overall and by fifths of the fitted value, and Gneiting and Raftery's score."""
    lower, upper = ends
    inside, missed = (lower <= y) & (y <= upper), np.maximum(np.maximum(lower - y, y - upper), 0)
    fifths = [part.mean() for part in np.array_split(inside[np.argsort(fitted)], 5)]
    score = np.mean(upper - lower + 2 / _ALPHA * missed)
    return {name: inside.mean(), f"{name}_worst_fifth": min(fifths), f"{name}_score": score}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Defaults(Sampled):
    scores: list[str] = dataclasses.field(default_factory=lambda: ["wilcoxon"])
    predictions: bool = False

    def __post_init__(self) -> None:
        for score in self.scores:
            score_from_text(score)

    def cases(self) -> int:
        return len(self.scores)

    def _once(self, table: Any, score: str, random: np.random.Generator) -> Row:
        rows = random.permutation(len(table))
        sample, new = (
            table.iloc[rows[: self.sample_rows]],
            table.iloc[rows[self.sample_rows :][:_NEW_ROWS]],
        )
        if (sample.nunique() < 2).any():  # It lacks a rare value.
            return {}
        found = quietly("v0 ~ .", sample, score_from_text(score))
        row = {"slopes": found.params.to_numpy()[1:], "ends": found.conf_int().to_numpy()[1:]}
        row |= {"robust": found.cov_type == "robust", "warned": bool(found.warnings)}
        if self.predictions:
            fitted, *ends = found._intervals(new, _ALPHA, "observation")[0].to_numpy().T
            y, even = (
                new.v0.to_numpy(),
                found._band.even_margins(found._model.design_for(new), _ALPHA),
            )
            row |= _judged("band", ends, fitted, y) | _judged("even", fitted + even.T, fitted, y)
        return row

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for path in paths_in(data):
            table = pd.DataFrame(self._load(path)[1]).add_prefix("v")
            for score in self.scores:
                found = repeat.each(functools.partial(self._once, table, score)).dropna()
                centre = np.median(np.stack(found.pop("slopes")), axis=0)
                ends = np.stack(found.pop("ends"))
                given = ~np.isnan(ends[..., 0])  # A slope that is stuck on ties has none.
                row = {
                    "table": path.stem,
                    "score": score,
                    "coverage": covers(ends, centre)[given].mean() if given.any() else np.nan,
                    "no_interval": 1 - given.mean(),
                    **found.astype(float).mean(),
                }
                if self.predictions:
                    row["band_score"] /= row.pop("even_score")
                yield row

    def digest(self, table: Any) -> Any:
        return table.groupby("score", sort=False).mean(numeric_only=True)

    def plot(self, table: Any, figure: Any) -> None:
        figure.set_size_inches(8, 1.8 + 0.35 * table.table.nunique())
        dot_plot(ax := figure.subplots(), table, "coverage", "table", "score")
        ax.axvspan(0.935, 0.97, color="0.9", zorder=0)
        ax.set_title("Coverage of 95% intervals, with no option given")
        figure.legend(loc="outside lower center", ncols=5)

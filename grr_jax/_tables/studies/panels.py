"""From how many rows a unit slopes, errors and predictions hold, with absorbed effects."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from grr_jax._tables.score_names import score_from_text
from grr_jax._tables.studies.config import one_of
from grr_jax._tables.studies.intervals import quietly
from grr_jax._tables.studies.study import Repeat, Row, Study, dot_plot

_NOISES = {
    "normal": lambda random, n: random.normal(size=n),
    "t3": lambda random, n: random.standard_t(3, n),
    "lognormal": lambda random, n: random.lognormal(size=n),
}
_COLUMNS = ("a", "b", "c")  # Each has the slope 1, and is one more trial of the intervals.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Panels(Study):
    scores: list[str]
    units: list[int]
    lengths: list[int]  # Rows a unit.
    noises: list[str] = one_of(_NOISES, "normal")
    predictions: bool = False

    def __post_init__(self) -> None:
        for score in self.scores:
            score_from_text(score)
        if min(*self.units, *self.lengths, 2) < 2:
            raise ValueError("In the config, 'units' and 'lengths' must be at least 2.")

    def cases(self) -> int:
        return len(self.scores) * len(self.units) * len(self.lengths) * len(self.noises)

    def _once(
        self, score: str, units: int, length: int, noise: str, random: np.random.Generator
    ) -> Row:
        unit, effects = np.arange(n := units * length) % units, random.normal(size=units)
        X = random.normal(size=(n, len(_COLUMNS))) + effects[unit, None]
        y, new = (X.sum(axis=1) + 2 * effects[unit] + _NOISES[noise](random, n) for _ in range(2))
        data = dict(zip(_COLUMNS, X.T, strict=True)) | {"unit": unit, "y": y}
        found = quietly("y ~ . | unit", data, score_from_text(score))
        errors, ends = found.params.to_numpy()[1:] - 1, found.conf_int().to_numpy()[1:]
        row = {
            "coverage": np.mean((ends[:, 0] <= 1) & (ends[:, 1] >= 1)),
            "bias": errors.mean(),
            "spread": np.mean(errors**2),
            "std_error": np.mean(found.bse.to_numpy()[1:] ** 2),
            "converged": found.converged,
            "warned": bool(found.warnings),
        }
        if self.predictions:
            band = found._intervals(None, 0.1, "observation")[0]
            row["in_90%_band"] = np.mean((band.lower <= new) & (new <= band.upper))
        return row

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for case in itertools.product(self.scores, self.units, self.lengths, self.noises):
            found = repeat.each(functools.partial(self._once, *case)).mean()
            found[["spread", "std_error"]] **= 0.5
            yield dict(zip(("score", "units", "rows", "noise"), case, strict=True)) | dict(found)

    def plot(self, table: Any, figure: Any) -> None:
        cases = table.units.astype(str) + " of " + table["rows"].astype(str) + ", " + table.noise
        figure.set_size_inches(8, 1.8 + 0.3 * cases.nunique())
        dot_plot(ax := figure.subplots(), table.assign(case=cases), "coverage", "case", "score")
        ax.axvspan(0.93, 0.97, color="0.9", zorder=0)
        ax.set_title("Coverage of 95% intervals")
        figure.legend(loc="outside lower center", ncols=5)

"""How often a law that never happened is found significant, on real panels."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from grr_jax._support.text import quoted
from grr_jax._tables.studies.config import one_of
from grr_jax._tables.studies.intervals import quietly
from grr_jax._tables.studies.study import Repeat, Row, Study, dot_plot
from grr_jax._tables.studies.tables import frame_of, paths_in

_FORMULAS = {"dummies": "y ~ law + C(unit) + C(time)", "absorbed": "y ~ law | unit + time"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Placebo(Study):
    takes: ClassVar[str | None] = "a folder of panels"
    treated: list[int]  # 0 stands for half.
    effects: list[str] = one_of(_FORMULAS, "dummies")
    units: int = dataclasses.field(default=90, metadata={"least": 4})  # The most in a sample.
    draws: int = 0

    def cases(self) -> int:
        return len(self.treated) * len(self.effects)

    def tables(self, data: str | None) -> int:
        return len(paths_in(data))

    def _once(self, panel: Any, k: int, effects: str, random: np.random.Generator) -> Row:
        """The law holds for k units, from a time in the middle half on."""
        units, times = random.permutation(panel.unit.unique())[: self.units], np.unique(panel.time)
        first = times[random.integers(max(len(times) // 4, 1), max(3 * len(times) // 4, 1) + 1)]
        panel = panel[panel.unit.isin(units)]
        after = (panel.time >= first).groupby(panel.unit)
        changing = units[(after.any() & ~after.all())[units].to_numpy()]
        law = panel.unit.isin(changing[: k or len(units) // 2]) & (panel.time >= first)
        data = panel.assign(law=law * 1.0)
        found = quietly(_FORMULAS[effects], data, draws=self.draws, groups="unit")
        low, high = found.conf_int().loc["law"]
        return {
            "rejected": low > 0 or high < 0,
            "no_error": np.isnan(low),
            "warned": any("'law'" in warning for warning in found.warnings),
            "df": found.df_inference["law"],
        }

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for path in paths_in(data):
            if not {"unit", "time", "y"} <= set(panel := frame_of(path)):
                raise ValueError(f"{quoted(path.name)} needs the columns unit, time and y.")
            for effects, k in itertools.product(self.effects, self.treated):
                found = repeat.each(functools.partial(self._once, panel, k, effects))
                yield {
                    "panel": path.stem,
                    "effects": effects,
                    "treated": k or "half",
                    **found.mean(),
                }

    def digest(self, table: Any) -> Any:
        return table.groupby(["effects", "treated"], sort=False).rejected.agg(["mean", "max"])

    def plot(self, table: Any, figure: Any) -> None:
        table = table.assign(case=table.panel + ", " + table.effects)
        figure.set_size_inches(8, 1.8 + 0.35 * table.case.nunique())
        dot_plot(ax := figure.subplots(), table, "rejected", "case", "treated")
        ax.axvspan(0.03, 0.07, color="0.9", zorder=0)
        ax.set_title("Share of placebo laws that a 5% test finds")
        figure.legend(loc="outside lower center", ncols=5, title="treated units")

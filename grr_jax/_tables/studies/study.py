"""What all studies share: seeded repetitions, run under a progress bar."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd

from grr_jax._tables.studies.config import config, no_less_than

Row = dict[str, Any]
_BANDS = {"coverage": (0.93, 0.97), "size": (0.03, 0.07), "rejected": (0.03, 0.07)}


class Dots(NamedTuple):
    """A study's plot: panels side by side, each with a line of dots for every case.

    Attributes:
        panels: The columns to show. A coverage or a test's size gets a band about its right value.
        case: A format that makes a row into its case's label.
        colour: The column that sets a dot's colour.
        on_log_scale: Those of the panels that are.
    """

    panels: Sequence[str]
    case: str
    colour: str
    on_log_scale: Collection[str] = ()

    def draw(self, table: pd.DataFrame, figure: Any) -> None:
        cases = pd.Series(
            [self.case.format(**row) for row in table.to_dict("records")], table.index
        )
        places = {case: -i for i, case in enumerate(cases.unique())}
        panels = [name for name in self.panels if name in table]
        groups = table.groupby(self.colour, sort=False)
        figure.set_size_inches(5 + 3 * len(panels), 1.8 + 0.3 * len(places))
        axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for ax, column in zip(axes, panels, strict=True):
            for k, (name, group) in enumerate(groups):
                heights = cases[group.index].map(places) - 0.6 * ((k + 0.5) / len(groups) - 0.5)
                ax.plot(group[column], heights, "o", markersize=4, label=name)
            if band := _BANDS.get(column.rpartition("_")[2]):
                ax.axvspan(*band, color="0.9", zorder=0)
            if column in self.on_log_scale:
                ax.set_xscale("log")
            ax.set(title=column.replace("_", " "), yticks=[*places.values()], yticklabels=[*places])
            ax.grid(axis="y", color="0.92")
            ax.spines[["top", "right"]].set_visible(False)
        keys = axes[0].get_legend_handles_labels()
        figure.legend(*keys, loc="outside lower center", ncols=6, title=self.colour)


@config
class Study:
    """Its fields are the keys of its config."""

    repetitions: int = no_less_than(2)
    seed: int = 0
    takes: ClassVar[str | None] = None  # The data that it is given after its config.
    dots: ClassVar[Dots]

    def cases(self, data: str | None) -> int:
        """How often `rows` calls `repeat`: by default, once for each mix of the listed values."""
        return math.prod(len(value) for value in vars(self).values() if isinstance(value, list))

    def rows(self, repeat: "Repeat", data: str | None) -> Iterator[Row]:
        raise NotImplementedError

    def digest(self, table: Any) -> Any:
        """A shorter table to print after a long one, or None."""
        return None

    def plot(self, table: Any, figure: Any) -> None:
        self.dots.draw(table, figure)


@dataclasses.dataclass(frozen=True)
class Repeat:
    """Runs a function once a repetition. Every method sees the same samples."""

    study: Study
    advance: Callable[[int], Any]

    def generators(self) -> list[np.random.Generator]:
        """One for each repetition, in the same state whenever it is asked for."""
        return [np.random.default_rng([self.study.seed, k]) for k in range(self.study.repetitions)]

    def each(self, once: Callable[[np.random.Generator], Row]) -> Any:
        """A frame of what `once` gives in each repetition, for work that cannot be compiled."""
        rows = []
        for random in self.generators():
            rows.append(once(random))
            self.advance(1)
        return pd.DataFrame(rows)

    def __call__(
        self, function: Callable[..., Any], sample: Callable[[np.random.Generator], tuple[Any, ...]]
    ) -> Any:
        """The results of a compiled `function(key, *sample)`, stacked along a new first axis."""
        key, found = jax.random.key(self.study.seed), []
        for number, random in enumerate(self.generators()):
            found.append(jax.device_get(function(jax.random.fold_in(key, number), *sample(random))))
            self.advance(1)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

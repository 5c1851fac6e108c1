"""What all studies share: repetitions run in compiled batches, under a progress bar."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    repetitions: int = dataclasses.field(metadata={"least": 2})
    seed: int = 0

    takes: ClassVar[str | None] = None  # The data that it is given after its config.

    def cases(self) -> int:
        """How many times `rows` calls `repeat`, for each table of data."""
        raise NotImplementedError

    def tables(self, data: str | None) -> int:
        return 1

    def rows(self, repeat: "Repeat", data: str | None) -> Iterator[Row]:
        raise NotImplementedError

    def digest(self, table: Any) -> Any:
        """A shorter table to print after a long one, or None."""
        return None

    def plot(self, table: Any, figure: Any) -> None:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Repeat:
    """Runs a function of `(key, *sample)` once a repetition. Every method sees the same samples."""

    study: Study
    advance: Callable[[int], Any]

    def samples(self, sample: Callable[..., tuple[Any, ...]], numbers: Any = None) -> Iterator[Any]:
        for number in range(self.study.repetitions) if numbers is None else numbers:
            yield sample(np.random.default_rng([self.study.seed, int(number)]))

    def each(self, once: Callable[[np.random.Generator], Row]) -> Any:
        """A frame of what `once` gives in each repetition, for work that cannot be compiled."""
        rows = []
        for row in self.samples(once):  # type: ignore[arg-type]
            rows.append(row)
            self.advance(1)
        return pd.DataFrame(rows)

    def __call__(
        self,
        function: Callable[..., Any],
        sample: Callable[[np.random.Generator], tuple[Any, ...]],
        *shared: Any,
        batch: int = 20,
    ) -> Any:
        """`function` must be `batched`; `shared` is passed to it first."""
        total, seed, parts = self.study.repetitions, self.study.seed, []
        batch = min(batch, total)
        for first in range(0, total, batch):
            numbers = np.arange(first, first + batch)
            samples = self.samples(sample, numbers)
            arrays = map(np.stack, zip(*samples, strict=True))
            parts.append(jax.device_get(function(shared, seed, numbers, *arrays)))
            self.advance(min(batch, total - first))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *parts)


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles function(*shared, key, *sample) for `Repeat`, over a batch of repetitions."""

    def run(shared: Any, seed: int, numbers: jax.Array, *arrays: jax.Array) -> Any:
        def once(number: jax.Array, *sample: jax.Array) -> Any:
            return function(*shared, jax.random.fold_in(jax.random.key(seed), number), *sample)

        # Under vmap every repetition would take as many steps as the slowest.
        return jax.lax.map(lambda arguments: once(*arguments), (numbers, *arrays))

    return jax.jit(run)


def dot_plot(ax: Any, table: Any, value: str, rows: str, colours: str) -> None:
    """One line of dots for each value of the column `rows`, coloured by the column `colours`."""
    places = {name: -i for i, name in enumerate(dict.fromkeys(table[rows]))}
    groups = table.groupby(colours, sort=False)
    for k, (name, group) in enumerate(groups):
        offset = 0.6 * ((k + 0.5) / len(groups) - 0.5)
        ax.plot(group[value], group[rows].map(places) - offset, "o", markersize=4, label=name)
    ax.set_yticks(list(places.values()), list(places))
    ax.grid(axis="y", color="0.92")
    ax.spines[["top", "right"]].set_visible(False)

"""What all studies share: repetitions run in vmapped batches, under a progress bar."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    repetitions: int = dataclasses.field(metadata={"least": 2})
    seed: int = 0

    def cases(self) -> int:
        """How many times `rows` calls `repeat`."""
        raise NotImplementedError

    def rows(self, repeat: "Repeat", data: str | None) -> Iterator[Row]:
        raise NotImplementedError

    def plot(self, table: Any, figure: Any) -> None:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Repeat:
    """Runs a function of `(key, *sample)` once a repetition. Every method sees the same samples."""

    study: Study
    advance: Callable[[int], Any]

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
            samples = [sample(np.random.default_rng([seed, int(number)])) for number in numbers]
            arrays = map(np.stack, zip(*samples, strict=True))
            parts.append(jax.device_get(function(shared, seed, numbers, *arrays)))
            self.advance(min(batch, total - first))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *parts)


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles function(*shared, key, *sample) for `Repeat`, with vmap across repetitions."""

    def run(shared: Any, seed: int, numbers: jax.Array, *arrays: jax.Array) -> Any:
        def once(number: jax.Array, *sample: jax.Array) -> Any:
            return function(*shared, jax.random.fold_in(jax.random.key(seed), number), *sample)

        return jax.vmap(once)(numbers, *arrays)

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

"""The running loss against the usual ones, in training a small network.

With simulated noise, the error is the root mean square distance of the raw predictions from the
true function. On a real table it is their mean absolute error on a quarter of the rows, which are
held out and keep their true labels.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd

from grr_jax._support.text import quoted
from grr_jax._tables.studies import networks
from grr_jax._tables.studies.config import config, no_less_than, one_of
from grr_jax._tables.studies.study import Dots, Repeat, Row, Study
from grr_jax._tables.studies.tables import OnTables, numbers_of, paths_in

Generator = np.random.Generator
_TEST_ROWS = 4000  # For the error against a simulated function.


def size_of(X: np.ndarray, fold: float) -> np.ndarray:
    """A size for the noise that varies so many fold with the first column, up to 1."""
    return fold ** ((X[:, 0] - 2) / 4)


# Each draws noise for the rows of X. Its median, or that of its sound rows, is 0.
NOISES: dict[str, Callable[[Generator, np.ndarray], np.ndarray]] = {
    "normal": lambda random, X: random.normal(size=len(X)),
    "t3": lambda random, X: random.standard_t(3, len(X)),
    "cauchy": lambda random, X: 0.5 * random.standard_cauchy(len(X)),
    "heteroscedastic": lambda random, X: random.normal(0, 0.2 + 0.8 * np.abs(X[:, 0])),
    "two_modes": lambda random, X: random.normal(random.choice([-1.5, 1.5], len(X)), 0.2),
    "uneven_modes": lambda random, X: size_of(X, 30) * NOISES["two_modes"](random, X),
    "uniform": lambda random, X: random.uniform(-2, 2, len(X)),
    "lognormal": lambda random, X: random.lognormal(size=len(X)) - 1,
    "too_high": lambda random, X: random.normal(4 * (random.random(len(X)) < 0.3), 0.5),
}


def _shuffled(random: Generator, y: np.ndarray) -> np.ndarray:
    spoiled = y.copy()
    chosen = random.random(len(y)) < 0.3
    spoiled[chosen] = random.permutation(y[chosen])
    return spoiled


# Each spoils the training labels, whose standard deviation is 1.
LABELS: dict[str, Callable[[Generator, np.ndarray], np.ndarray]] = {
    "clean": lambda random, y: y,
    "shuffled": _shuffled,
    "raised": lambda random, y: y + 3 * (random.random(len(y)) < 0.2),
}


class Task(NamedTuple):
    """Batches to train on, along a leading axis of steps, and the rows to test on."""

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray

    def outputs(self, end: networks.Progress) -> np.ndarray:
        """Those of a trained network, on the rows to test on."""
        return np.asarray(networks.predict(end.trained[0], self.X_test))


Tasks = Mapping[tuple[str, str], Callable[[Generator], Task]]  # By their data and noise.


def _true_function(X: np.ndarray) -> np.ndarray:
    return 3 + np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2]


def standardised_table(path: Path) -> np.ndarray:
    values = numbers_of(path).to_numpy(float)
    if values.shape[1] < 2 or not values.std(axis=0).all():
        raise ValueError(
            f"{quoted(path.name)} needs the response and a column or more, and none constant."
        )
    return (values - values.mean(axis=0)) / values.std(axis=0)


@config
class Training(Study):
    """Trains a network by each objective on each task. A study says which, and judges them."""

    steps: int = no_less_than(1, default=4000)
    batch: int = no_less_than(1, default=128)
    rate: float = 0.01
    rivals: ClassVar[list[str]] = list(networks.RIVALS)
    ratio_column: ClassVar[str] = "over_best_rival"

    def _task(
        self,
        random: Generator,
        X: np.ndarray,
        y: np.ndarray,
        X_test: np.ndarray,
        y_test: np.ndarray,
    ) -> Task:
        batches = random.integers(len(y), size=(self.steps, self.batch))
        return Task(*(part.astype(np.float32) for part in (X[batches], y[batches], X_test, y_test)))

    def _simulated(
        self, rows: int, noise: Callable[[Generator, np.ndarray], np.ndarray], random: Generator
    ) -> Task:
        X = random.uniform(-2, 2, (rows, 3))
        y = _true_function(X) + noise(random, X)
        X_test = random.uniform(-2, 2, (_TEST_ROWS, 3))
        return self._task(random, X, y, X_test, _true_function(X_test))

    def _split(self, values: np.ndarray, labels: str, random: Generator) -> Task:
        train, test = np.split(random.permutation(values), [3 * len(values) // 4])
        y = LABELS[labels](random, train[:, 0])
        return self._task(random, train[:, 1:], y, test[:, 1:], test[:, 0])

    def _tasks(self, data: str | None) -> Tasks:
        raise NotImplementedError

    def _objectives(self) -> dict[str, networks.Objective]:
        return {name: make() for name, make in networks.LOSSES.items()}

    def _judge(self, name: str, end: networks.Progress, task: Task) -> Row:
        """What is found of the network that this loss has trained, with its error under `name`."""
        raise NotImplementedError

    def _once(
        self, trainers: dict[str, Any], draw: Callable[[Generator], Task], random: Generator
    ) -> Row:
        task = draw(random)
        key = jax.random.key(random.integers(2**31))
        found: Row = {}
        for name, train in trainers.items():
            found |= self._judge(name, train(key, task.X, task.y), task)
        return found

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        """A row for each task: the mean errors, and the running loss's over the best rival's."""
        with jax.enable_x64(False):  # Networks are trained in float32.
            trainers = {
                name: jax.jit(functools.partial(networks.train, objective, self.rate))
                for name, objective in self._objectives().items()
            }
            found = {
                case: repeat.each(functools.partial(self._once, trainers, draw)).mean()
                for case, draw in self._tasks(data).items()
            }
        for (source, noise), means in found.items():
            ratio = means["running"] / means[self.rivals].min()
            yield {"data": source, "noise": noise, **means, self.ratio_column: ratio}


@config
class TrainingOnNoises(Training):
    noises: list[str] = one_of(NOISES, *NOISES)
    sample_rows: int = no_less_than(1, default=20_000)

    def _tasks(self, data: str | None) -> Tasks:
        return {
            ("simulated", name): functools.partial(self._simulated, self.sample_rows, NOISES[name])
            for name in self.noises
        }

    def _judge(self, name: str, end: networks.Progress, task: Task) -> Row:
        return {name: np.sqrt(np.mean((task.outputs(end) - task.y_test) ** 2))}

    def plot(self, table: pd.DataFrame, figure: Any) -> None:
        errors = table.melt("noise", list(networks.LOSSES), "loss", "error")
        Dots(["error"], "{noise}", "loss", on_log_scale=["error"]).draw(errors, figure)


@config
class TrainingOnTables(Training, OnTables):
    labels: list[str] = one_of(LABELS, *LABELS)
    dots = Dots(["over_best_rival"], "{data}", "noise")

    def _tasks(self, data: str | None) -> Tasks:
        tables = {path.stem: standardised_table(path) for path in paths_in(data)}
        return {
            (name, labels): functools.partial(self._split, values, labels)
            for name, values in tables.items()
            for labels in self.labels
        }

    def _judge(self, name: str, end: networks.Progress, task: Task) -> Row:
        return {name: np.mean(np.abs(task.outputs(end) - task.y_test))}

    def digest(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each loss's error over the best rival's: the mean and the worst over the tables."""
        ratios = table[list(networks.LOSSES)].div(table[self.rivals].min(axis=1), axis=0)
        return ratios.groupby(table.noise, sort=False).agg(["mean", "max"])

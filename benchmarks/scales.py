"""The running loss with a scale, against the usual likelihoods with one.

The network and its training are those of the study `training`. With simulated noise whose size
varies, the error is that of the predicted middle. On a real table it is the pinball loss of 19
quantiles, on the rows that are held out.
"""

import argparse
import functools
from typing import ClassVar

import numpy as np
import pandas as pd
from forecasters import FORECASTERS, LIKELIHOODS, pinball

from grr_jax._calls.running_loss import running_loss
from grr_jax._tables.studies.config import config, no_less_than, one_of
from grr_jax._tables.studies.networks import Objective, Progress
from grr_jax._tables.studies.study import Repeat, Row, Study
from grr_jax._tables.studies.tables import OnTables, paths_in
from grr_jax._tables.studies.training import (
    NOISES,
    Generator,
    Task,
    Tasks,
    Training,
    size_of,
    standardised_table,
)


@config
class _Forecasts(Training):
    rivals: ClassVar[list[str]] = list(LIKELIHOODS)
    ratio_column = "over_best_likelihood"

    def _objectives(self) -> dict[str, Objective]:
        return {name: make().objective for name, make in FORECASTERS.items()}


@config
class ScalesOnNoises(_Forecasts):
    noises: list[str] = one_of(NOISES)
    folds: list[int] = no_less_than(1)
    sample_rows: int = no_less_than(1, default=20_000)

    def _tasks(self, data: str | None) -> Tasks:
        def sample(name: str, fold: int, random: Generator) -> Task:
            def noise(random: Generator, X: np.ndarray) -> np.ndarray:
                return size_of(X, fold) * NOISES[name](random, X)

            return self._simulated(self.sample_rows, noise, random)

        return {
            (f"{fold}-fold", name): functools.partial(sample, name, fold)
            for name in self.noises
            for fold in self.folds
        }

    def _judge(self, name: str, end: Progress, task: Task) -> Row:
        misses = task.outputs(end)[:, FORECASTERS[name]().middle] - task.y_test
        return {name: np.sqrt(np.mean(misses**2))}


def _coverage(low: np.ndarray, high: np.ndarray, y: np.ndarray) -> float:
    return float(np.mean((low <= y) & (y <= high)))


def _coverage_when_refilled(outputs: np.ndarray, y: np.ndarray) -> float:
    """That of 90% intervals on half of these rows, from a state that the other half fill."""
    loss, m, s = running_loss("wilcoxon"), outputs[:, 0], np.exp(outputs[:, 1])
    _, state = loss(m[::2], y[::2], loss.init(), scale=s[::2])
    low, high = np.asarray(loss.noise(state).quantile(np.array([0.05, 0.95])))
    return _coverage((m + s * low)[1::2], (m + s * high)[1::2], y[1::2])


@config
class ScalesOnTables(_Forecasts, OnTables):
    most_rows: int = no_less_than(8, default=1_000_000)  # With few, the network overfits.

    def _tasks(self, data: str | None) -> Tasks:
        def sample(values: np.ndarray, random: Generator) -> Task:
            return self._split(random.permutation(values)[: self.most_rows], "clean", random)

        return {
            (path.stem, "real"): functools.partial(sample, standardised_table(path))
            for path in paths_in(data)
        }

    def _judge(self, name: str, end: Progress, task: Task) -> Row:
        outputs, y = task.outputs(end), task.y_test
        quantiles = FORECASTERS[name]().quantiles(outputs, end)
        found = {name: float(pinball(quantiles, y))}
        found[f"{name}_inside"] = _coverage(quantiles[:, 0], quantiles[:, -1], y)
        if name == "running":
            found["refilled_inside"] = _coverage_when_refilled(outputs, y)
        return found

    def digest(self, table: pd.DataFrame) -> pd.DataFrame:
        """Over the tables: each loss over the best likelihood's, and 90% intervals' coverage."""
        ratios = table[list(FORECASTERS)].div(table[self.rivals].min(axis=1), axis=0)
        return ratios.join(table.filter(like="_inside")).agg(["min", "mean", "max"]).T


def table_of(study: Study, folder: str | None = None) -> pd.DataFrame:
    return pd.DataFrame(study.rows(Repeat(study, lambda _: None), folder))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="real tables, in the place of simulated noise")
    parser.add_argument("--most-rows", type=int, default=ScalesOnTables.most_rows)
    arguments = parser.parse_args()
    if arguments.folder is None:
        noises = ["normal", "t3", "cauchy", "two_modes", "uniform", "lognormal"]
        found = table_of(ScalesOnNoises(repetitions=5, seed=2026, noises=noises, folds=[3, 30]))
    else:
        study = ScalesOnTables(repetitions=3, seed=2026, most_rows=arguments.most_rows)
        found = study.digest(table_of(study, arguments.folder))
    print(found.to_string(float_format="{:.4g}".format))

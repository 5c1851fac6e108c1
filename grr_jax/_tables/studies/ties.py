"""Placebos and known effects on heavily tied responses."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.stats import mannwhitneyu

from grr_jax._tables.analysis.results import Results
from grr_jax._tables.studies.config import config, no_less_than
from grr_jax._tables.studies.intervals import covers, quietly
from grr_jax._tables.studies.study import Dots, Repeat, Row
from grr_jax._tables.studies.tables import OnTables, numbers_of, paths_in

_SIMULATED_ROWS = 100_000
_SIMULATED = ("zero-heavy", "count", "rating")
_DESIGNS = ("alone", "covariates", "groups", "censored", "censored, covariates", "paired")
_SHARE_HELPED = 0.45  # Of the treated. At 400 rows it leaves the power well short of 1.
_GROUP_ROWS = 8
_LEVEL = 0.05


def _simulated(kind: str, random: np.random.Generator) -> np.ndarray:
    """A response, and a covariate that bears on it."""
    x, noise, spending = random.normal(size=(3, _SIMULATED_ROWS))
    responses = {
        "zero-heavy": (0.5 * x + noise > 0.2) * np.exp(spending),
        "count": random.poisson(np.exp(0.3 * x)),
        "rating": np.clip(np.round(3 + 0.5 * x + noise), 1, 5),
    }
    return np.column_stack([responses[kind], x])


@config
class Ties(OnTables):
    """The size, coverage and power of `regress` on heavily tied responses.

    Half of each sample is treated, in three ways. A placebo does nothing. A shift adds a constant.
    A help gives some of the treated rows the larger of their response and another row's, which
    keeps the responses' values and ties, and is no shift.
    """

    sample_rows: int = no_less_than(20, default=400)
    dots = Dots(["placebo", "coverage"], "{table}", "design")

    def cases(self, data: str | None) -> int:
        return len(_DESIGNS) * (len(_SIMULATED) + len(paths_in(data)))

    def _rows(self, values: np.ndarray, design: str, random: np.random.Generator) -> np.ndarray:
        """With groups, each row repeats its group's first at the toss of a coin."""
        places = random.integers(len(values), size=self.sample_rows)
        if design == "groups":
            firsts = np.arange(len(places)) // _GROUP_ROWS * _GROUP_ROWS
            places = np.where(random.random(len(places)) < 0.5, places[firsts], places)
        return values[places]

    def _once(self, values: np.ndarray, design: str, random: np.random.Generator) -> Row:
        rows, n = self._rows(values, design, random), self.sample_rows
        units = np.arange(n) // (_GROUP_ROWS if design == "groups" else 1)
        y, treated = rows[:, 0], units % 2 == 1
        table = {"treated": treated * 1.0}
        if design.endswith(("covariates", "groups")):
            table |= {f"x{j}": column for j, column in enumerate(rows[:, 1:].T)}

        def analysed(response: np.ndarray, limits: np.ndarray) -> Results:
            if design == "paired":
                return quietly("y ~ 1", {"y": np.diff(response)[::2]}, symmetric=True)
            groups = units if design == "groups" else None
            below = response <= limits if design.startswith("censored") else None
            return quietly("y ~ .", {"y": response, **table}, groups=groups, censored_below=below)

        term, limits = (
            "Intercept" if design == "paired" else "treated",
            np.full(n, values[:, 0].min()),
        )
        shift = np.round(values[:, 0].std() / 2, 1)
        better = np.maximum(y, random.choice(values[:, 0], n))
        helped = np.where(treated & (random.random(n) < _SHARE_HELPED), better, y)
        shifted = analysed(y + shift * treated, limits + shift * treated)
        ends = shifted.contrast(term)[["lower", "upper"]].to_numpy()[0]
        return {
            "placebo": analysed(y, limits).pvalues[term] < _LEVEL,
            "coverage": covers(ends, shift),
            "width": np.ptp(ends) / values[:, 0].std(),
            "power": analysed(helped, limits).pvalues[term] < _LEVEL,
            "mann_whitney": mannwhitneyu(helped[treated], helped[~treated]).pvalue < _LEVEL,
        }

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        tables = {kind: _simulated(kind, np.random.default_rng(self.seed)) for kind in _SIMULATED}
        tables |= {path.stem: numbers_of(path).to_numpy(float) for path in paths_in(data)}
        for (name, values), design in itertools.product(tables.items(), _DESIGNS):
            found = repeat.each(functools.partial(self._once, values, design))
            yield {"table": name, "design": design, **found.mean(), "width": found.width.median()}

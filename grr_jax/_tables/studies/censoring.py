"""A known effect on real tables whose greatest responses are cut off.

A constant is added to half of each sample's responses. Then all are capped at one limit.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from grr_jax._calls.censored import with_censoring
from grr_jax._calls.data import take_data
from grr_jax._calls.diagnosis import ColumnError
from grr_jax._calls.fit import estimated
from grr_jax._support.arrays import to_host
from grr_jax._tables.studies.intervals import covers
from grr_jax._tables.studies.study import Repeat, Row, dot_plot
from grr_jax._tables.studies.tables import Sampled, paths_in

_EFFECT = 0.25  # Standard deviations of the response.
_UNEQUAL = "simulated: the treated have 1.5 times the spread"

Sampler = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Censored(Sampled):
    cut: list[float]  # The shares of rows to cut off.

    def cases(self) -> int:
        return 2 * len(self.cut)

    def tables(self, data: str | None) -> int:
        return len(paths_in(data)) + 1

    def _unequal_spread(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """It breaks the fit's assumption. With nothing cut off, the estimate would be right."""
        x, noise = random.normal(size=(2, self.sample_rows))
        return x[:, None], 0.5 * x + noise * (1 + 0.5 * (np.arange(self.sample_rows) % 2))

    def _once(
        self, sample: Sampler, cut: float, covariates: bool, random: np.random.Generator
    ) -> Row:
        (X, y), treated = sample(random), np.arange(self.sample_rows) % 2
        X = np.column_stack([treated, X] if covariates else [treated])
        y = y + _EFFECT * treated
        limit = np.quantile(y, 1 - cut)
        try:
            data = with_censoring(take_data(X, np.minimum(y, limit)), y > limit, None)
            fit = to_host(estimated(data, "wilcoxon"))
        except ColumnError:  # The sample's exact rows lack a rare value.
            return {"refused": True}
        return {
            "refused": False,
            "bias": fit.coef[0] - _EFFECT,
            "coverage": float(covers(np.asarray(fit.conf_int(0.95))[0], _EFFECT)),
        }

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        samplers: dict[str, Sampler] = {_UNEQUAL: self._unequal_spread}
        for path in paths_in(data):
            values = self._load(path)[1]
            samplers[path.stem] = functools.partial(self._sample, values / values.std(axis=0))
        for name, cut, covariates in itertools.product(samplers, self.cut, (False, True)):
            found = repeat.each(functools.partial(self._once, samplers[name], cut, covariates))
            yield {"table": name, "cut": cut, "covariates": covariates, **found.mean()}

    def digest(self, table: Any) -> Any:
        real = table[table.table != _UNEQUAL]
        return real.groupby(["covariates", "cut"]).coverage.agg(["min", "mean", "max"])

    def plot(self, table: Any, figure: Any) -> None:
        figure.set_size_inches(9, 1.8 + 0.35 * table.table.nunique())
        dot_plot(ax := figure.subplots(), table[table.covariates], "coverage", "table", "cut")
        ax.axvspan(0.93, 0.97, color="0.9", zorder=0)
        ax.set_title("Coverage of a known effect, with covariates")
        figure.legend(loc="outside lower center", ncols=len(self.cut), title="share cut off")

"""An effect that is known, or known to be absent, planted in real tables."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._calls.censored import with_censoring
from grr_jax._calls.data import take_data
from grr_jax._calls.diagnosis import ColumnError
from grr_jax._calls.fit import estimated
from grr_jax._support.arrays import to_host
from grr_jax._support.text import quoted
from grr_jax._tables.studies.config import config, no_less_than, one_of
from grr_jax._tables.studies.intervals import covers, fitted, intervals, quietly
from grr_jax._tables.studies.study import Dots, Repeat, Row
from grr_jax._tables.studies.tables import OnTables, Sampled, frame_of, paths_in

_EFFECT = 0.25  # Standard deviations of the response.
_SCORES = ("wilcoxon", "adaptive")

_UNEQUAL = "simulated: the treated have 1.5 times the spread"

Sampler = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]

_FORMULAS = {"dummies": "y ~ law + C(unit) + C(time)", "absorbed": "y ~ law | unit + time"}


def _estimates(key: jax.Array, X: jax.Array, y: jax.Array) -> Row:
    found: Row = {"least squares": (jnp.linalg.lstsq(X - X.mean(axis=0)[None], y)[0][0], None)}
    for score in _SCORES:
        result = fitted(score, key, X, y)
        found[score] = result.coef[0], intervals(key, result, X, y, 0)["robust"][0]
    return found


@config
class Experiment(Sampled):
    """A known effect on real tables: a constant added to a random half of a sample's responses.

    A small spread can come from estimating nothing. Here the truth is known, so that cannot pay.
    """

    dots = Dots(["over_least_squares"], "{table}", "score")

    def _treated(self, values: np.ndarray, random: np.random.Generator) -> tuple[Any, Any]:
        (X, y), treated = self._sample(values, random), np.arange(self.sample_rows) % 2
        return np.column_stack([treated, X]), y + _EFFECT * treated

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        job = jax.jit(_estimates)
        for path in paths_in(data):
            values = self._load(path)[1]
            found = repeat(job, functools.partial(self._treated, values / values.std(axis=0)))
            # A sample that lacks a rare value has a constant column, and no fit.
            usable = np.isfinite(found["wilcoxon"][0])
            errors = {
                name: np.sqrt(np.mean((effects[usable] - _EFFECT) ** 2))
                for name, (effects, _) in found.items()
            }
            for score in _SCORES:
                yield {
                    **{"table": path.stem, "score": score, "error": errors[score]},
                    "over_least_squares": errors[score] / errors["least squares"],
                    "over_wilcoxon": errors[score] / errors["wilcoxon"],
                    "coverage": covers(found[score][1][usable], _EFFECT).mean(),
                }

    def digest(self, table: Any) -> Any:
        columns = ["over_least_squares", "over_wilcoxon", "coverage"]
        return table.groupby("score", sort=False)[columns].agg(["min", "median", "max"])


@config
class Censored(Sampled):
    """A known effect on real tables whose greatest responses are cut off.

    A constant is added to half of each sample's responses. Then all are capped at one limit.
    """

    cut: list[float]  # The shares of rows to cut off.
    dots = Dots(["coverage"], "{table}, covariates: {covariates}", "cut")

    def cases(self, data: str | None) -> int:
        return 2 * len(self.cut) * (len(paths_in(data)) + 1)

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


@config
class Placebo(OnTables):
    """How often a law that never happened is found significant, on real panels."""

    takes: ClassVar[str | None] = "a folder of panels"
    treated: list[int]  # 0 stands for half.
    effects: list[str] = one_of(_FORMULAS, "dummies")
    units: int = no_less_than(4, default=90)  # The most in a sample.
    draws: int = 0
    dots = Dots(["rejected"], "{panel}, {effects}", "treated")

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

"""How often 95% intervals cover, how wide they are, and how often 5% tests reject a true null."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from grr_jax._calls.fit import fit
from grr_jax._calls.fit_result import estimate_of
from grr_jax._support.arrays import spoiled_by
from grr_jax._tables.analysis.hypotheses import drop_chi_squared
from grr_jax._tables.studies.config import one_of
from grr_jax._tables.studies.intervals import KINDS, covers, fitted, intervals
from grr_jax._tables.studies.simulation import COEFFICIENTS, NOISES, Simulation, paper_sample
from grr_jax._tables.studies.study import Repeat, Row, batched, dot_plot
from grr_jax.scores._classic import NAMED

_NULLS = 2  # The last slopes are zero, and are tested together.
_OFF_CENTRE = 5.0


def _infer(score: str, draws: int, key: jax.Array, X: jax.Array, y: jax.Array) -> Row:
    result, kept = fitted(score, key, X, y), X.shape[1] - _NULLS
    excess = fit(X[:, :kept], y, result.score).loss - result.loss
    tested = result.coef[kept:]
    return intervals(key, result, X, y, draws) | {
        "wald": tested @ jnp.linalg.solve(result.cov[kept:, kept:], tested),
        "drop": drop_chi_squared(estimate_of(result), excess),
    }


def _sample(n: int, beta: np.ndarray, noise: str, random: np.random.Generator) -> tuple[Any, Any]:
    X, y = paper_sample(n, beta, noise, random)
    return X + _OFF_CENTRE, y + _OFF_CENTRE * beta.sum()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Coverage(Simulation):
    scores: list[str] = one_of([*NAMED, "adaptive"])
    draws: int = dataclasses.field(default=500, metadata={"least": 2})

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_rows()
        if any(p < _NULLS for _, p in self.sizes):
            raise ValueError(f"In the config, each p of 'sizes' must be at least {_NULLS}.")

    def cases(self) -> int:
        return len(self.sizes) * len(self.scores) * len(self.noises)

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for (n, p), score in itertools.product(self.sizes, self.scores):
            beta = COEFFICIENTS["alternating"](p) * (np.arange(p) < p - _NULLS)
            infer = batched(functools.partial(_infer, score, self.draws))
            critical = _NULLS * stats.f.ppf(0.95, _NULLS, n - p - 1)
            for noise in self.noises:
                found = repeat(infer, functools.partial(_sample, n, beta, noise), batch=8)
                row: Row = {"n": n, "p": p, "score": score, "noise": noise}
                for kind, name in zip(KINDS, ("asymptotic", *KINDS[1:]), strict=True):
                    row[f"{name}_coverage"] = covers(found[kind], beta).mean()
                    row[f"{name}_width"] = np.median(np.diff(found[kind]))
                law = NOISES[noise].law
                median = law.median() if hasattr(law, "median") else 0 if law else np.nan
                row["intercept_coverage"] = spoiled_by(
                    covers(found["intercept"], median).mean(), median
                )
                row |= {
                    f"{test}_size": np.mean(found[test] > critical) for test in ("wald", "drop")
                }
                yield row | {"unsettled": found["unsettled"].mean()}

    def plot(self, table: Any, figure: Any) -> None:
        table = table.assign(case=table.noise + ", n = " + table.n.astype(str))
        figure.set_size_inches(13, 1.8 + 0.35 * table.case.nunique())
        columns = ("asymptotic_coverage", "bootstrap_coverage", "bootstrap_width", "drop_size")
        axes = figure.subplots(1, 4, sharey=True)
        for ax, column in zip(axes, columns, strict=True):
            dot_plot(ax, table, column, "case", "score")
            ax.set_title(column.replace("_", " "))
            if "width" in column:
                ax.set_xscale("log")
            else:
                ax.axvspan(
                    *((0.03, 0.07) if "size" in column else (0.93, 0.97)), color="0.9", zorder=0
                )
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)

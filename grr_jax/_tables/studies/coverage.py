"""How often intervals cover, on simulated rows: independent, correlated, and in panels."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.signal import lfilter

from grr_jax._calls.fit import fit
from grr_jax._calls.fit_result import estimate_of
from grr_jax._support.arrays import spoiled_by
from grr_jax._tables.analysis.hypotheses import drop_chi_squared
from grr_jax._tables.score_names import score_from_text
from grr_jax._tables.studies.config import config, each_read_by, no_less_than, one_of
from grr_jax._tables.studies.intervals import KINDS, covers, fitted, intervals, quietly
from grr_jax._tables.studies.simulation import COEFFICIENTS, NOISES, Simulation, paper_sample
from grr_jax._tables.studies.study import Dots, Repeat, Row, Study
from grr_jax.scores._classic import NAMED

_NULLS = 2  # The last slopes are zero, and are tested together.
_OFF_CENTRE = 5.0
_SHOWN = ("asymptotic_coverage", "bootstrap_coverage", "bootstrap_width", "drop_size")

_COLUMNS = 3
_RHO = 0.5  # The correlation within a group, and between neighbours in a series.
_BURN_IN = 50

_NAMES = ("a", "b", "c")  # Each has the slope 1, and is one more trial of the intervals.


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


@config
class Coverage(Simulation):
    """How often 95% intervals cover, how wide they are, and how often 5% tests reject wrongly."""

    scores: list[str] = one_of([*NAMED, "adaptive"])
    draws: int = no_less_than(2, default=500)
    dots = Dots(_SHOWN, "{noise}, n = {n}", "score", on_log_scale=["bootstrap_width"])

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(p < _NULLS for _, p in self.sizes):
            raise ValueError(f"In the config, each p of 'sizes' must be at least {_NULLS}.")

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for (n, p), score in itertools.product(self.sizes, self.scores):
            beta = COEFFICIENTS["alternating"](p) * (np.arange(p) < p - _NULLS)
            infer = jax.jit(functools.partial(_infer, score, self.draws))
            critical = _NULLS * stats.f.ppf(0.95, _NULLS, n - p - 1)
            for noise in self.noises:
                found = repeat(infer, functools.partial(_sample, n, beta, noise))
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


def _with_rows_correlated(
    score: Any, draws: int, rows: Any, key: jax.Array, X: jax.Array, y: jax.Array
) -> Row:
    return intervals(key, fitted(score, key, X, y), X, y, draws, **rows)


def _independent(n: int, noise: str, random: np.random.Generator) -> np.ndarray:
    """Normal columns, and last the noise."""
    X = random.normal(size=(n, _COLUMNS))
    return np.column_stack([X, NOISES[noise].add(random, X, np.zeros(n))])


def _grouped(count: int, size: int, noise: str, random: np.random.Generator) -> tuple[Any, Any]:
    shared = np.repeat(_independent(count, noise, random), size, axis=0)
    values = _RHO**0.5 * shared + (1 - _RHO) ** 0.5 * _independent(count * size, noise, random)
    return values[:, :-1], values[:, -1]


def _serial(n: int, noise: str, random: np.random.Generator) -> tuple[Any, Any]:
    values = lfilter([1], [1, -_RHO], _independent(n + _BURN_IN, noise, random), axis=0)[_BURN_IN:]
    return values[:, :-1], values[:, -1]


@config
class Correlated(Study):
    """Coverage of 95% intervals where rows come in groups, or in a series."""

    scores: list[str] = each_read_by(score_from_text)
    groups: list[list[int]]  # Pairs of the number of groups and their size.
    series: list[list[int]]  # Pairs of the number of rows and of lags.
    noises: list[str] = one_of(NOISES, "normal")
    draws: int = no_less_than(2, default=400)
    dots = Dots([f"{kind}_coverage" for kind in KINDS], "{rows}, {noise}", "score")

    def __post_init__(self) -> None:
        if any(len(pair) != 2 or pair[0] < 2 or pair[1] < 1 for pair in self.groups + self.series):
            raise ValueError(
                "In the config, 'groups' and 'series' must be lists of pairs of sizes."
            )

    def cases(self, data: str | None) -> int:
        return len(self.scores) * len(self.noises) * (len(self.groups) + len(self.series))

    def _designs(self) -> Iterator[tuple[str, Any, dict[str, Any]]]:
        for count, size in self.groups:
            labels = np.repeat(np.arange(count), size)
            yield (
                f"{count} groups of {size}",
                functools.partial(_grouped, count, size),
                {"groups": labels},
            )
        for n, lags in self.series:
            yield f"{n} in series, {lags} lags", functools.partial(_serial, n), {"lags": lags}

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for score in self.scores:
            infer = jax.jit(
                functools.partial(_with_rows_correlated, score_from_text(score), self.draws)
            )
            for (name, sample, rows), noise in itertools.product(self._designs(), self.noises):
                found = repeat(functools.partial(infer, rows), functools.partial(sample, noise))
                coverage = {
                    f"{k}_coverage": covers(found[k], 0).mean() for k in KINDS if k in found
                }
                yield {"rows": name, "noise": noise, "score": score, **coverage}


@config
class Panels(Study):
    """From how many rows a unit slopes, errors and predictions hold, with absorbed effects."""

    scores: list[str] = each_read_by(score_from_text)
    units: list[int] = no_less_than(2)
    lengths: list[int] = no_less_than(2)  # Rows a unit.
    noises: list[str] = one_of(NOISES, "normal")
    predictions: bool = False
    dots = Dots(["coverage"], "{units} of {rows}, {noise}", "score")

    def _once(
        self, score: str, units: int, length: int, noise: str, random: np.random.Generator
    ) -> Row:
        unit, effects = np.arange(n := units * length) % units, random.normal(size=units)
        X = random.normal(size=(n, len(_NAMES))) + effects[unit, None]
        y, new = (NOISES[noise].add(random, X, X.sum(axis=1) + 2 * effects[unit]) for _ in range(2))
        data = dict(zip(_NAMES, X.T, strict=True)) | {"unit": unit, "y": y}
        found = quietly("y ~ . | unit", data, score_from_text(score))
        errors, ends = found.params.to_numpy()[1:] - 1, found.conf_int().to_numpy()[1:]
        row = {
            "coverage": np.mean((ends[:, 0] <= 1) & (ends[:, 1] >= 1)),
            "bias": errors.mean(),
            "spread": np.mean(errors**2),
            "std_error": np.mean(found.bse.to_numpy()[1:] ** 2),
            "converged": found.converged,
            "warned": bool(found.warnings),
        }
        if self.predictions:
            band = found._intervals(None, 0.1, "observation")[0]
            row["in_90%_band"] = np.mean((band.lower <= new) & (new <= band.upper))
        return row

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for case in itertools.product(self.scores, self.units, self.lengths, self.noises):
            found = repeat.each(functools.partial(self._once, *case)).mean()
            found[["spread", "std_error"]] **= 0.5
            yield dict(zip(("score", "units", "rows", "noise"), case, strict=True)) | dict(found)

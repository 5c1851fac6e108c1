"""Real tables, each treated as a population to sample from."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from grr_jax._calls.linearisation import taken_with_data
from grr_jax._core.independence import BySlope, by_slope
from grr_jax._core.linearised import Move
from grr_jax._support.text import quoted
from grr_jax._tables.analysis.dependence import CLEARLY_LARGER
from grr_jax._tables.analysis.fitted import FALSE_ALARMS
from grr_jax._tables.score_names import score_from_text
from grr_jax._tables.studies.config import config, each_read_by
from grr_jax._tables.studies.intervals import KINDS, covers, fitted, intervals, quietly
from grr_jax._tables.studies.study import Dots, Repeat, Row
from grr_jax._tables.studies.tables import Sampled, paths_in

_POOR_COVERAGE = 0.85
_SHOWN = ("over_wilcoxon", *(f"{kind}_coverage" for kind in KINDS))

_ALPHA, _NEW_ROWS = 0.1, 2000


def _method(name: str) -> Any:
    return name if name.lower() == "resistant" else score_from_text(name)


def _infer(score: Any, draws: int, key: jax.Array, X: jax.Array, y: jax.Array) -> Row:
    result = fitted(score, key, X, y)
    test = by_slope(taken_with_data(result, X, y, ()).padded, Move(jnp.zeros_like(y)))
    found = {"coef": result.coef, "converged": result.converged, "test": test}
    return found | intervals(key, result, X, y, draws)


@config
class Populations(Sampled):
    """Accuracy and coverage on real tables, each treated as a population to sample from.

    The spread of the estimates over samples is their true error, with no model assumed. Where the
    noise depends on X each score estimates slopes of its own, so coverage is of their median.
    """

    scores: list[str] = each_read_by(_method, "wilcoxon")
    draws: int = 400
    dots = Dots(_SHOWN, "{table}", "score", on_log_scale=["over_wilcoxon"])

    def __post_init__(self) -> None:
        if self.draws == 1:
            raise ValueError("In the config, 'draws' must be 0 or at least 2.")

    @property
    def _names(self) -> list[str]:
        """Wilcoxon's score comes first, since the others are measured against it."""
        return list(dict.fromkeys(["wilcoxon", *map(str.lower, self.scores)]))

    def cases(self, data: str | None) -> int:
        return len(self._names) * len(paths_in(data))

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        tables = {path.stem: self._load(path) for path in paths_in(data)}
        jobs = {
            name: jax.jit(functools.partial(_infer, _method(name), self.draws))
            for name in self._names
        }
        for table, (terms, values) in tables.items():
            sample = functools.partial(self._sample, values)
            found = {name: repeat(job, sample) for name, job in jobs.items()}
            # A sample that lacks a rare value has a constant column, and no fit.
            usable = np.isfinite(found["wilcoxon"]["coef"]).all(axis=1)
            if usable.sum() < 2:
                raise ValueError(
                    f"In samples of {quoted(table)}, a column is constant or collinear."
                )
            found = jax.tree.map(lambda leaf, usable=usable: leaf[usable], found)
            baseline = found["wilcoxon"]["coef"].std(axis=0, ddof=1)
            tests = found["wilcoxon"]["test"]
            dependent = [BySlope(*own).pvalue() < FALSE_ALARMS for own in zip(*tests, strict=True)]
            for name, own in found.items():
                for term, row in zip(terms, _by_slope(own, baseline, dependent), strict=True):
                    yield {"table": table, "score": name, "term": term, **row}

    def digest(self, table: Any) -> Any:
        groups = table.groupby("score", sort=False)
        kinds = [k for k in KINDS if f"{k}_coverage" in table]
        columns = {
            "spread": groups.over_wilcoxon.agg(lambda ratios: np.exp(np.log(ratios).mean())),
            "worst": groups.over_wilcoxon.max(),
        }
        for kind in kinds:
            coverage = groups[f"{kind}_coverage"]
            columns[kind] = coverage.mean()
            columns[f"{kind} under 85%"] = coverage.agg(lambda c: np.mean(c < _POOR_COVERAGE))
        return groups.unconverged.max().to_frame().assign(**columns)


def _by_slope(found: Row, baseline: np.ndarray, dependent: list[bool]) -> Iterator[Row]:
    centre, spread = np.median(found["coef"], axis=0), found["coef"].std(axis=0, ddof=1)
    widths = {kind: np.diff(found[kind])[..., 0] for kind in KINDS if kind in found}
    with np.errstate(all="ignore"):
        larger = np.any(widths["robust"] > CLEARLY_LARGER * widths["classical"], axis=1)
        columns = {"median": centre, "spread": spread, "over_wilcoxon": spread / baseline}
    for kind, width in widths.items():
        columns[f"{kind}_coverage"] = covers(found[kind], centre).mean(axis=0)
        columns[f"{kind}_width"] = np.median(width, axis=0)
    shared = {
        "samples": len(dependent),
        "warned": np.mean(larger & dependent),
        "unconverged": np.mean(~found["converged"]),
    }
    for j in range(len(centre)):
        yield {name: values[j] for name, values in columns.items()} | shared


def _judged(name: str, ends: Any, fitted: Any, y: Any) -> Row:
    """Coverage overall and by fifths of the fitted value, and Gneiting and Raftery's score."""
    lower, upper = ends
    inside, missed = (lower <= y) & (y <= upper), np.maximum(np.maximum(lower - y, y - upper), 0)
    fifths = [part.mean() for part in np.array_split(inside[np.argsort(fitted)], 5)]
    score = np.mean(upper - lower + 2 / _ALPHA * missed)
    return {name: inside.mean(), f"{name}_worst_fifth": min(fifths), f"{name}_score": score}


@config
class Defaults(Sampled):
    """The intervals, bands and warnings of `regress` with no option, on samples of real tables."""

    scores: list[str] = each_read_by(score_from_text, "wilcoxon")
    predictions: bool = False
    dots = Dots(["coverage"], "{table}", "score")

    def _once(self, table: Any, score: str, random: np.random.Generator) -> Row:
        rows = random.permutation(len(table))
        sample = table.iloc[rows[: self.sample_rows]]
        new = table.iloc[rows[self.sample_rows :][:_NEW_ROWS]]
        if (sample.nunique() < 2).any():  # It lacks a rare value.
            return {}
        found = quietly("v0 ~ .", sample, score_from_text(score))
        row = {"slopes": found.params.to_numpy()[1:], "ends": found.conf_int().to_numpy()[1:]}
        row |= {"robust": found.cov_type == "robust", "warned": bool(found.warnings)}
        if self.predictions:
            fitted, *ends = found._intervals(new, _ALPHA, "observation")[0].to_numpy().T
            y = new.v0.to_numpy()
            even = found._band.even_margins(found._model.design_for(new), _ALPHA)
            row |= _judged("band", ends, fitted, y) | _judged("even", fitted + even.T, fitted, y)
        return row

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for path in paths_in(data):
            table = pd.DataFrame(self._load(path)[1]).add_prefix("v")
            for score in self.scores:
                found = repeat.each(functools.partial(self._once, table, score)).dropna()
                centre = np.median(np.stack(found.pop("slopes")), axis=0)
                ends = np.stack(found.pop("ends"))
                given = ~np.isnan(ends[..., 0])  # A slope that rests on one row has no robust one.
                row = {
                    "table": path.stem,
                    "score": score,
                    "coverage": covers(ends, centre)[given].mean() if given.any() else np.nan,
                    "no_interval": 1 - given.mean(),
                    **found.astype(float).mean(),
                }
                if self.predictions:
                    row["band_score"] /= row.pop("even_score")
                yield row

    def digest(self, table: Any) -> Any:
        return table.groupby("score", sort=False).mean(numeric_only=True)

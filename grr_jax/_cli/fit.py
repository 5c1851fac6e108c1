"""`grr-jax fit`."""

import argparse
import dataclasses
import json
import math
import textwrap
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from grr_jax import plots, ranking
from grr_jax._analysis.analysis import analyse
from grr_jax._analysis.results import Results
from grr_jax._analysis.sampling import choose_cov_type
from grr_jax._analysis.score_names import score_from_text, score_name
from grr_jax._formulas import formula as formulas
from grr_jax._formulas.building import build
from grr_jax._formulas.context import check_known
from grr_jax._formulas.model import Model
from grr_jax._formulas.sampling import Sampling
from grr_jax._reading import Table, choose_predictors, read_table
from grr_jax._support.checks import in_range
from grr_jax._support.extras import require
from grr_jax._support.limits import check_draws
from grr_jax._support.text import printable, quoted

_READING = "encoding delimiter decimal thousands header_row sheet na categorical"


def _frame(table: Table, names: Iterable[str]) -> Any:
    """What the reader has kept as text is categories, even where it looks like numbers."""
    frame = table.frame(names)
    for name in [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]:
        frame[name] = frame[name].astype("category")
    return frame


def _sampling(table: Table, weights: str | None, groups: str | None) -> tuple[Sampling, list[str]]:
    """The rows' weights and groups, and the columns that those came from."""
    names = [name if name is None else table.resolve(name) for name in (weights, groups)]
    frame = table.frame(used := list(dict.fromkeys(filter(None, names))))
    return Sampling(*(None if name is None else frame[name] for name in names)), used


def _from_formula(table: Table, formula: str, sampling: Sampling, used: list[str]) -> Model:
    formulas.check_removed(formula, table.names)
    others = [name for name in table.names if name not in used]
    sides = [side for side in formulas.parse(formula, others) if side is not None]
    names = formulas.columns_read(sides, table.names)
    check_known([name for name in names if name.partition(".")[0] in table.names], table.names, {})
    frame = _frame(table, names)
    frame = frame[[table.resolve(name) for name in names]].set_axis(names, axis=1)
    computed = [f.expr for f in formulas.factors(*sides) if not formulas.is_lookup(f)]
    for name in set(names).intersection(n for f in computed for n in formulas.names_in(f)):
        whole = frame[name].dtype.kind == "f" and (frame[name].dropna() % 1 == 0).all()
        if whole and frame[name].abs().max() < 2**53:
            frame[name] = frame[name].astype("Int64")  # Python sees 3, as the file has it.
    return build(formula, frame, {}, {}, sampling, others)


def _from_response(table: Table, response: str, predictors: list[str], sampling: Sampling) -> Model:
    """The headers never enter the formula, which is code: it is written in stand-ins."""
    labels = {f"v{j}": name for j, name in enumerate([response, *predictors])}
    frame = _frame(table, labels.values()).set_axis(list(labels), axis=1)
    return build("v0 ~ .", frame, {}, labels, sampling)


def _as_json(results: Results, level: float, left_out: dict[str, str], notes: list[str]) -> str:
    def number(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    ends, draws = results.conf_int(1 - level), results.bootstrap
    keys = ("estimate", "std_error", "lower", "upper", "p_value")
    columns = (results.params, results.bse, ends[0], ends[1], results.pvalues)
    report = {
        "response": results._model.response,
        "score": score_name(results.fit),
        "level": level,
        "cov_type": results.cov_type,
        "n_groups": results._errors.n_groups,
        "coefficients": [
            {"term": term, **dict(zip(keys, map(number, values), strict=True))}
            for term, *values in zip(results.params.index, *columns, strict=True)
        ],
        "nobs": results.nobs,
        "n_dropped": results.n_dropped,
        "set_aside": results._whole.index[~results._kept].tolist(),
        "converged": results.converged,
        "tau": number(results.tau),
        "rsquared": number(results.rsquared),
        "n_draws": 0 if draws is None else len(draws.draws),
        "n_unsettled": 0 if draws is None else int(draws.n_unsettled),
        "left_out": left_out,
        "warnings": results.warnings,
        "notes": [*results.fit._remarks, *notes],
        "ranking": ranking.backend(),
    }
    return json.dumps(report, indent=2)


def _check_plot_path(plot: str, source: str) -> None:
    """Before the fit, so that a long run is not lost to a mistyped path."""
    path = Path(plot)
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"--plot must end in .png, .pdf, .svg or .jpg, but is {quoted(plot)}.")
    if not path.parent.is_dir() or path.is_dir() or path.resolve() == Path(source).resolve():
        raise ValueError(f"--plot cannot write {quoted(plot, 200)}: check its folder and name.")
    require("matplotlib").use("Agg")


def fit_file(arguments: argparse.Namespace) -> None:
    score, level = score_from_text(arguments.score), in_range("--level", arguments.level, 0, 1)
    if arguments.bootstrap < 0:
        raise ValueError(f"--bootstrap must not be negative, but is {arguments.bootstrap}.")
    check_draws(arguments.bootstrap, 1)
    rows = (arguments.weights, arguments.groups, arguments.lags)
    cov_type = choose_cov_type(arguments.cov_type, *rows, arguments.bootstrap)
    if arguments.plot:
        _check_plot_path(arguments.plot, arguments.file)

    table = read_table(arguments.file, **{k: getattr(arguments, k) for k in _READING.split()})
    left_out: dict[str, str] = {}
    sampling, used = _sampling(table, arguments.weights, arguments.groups)
    if arguments.formula is not None:
        formula, model = arguments.formula, _from_formula(table, arguments.formula, sampling, used)
    else:
        response = table.resolve(arguments.response)
        predictors, left_out = choose_predictors(table, response, tuple(used))
        if not predictors:
            reasons = "".join(f" {quoted(name)}: {why}." for name, why in left_out.items())
            raise ValueError(f"No column is left to predict {quoted(response)} from.{reasons}")
        formula = f"{response} on {len(predictors)} other column(s)"
        model = _from_response(table, response, predictors, sampling)
    notes = table.notes
    del table
    model = dataclasses.replace(model, frame=None)  # A large file needs the memory back.
    errors = arguments.bootstrap, arguments.seed, cov_type, arguments.lags
    results = analyse(formula, model, score, *errors, resistant=arguments.resistant)

    if arguments.json:
        print(_as_json(results, level, left_out, notes))
    else:
        print(results.summary(1 - level))
        lines = [f"Left out {quoted(name)}: {why}." for name, why in left_out.items()]
        for line in lines + [f"Note: {note}" for note in notes]:
            print(textwrap.fill(printable(line), 96, subsequent_indent="  "))
    if arguments.plot:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            plots.overview(results, level=level).savefig(arguments.plot, dpi=110)

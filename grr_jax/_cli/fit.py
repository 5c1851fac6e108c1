"""`grr-jax fit`."""

import argparse
import dataclasses
import json
import math
import textwrap
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from grr_jax import plots, ranking
from grr_jax._analysis.analysis import analyse
from grr_jax._analysis.results import Results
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


def _frame(table: Table, names: Iterable[str], labels: Collection[str] = ()) -> Any:
    """What the reader has kept as text is categories, even where it looks like numbers.

    Whole numbers among the `labels` are integers, as the file has them.
    """
    frame = table.frame(names)
    for name, dtype in frame.dtypes.items():
        if dtype.kind == "O":
            frame[name] = frame[name].astype("category")
        elif name in labels:
            frame[name] = table.variable(name).exact.array
    return frame


def _sampling(table: Table, arguments: argparse.Namespace) -> tuple[Sampling, list[str]]:
    """The rows' weights, groups and times, and the columns that those came from."""
    given = [arguments.weights], arguments.groups, [arguments.time]
    names = [[*dict.fromkeys(table.resolve(n) for n in own if n is not None)] for own in given]
    used = list(dict.fromkeys(name for own in names for name in own))
    frame = _frame(table, used, [*names[1], *names[2]])
    return Sampling(*(frame[own] if own else None for own in names)), used


def _from_formula(table: Table, formula: str, sampling: Sampling, used: list[str]) -> Model:
    formulas.check_removed(formula, table.names)
    others = [name for name in table.names if name not in used]
    names = formulas.columns_read(sides := formulas.parse(formula, others), table.names)
    check_known([name for name in names if name.partition(".")[0] in table.names], table.names, {})
    computed = [f.expr for f in formulas.factors(*sides) if not formulas.is_lookup(f)]
    whole = {*formulas.columns_read(sides[2:], table.names)}.union(
        *map(formulas.names_in, computed)
    )
    frame = _frame(table, names, [table.resolve(name) for name in names if name in whole])
    frame = frame[[table.resolve(name) for name in names]].set_axis(names, axis=1)
    return build(formula, frame, {}, {}, sampling, others)


def _with_absorbed(formula: str, absorbed: list[str], columns: list[str]) -> str:
    if not absorbed:
        return formula
    if any("`" in name for name in absorbed):
        raise ValueError("With --formula, an absorbed column's name cannot hold a backtick.")
    joint = "+" if formulas.parse(formula, columns)[2] else "|"
    return f"{formula} {joint} " + " + ".join(n if n.isidentifier() else f"`{n}`" for n in absorbed)


def _from_response(
    table: Table, names: list[str], absorbed: list[str], sampling: Sampling
) -> Model:
    """The headers never enter the formula, which is code: it is written in stand-ins."""
    labels = {f"v{j}": name for j, name in enumerate([*names, *absorbed])}
    frame = _frame(table, labels.values(), absorbed).set_axis(list(labels), axis=1)
    formula = _with_absorbed("v0 ~ .", list(labels)[len(names) :], list(labels))
    return build(formula, frame, {}, labels, sampling)


def _as_json(results: Results, level: float, left_out: dict[str, str], notes: list[str]) -> str:
    def number(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    ends, draws = results.conf_int(1 - level), results.bootstrap
    keys = ("estimate", "std_error", "lower", "upper", "p_value", "df")
    columns = (results.params, results.bse, ends[0], ends[1], results.pvalues, results.df_inference)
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
        "n_singletons": results.n_singletons,
        "absorbed": {name: len(effects) for name, effects in results.fixed_effects.items()},
        "set_aside": aside.whole.index[~aside.kept].tolist() if (aside := results._aside) else [],
        "converged": results.converged,
        "tau": number(results.tau),
        "rsquared": number(results.rsquared),
        "n_draws": 0 if draws is None else len(draws.draws),
        "n_unsettled": 0 if draws is None else int(draws.n_unsettled),
        "left_out": left_out,
        "warnings": results.warnings,
        "notes": [*results._remarks, *notes],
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
    if arguments.plot:
        _check_plot_path(arguments.plot, arguments.file)

    table = read_table(arguments.file, **{k: getattr(arguments, k) for k in _READING.split()})
    left_out: dict[str, str] = {}
    sampling, used = _sampling(table, arguments)
    absorbed = [*dict.fromkeys(map(table.resolve, arguments.absorb))]
    if arguments.formula is not None:
        formula = _with_absorbed(arguments.formula, absorbed, table.names)
        model = _from_formula(table, formula, sampling, used)
    else:
        response = table.resolve(arguments.response)
        if response in absorbed:
            raise ValueError(f"The response {quoted(response)} cannot be absorbed.")
        predictors, left_out = choose_predictors(table, response, (*used, *absorbed))
        if not predictors:
            reasons = "".join(f" {quoted(name)}: {why}." for name, why in left_out.items())
            raise ValueError(f"No column is left to predict {quoted(response)} from.{reasons}")
        formula = f"{response} on {len(predictors)} other column(s)"
        model = _from_response(table, [response, *predictors], absorbed, sampling)
    notes = table.notes
    del table
    model = dataclasses.replace(model, frame=None)  # A large file needs the memory back.
    errors = arguments.bootstrap, arguments.seed, arguments.cov_type, arguments.lags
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

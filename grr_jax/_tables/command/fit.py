"""`grr-jax fit`, and its report as text or JSON."""

import argparse
import json
import math
import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from grr_jax import ranking
from grr_jax._support.checks import in_range
from grr_jax._support.text import printable, quoted
from grr_jax._tables.analysis.hypotheses import FTest
from grr_jax._tables.analysis.quantiles import equal_slopes_test, slopes_table
from grr_jax._tables.analysis.regress import analyse
from grr_jax._tables.analysis.results import Results
from grr_jax._tables.analysis.summary import by_quantile, wrapped
from grr_jax._tables.command.models import from_formula, from_response, sampling_of, with_absorbed
from grr_jax._tables.extras import require
from grr_jax._tables.files import save_figure
from grr_jax._tables.limits import check_draws
from grr_jax._tables.plots import page
from grr_jax._tables.reading.options import Options
from grr_jax._tables.reading.predictors import choose_predictors
from grr_jax._tables.reading.read import read_table
from grr_jax._tables.score_names import score_from_text, score_name


def as_json(
    results: Results,
    level: float,
    left_out: dict[str, str],
    notes: list[str],
    table: Any,
    test: FTest | None,
) -> str:
    def number(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    def numbers(row: Any) -> dict[str, float | None]:
        keys = ["estimate", "std_error", "lower", "upper", "pvalue"]
        keys += ["df"] if "df" in row and results._errors.df is not None else []
        return {key.replace("pvalue", "p_value"): number(row[key]) for key in keys}

    estimates, draws = results.to_frame(1 - level), results.bootstrap
    report = {
        "response": results._model.response,
        "score": score_name(results._fitted.fit),
        "level": level,
        "cov_type": results.cov_type,
        "n_groups": results._errors.n_groups,
        "coefficients": [{"term": term, **numbers(row)} for term, row in estimates.iterrows()],
        "nobs": results.nobs,
        "n_dropped": results.n_dropped,
        "n_singletons": results.n_singletons,
        "absorbed": {name: len(effects) for name, effects in results.fixed_effects.items()},
        "set_aside": aside.whole.index[~aside.kept].tolist() if (aside := results._aside) else [],
        "converged": results.converged,
        "tau": number(results.tau),
        "rsquared": None if results._model.is_censored else number(results.rsquared),
        "n_draws": 0 if draws is None else len(draws.draws),
        "n_unsettled": 0 if draws is None else int(draws.n_unsettled),
        "left_out": left_out,
        "warnings": results.warnings,
        "notes": [*results._remarks, *notes],
        "ranking": ranking.backend(),
    }
    if censoring := results._model.censoring:
        report["n_censored"] = {side: int(own.sum()) for side, own in censoring._asdict().items()}
    if table is not None:
        report["quantiles"] = [
            {"tau": tau, "term": term, **numbers(row)} for (tau, term), row in table.iterrows()
        ]
        names = "statistic", "p_value", "df_num", "df_denom"
        report["equal_slopes"] = test and dict(zip(names, map(number, test), strict=True))
    return json.dumps(report, indent=2)


def _taus(text: str | None) -> Any:
    try:
        taus = None if text is None else sorted({float(part) for part in text.split(",")})
    except ValueError:
        raise ValueError(
            f"--quantiles must be a list such as 0.1,0.5,0.9, but is {quoted(text)}."
        ) from None
    return taus and in_range("--quantiles", taus, 0, 1)


def _by_quantile(results: Results, taus: Any, level: float) -> tuple[Any, FTest | None]:
    """The table, and the test of equal slopes. What they warn of joins the result's warnings."""
    (table, notes), test = slopes_table(results._inference, taus, 1 - level), None
    if len(taus) > 1 and results.df_model:
        try:
            test = equal_slopes_test(results._inference, taus)[0]
        except ValueError as error:
            notes.append(f"Equal slopes were not tested. {error}")
    results.warnings += [note for note in notes if note not in results.warnings]
    return table, test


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
    taus = _taus(arguments.quantiles)
    if arguments.plot:
        _check_plot_path(arguments.plot, arguments.file)

    options = {option.name: getattr(arguments, option.name) for option in fields(Options)}
    table = read_table(arguments.file, **options)
    left_out: dict[str, str] = {}
    sampling, used = sampling_of(table, arguments)
    absorbed = [*dict.fromkeys(map(table.resolve, arguments.absorb))]
    if arguments.formula is not None:
        formula = with_absorbed(arguments.formula, absorbed, table.names)
        model = from_formula(table, formula, sampling, used)
    else:
        response = table.resolve(arguments.response)
        if response in absorbed:
            raise ValueError(f"The response {quoted(response)} cannot be absorbed.")
        predictors, left_out = choose_predictors(table, response, (*used, *absorbed))
        if not predictors:
            reasons = "".join(f" {quoted(name)}: {why}." for name, why in left_out.items())
            raise ValueError(f"No column is left to predict {quoted(response)} from.{reasons}")
        formula = f"{response} on {len(predictors)} other column(s)"
        model = from_response(table, [response, *predictors], absorbed, sampling)
    notes = table.notes
    del table
    # A large file needs the memory back. Only its categories are read again.
    labels = {
        name for term in model.categorical_terms for f in term for name in model.columns_of(f)
    }
    model = replace(model, frame=model.frame[list(labels)].copy())
    errors = arguments.bootstrap, arguments.seed, arguments.cov_type, arguments.lags
    results = analyse(formula, model, score, *errors, resistant=arguments.resistant)

    slopes, test = (None, None) if taus is None else _by_quantile(results, taus, level)

    if arguments.json:
        print(as_json(results, level, left_out, notes, slopes, test))
    else:
        print(results.summary(1 - level))
        lines = [f"Left out {quoted(name)}: {why}." for name, why in left_out.items()]
        for line in lines + [f"Note: {note}" for note in notes]:
            print(wrapped(printable(line)))
        if slopes is not None:
            print(by_quantile(slopes, test, level))
    if arguments.plot:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            save_figure(page(results, level, slopes), arguments.plot)

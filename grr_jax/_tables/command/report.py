"""A result as JSON."""

import json
import math
from typing import Any

from grr_jax import ranking
from grr_jax._tables.analysis.hypotheses import FTest
from grr_jax._tables.analysis.results import Results
from grr_jax._tables.score_names import score_name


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

    ends, draws = results.conf_int(1 - level), results.bootstrap
    keys = (
        "estimate",
        "std_error",
        "lower",
        "upper",
        "p_value",
        *["df"] * (results._errors.df is not None),
    )
    columns = (results.params, results.bse, ends[0], ends[1], results.pvalues, results.df_inference)
    report = {
        "response": results._model.response,
        "score": score_name(results._fitted.fit),
        "level": level,
        "cov_type": results.cov_type,
        "n_groups": results._errors.n_groups,
        "coefficients": [
            {"term": term, **dict(zip(keys, map(number, values), strict=False))}
            for term, *values in zip(results.params.index, *columns, strict=True)
        ],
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
            {"tau": tau, "term": term, **dict(zip(keys, map(number, values), strict=False))}
            for (tau, term), *values in table.itertuples()
        ]
        names = "statistic", "p_value", "df_num", "df_denom"
        report["equal_slopes"] = test and dict(zip(names, map(number, test), strict=True))
    return json.dumps(report, indent=2)

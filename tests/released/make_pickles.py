"""Stores one of everything that users pickle, with the answers that each gave at the time.

Run it with a released commit installed, to add that release's format to the fixtures:

    python tests/released/make_pickles.py tests/released/pickles/v1  # at 106e27a

docs/contributing.md lists each format's commit.
"""

import json
import operator
import pickle
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import grr_jax as grr
from grr_jax import scores
from grr_jax.sklearn import GRRegressor

ROWS = 150


def data():
    """Made without a random generator, whose stream may change between NumPy versions."""
    u = np.arange(1, ROWS + 1)[:, None] * np.sqrt([2, 3, 5, 7]) % 1
    X = 4 * u[:, :3] - 1
    return X, 1 + X @ [2.0, -1.0, 0.0] + np.tan(np.pi * (u[:, 3] - 0.5)) / 5


def frame():
    X, y = data()
    return pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "g": np.tile(list("pqr"), ROWS // 3)})


def all_scores():
    modes = stats.Mixture([stats.Normal(mu=m, sigma=0.1) for m in (-1.5, 1.5)])
    return {
        "wilcoxon": scores.wilcoxon(),
        "sign": scores.sign(),
        "quantile": scores.quantile(0.3),
        "sinusoidal": scores.sinusoidal(),
        "normal": scores.normal(),
        "function": scores.from_function(operator.pos),
        "function_of_arrays": scores.from_function(jax.tree_util.Partial(operator.pow, 3.0)),
        "tabulated_function": scores.from_function(np.sqrt),
        "values": scores.from_values([0, 1, 1, 4]),
        "cqr": scores.from_cqr([0.2, 0.6], [1.0, 2.0]),
        "optimal_with_a_jump": scores.optimal(stats.uniform()),
        "optimal_with_a_gap": scores.optimal(modes),
        "estimate": scores.estimate(data()[1]),
        "winsorize": scores.winsorize("normal", 0.1),
        "trim": scores.trim("wilcoxon", 0.1),
        "monotone": scores.monotone("sinusoidal"),
        "two_stage": scores.two_stage("sign", 3, 2),
    }


def objects():
    (X, y), key = data(), jax.random.key(0)
    fit, formula = grr.fit(X, y), "y ~ center(a) + b + g"
    results = grr.regress(formula, frame())
    return {
        "fit": fit,
        "fit_float32": grr.fit(jnp.asarray(X), jnp.asarray(y), "sign"),
        "fit_masked": grr.fit(X, y, scores.quantile(0.7), where=np.arange(ROWS) % 10 > 0),
        "fit_adaptive": grr.fit_adaptive(key, X, y),
        "fit_sparse": grr.fit_sparse(key, X, y),
        "bootstrap": grr.bootstrap(key, fit, X, y, n_draws=50),
        "solution": grr.minimize(lambda p: y - X @ p["b"], {"b": jnp.zeros(3)}),
        "results": results,
        "results_drawn": grr.regress(formula, frame(), "adaptive", n_draws=50),
        "summary": results.summary(),
        "test": results.wald_test(),
        "solvers": [grr.solvers.default(1e-6), grr.solvers.paper(5, 5)],
        "functions": [grr.fit, grr.fit_adaptive, grr.fit_sparse, grr.minimize, grr.bootstrap],
        "regressor": GRRegressor("adaptive").fit(X, y),
        "regressor_unfitted": GRRegressor(scores.quantile(0.3), penalty="auto"),
        "scores": all_scores(),
        **(since_format_2() if hasattr(grr, "fit_resistant") else {}),
        **(since_format_3() if hasattr(grr, "fit_quantiles") else {}),
        **(since_format_4() if hasattr(getattr(grr, "Quantiles", None), "effects") else {}),
    }


def since_format_2():
    (X, y), key, rows = data(), jax.random.key(0), np.arange(ROWS)
    formula, groups, weights = "y ~ center(a) + b + g", rows // 5, 1.0 + rows % 4
    spoiled = frame().assign(a=X[:, 0] + 50 * (rows > 140))
    gappy = frame().assign(k=rows % 4, b=np.where(rows % 11 == 0, np.nan, X[:, 1]))
    return {
        "fit_weighted": grr.fit(X, y, weights=weights),
        "fit_resistant": grr.fit_resistant(key, X + 50 * (rows > 140)[:, None], y, "adaptive"),
        "bootstrap_clustered": grr.bootstrap(key, grr.fit(X, y), X, y, groups=groups, n_draws=50),
        "results_clustered": grr.regress(formula, frame(), groups=groups),
        "results_clustered_drawn": grr.regress(formula, frame(), groups=groups, n_draws=50),
        "results_serial": grr.regress(formula, frame(), lags=3),
        "results_weighted": grr.regress(formula, frame(), weights=weights, symmetric=True),
        "results_resistant": grr.regress(formula, spoiled, resistant=True),
        "results_learned": grr.regress(formula, frame(), "adaptive", cov_type="robust"),
        "results_computed": grr.regress(
            "y ~ I(a - a.mean()) + I(b > b.median()) + bs(b.fillna(0), df=3) + I(k & 1) + g", gappy
        ),
        "regressor_resistant": GRRegressor(resistant=True).fit(X, y, weights),
    }


def since_format_3():
    (X, y), rows = data(), np.arange(ROWS)
    panel = frame().assign(unit=rows // 5, year=rows % 5, k=rows % 4)
    return {
        "fit_absorbed": grr.fit(X, y, absorb=rows // 5),
        "quantiles": grr.fit_quantiles(X, y, [0.25, 0.5]),
        "results_absorbed": grr.regress("y ~ a + b + g | k", panel, groups="unit"),
        "results_two_way": grr.regress("y ~ a + b + g", panel, groups=["unit", "year"]),
        "results_timed": grr.regress("y ~ a + b + g", panel, lags=1, time="unit"),
    }


def since_format_4():
    (X, y), rows = data(), np.arange(ROWS)
    capped = frame().assign(y=frame().y.clip(upper=frame().y.quantile(0.8)))
    return {
        "quantiles_absorbed": grr.fit_quantiles(X, y, [0.25, 0.5], absorb=rows % 4),
        "fit_censored": grr.fit_censored(X, y, above=rows % 5 == 0, below=rows % 5 == 1),
        "results_censored": grr.regress("y ~ a + b + g", capped, censored_above=capped.y.max()),
        "results_margins": grr.regress("y ~ a * C(k) + b + g | k", frame().assign(k=rows % 4)),
        "results_stuck": grr.regress("y ~ a + b + g", frame().assign(y=rows % 7 == 0)),
    }


def answers(value):
    """Numbers that a stored object must go on giving."""
    X, _ = data()
    absorbs = getattr(value, "effects", None) is not None
    if isinstance(value, getattr(grr, "Quantiles", ())):
        parts = [value.coef, value.effects[:, :5]] if absorbs else [value.predict(X[:5])]
    elif absorbs:
        parts = [value.effects[:5], value.conf_int()]
    elif isinstance(value, grr.Fit):
        errors = [] if value.penalty is not None else [value.conf_int(), value.intercept_std_error]
        parts = [value.predict(X[:5]), value.loss, *errors]
    elif isinstance(value, grr.Bootstrap):
        parts = [value.conf_int(), value.intercept_conf_int(), value.std_error]
    elif isinstance(value, grr.Solution):
        parts = [value.params["b"], value.intercept, value.loss]
    elif isinstance(value, grr.Results):
        parts = [
            value.predict(frame().iloc[5:9].assign(k=[1, 2, 3, 0])),
            value.conf_int(),
            value.pvalues,
        ]
        if value.resid.isna().any() or "score test" in value.summary():  # Censored, or stuck.
            parts += [value.score_test(["g"])]
        else:
            parts += [value.rsquared, value.wald_test(["g"]), value.resid_studentized.iloc[:5]]
    elif isinstance(value, dict):
        parts = [part for score in value.values() for part in (score.values(9), score(0.35))]
    else:
        parts = [value.predict(X[:5])] if hasattr(value, "coef_") else []
    return [float(number) for part in parts for number in np.ravel(np.asarray(part))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    stored = objects()
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    found = {name: answers(value) for name, value in stored.items()}
    lines = (f" {json.dumps(name)}: {json.dumps(numbers)}" for name, numbers in found.items())
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

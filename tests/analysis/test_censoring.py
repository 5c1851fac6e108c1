"""`censored_above` and `censored_below`, in `regress` and in the command."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import grr_jax as grr
from grr_jax._tables.command.main import main

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def data(rng):
    x, noise = rng.normal(size=(2, 300))
    frame = pd.DataFrame({"x": x, "arm": np.tile(list("abc"), 100), "y": np.clip(x + noise, -2, 1)})
    return frame.assign(capped=frame.y == 1).set_axis(range(1000, 1300))


@pytest.mark.slow
def test_limits_columns_and_arrays_give_the_fit_of_fit_censored(data):
    fit = grr.fit_censored(data.x, data.y, above=data.capped, below=data.y == -2)
    for above in (1, "capped", data.capped.to_numpy() * 1.0, data.capped[::-1]):
        results = grr.regress("y ~ x", data, censored_above=above, censored_below=-2)
        np.testing.assert_allclose(results.params, np.append(fit.intercept, fit.coef))
        np.testing.assert_allclose(results.bse["x"], fit.std_error[0])
    assert f"{data.capped.sum()} above" in results.summary() and results.cov_type == "robust"
    assert pickle.loads(pickle.dumps(results)).summary() == results.summary()


@pytest.mark.slow
def test_a_missing_flag_drops_its_row_and_flags_are_no_predictor(data):
    data["capped"] = data.capped.astype("boolean").mask(data.index == 1003)
    results = grr.regress("y ~ .", data, censored_above="capped", censored_below=-2)
    assert results.n_dropped == 1 and results.df_model == 3


def test_a_limit_that_no_row_reaches_gives_the_plain_fit(data):
    results = grr.regress("x ~ arm", data, censored_above=50)
    pd.testing.assert_series_equal(results.bse, grr.regress("x ~ arm", data).bse)
    assert "Censored:   no row" in results.summary()


@pytest.mark.slow
def test_results_allow_for_censoring_or_refuse(data):
    results = grr.regress("y ~ x + arm", data, censored_above=1, censored_below=-2)
    assert results.resid.isna().equals(data.capped | (data.y == -2))
    assert results.score_test("arm").pvalue == pytest.approx(results.anova().pvalue["arm"], abs=0.1)
    assert results.predict_interval(kind="line").notna().all(axis=None)
    for refused in (
        lambda: results.rsquared,
        lambda: results.resid_studentized,
        lambda: results.quantiles([0.5]),
        lambda: results.equal_slopes_test([0.2, 0.8]),
        lambda: grr.plots.residuals(results),
        lambda: grr.plots.outliers(results),
        lambda: grr.plots.prediction(results, "x"),
        results.predict_interval,
        results.drop_test,
    ):
        with pytest.raises(ValueError, match="censor"):
            refused()


@pytest.mark.slow
def test_a_hidden_median_spares_the_tests_of_slopes(data, rng):
    data["y"] = np.minimum(rng.normal(size=300), -0.7)
    results = grr.regress("y ~ x + arm", data, censored_above=-0.7)
    assert np.isnan(results.params["Intercept"]) and "Note: So much is" in results.summary()
    assert results.score_test("y ~ arm").pvalue == pytest.approx(results.pvalues["x"])
    assert results.pairwise("arm").notna().all(axis=None) and results.anova().F.notna().all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"censored_above": 0.5}, "above the limit censored_above=0.5"),
        ("y ~ x", {"censored_above": "x"}, "must be 1 or True .* in row 1000"),
        ("y ~ x", {"censored_above": "arm"}, "but is 'a' in row 1000"),
        ("y ~ x", {"censored_above": True}, "a finite limit or a column"),
        ("y ~ x", {"censored_above": np.ones(300)}, "Every row is censored"),
        ("y ~ x", {"censored_above": 1, "censored_below": "capped"}, "both above and below"),
        ("y ~ x + capped", {"censored_above": 1}, "'capped'.* not censored"),
        ("y ~ x", {"censored_above": 1, "score": "adaptive"}, "cannot use 'adaptive'"),
        ("y ~ x", {"censored_above": 1, "score": "sign"}, "cannot use 'sign'"),
        ("y ~ x", {"censored_above": 1, "resistant": True}, "resistant=True"),
        ("y ~ x", {"censored_above": 1, "cov_type": "classical"}, "allow for censoring"),
        ("Surv(y, capped) ~ x", {}, "censored_above"),
    ],
)
def test_errors_name_their_cause(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        grr.regress(formula, data, **options)


@pytest.mark.slow
@pytest.mark.parametrize("above", ["1", "capped"])
def test_the_command(data, tmp_path, capsys, above):
    data.to_csv(file := tmp_path / "data.csv", index=False)
    flags = ["--censored-above", above, "--censored-below", "-2", "--plot", tmp_path / "a.png"]
    assert main([*map(str, ["fit", file, "--formula", "y ~ x", "--json", *flags])]) == 0
    report = json.loads(capsys.readouterr().out)
    expected = grr.regress("y ~ x", data, censored_above=1, censored_below=-2).params["x"]
    assert report["coefficients"][1]["estimate"] == pytest.approx(expected, abs=1e-6)
    assert report["n_censored"]["above"] == data.capped.sum() and report["rsquared"] is None

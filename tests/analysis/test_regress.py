import json
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import KEY, least_wilcoxon_loss
from scipy import stats

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def data(rng):
    frame = pd.DataFrame({"x": rng.uniform(1, 5, 60), "g": np.tile(list("abc"), 20)})
    frame["h"] = np.repeat([1, 2], [24, 36])
    frame["y"] = 2 * np.log(frame.x) + 3 * (frame.g == "b") + rng.logistic(size=60) / 3
    return frame.set_axis([f"r{i}" for i in range(60)])


@pytest.mark.parametrize(
    "name", ["telephone", "baseball", "bbsalaries", "ffa", "serumLH", "stackloss", "engel"]
)
def test_tests_agree_with_rfit(shared, name):
    rfit = json.loads((shared / "reference/expected.json").read_text())[name]["rfit_wilcoxon"]
    with warnings.catch_warnings(action="ignore"):  # Of leverage, and of noise that depends on X.
        data = pd.read_csv(shared / f"reference/{name}.csv")
        results = grr.regress("y ~ .", data, cov_type="classical")
    np.testing.assert_allclose(
        results.bse, [rfit["intercept_std_error"], *rfit["std_error"]], rtol=0.05
    )
    assert results.drop_test().statistic == pytest.approx(rfit["drop_F"], rel=0.08)
    assert results.rsquared == pytest.approx(rfit["r_squared"], abs=0.02)


def test_design_names_and_attributes_match_statsmodels(data):
    ols = smf.ols("y ~ g + np.log(x)", data).fit()
    with jax.enable_x64(False):
        results = grr.regress("y ~ g + np.log(x)", data)
        ends = results.conf_int(0.1)
        assert not jax.enable_x64.value
    fit = grr.fit(ols.model.exog[:, 1:], data.y)
    assert (
        list(results.params.index) == list(ols.params.index) and results.params.dtype == "float64"
    )
    np.testing.assert_allclose(results.params, [fit.intercept, *fit.coef], atol=1e-6)
    np.testing.assert_allclose(ends.iloc[1:], fit.conf_int(0.9), atol=1e-4)
    np.testing.assert_allclose(results.pvalues, 2 * stats.t.sf(abs(results.tvalues), 56))
    np.testing.assert_allclose(results.leverage, ols.get_influence().hat_matrix_diag)
    np.testing.assert_allclose(np.diag(results.cov_params()), results.bse**2)
    pd.testing.assert_series_equal(results.resid + results.fittedvalues, data.y, check_names=False)
    assert (
        np.corrcoef(results.resid_studentized, ols.get_influence().resid_studentized)[0, 1] > 0.97
    )
    assert 0.7 < results.resid_studentized.std() < 1.5


def test_other_frames_and_column_types_give_the_same_fit(data):
    expected = grr.regress("y ~ g + x", data).params
    unused = pd.CategoricalDtype(list("abcz"))
    for other in (
        pl.from_pandas(data),
        data.to_dict("list"),
        data.astype({"g": "string", "x": "Float64"}),
        data.astype({"g": unused, "x": object}),
    ):
        pd.testing.assert_series_equal(grr.regress("y ~ g + x", other).params, expected)


def test_missing_rows_are_dropped_and_counted(data):
    holes = pd.DataFrame(
        {"x": [np.nan, 2, 2, -1], "g": ["a", None, "z", "a"], "y": [1, 1, np.nan, 1]}
    )
    results = grr.regress("y ~ g + np.log(x)", pd.concat([holes, data]))
    assert (results.nobs, results.n_dropped) == (60, 4) and "4 dropped" in results.summary()
    assert list(results.resid.index) == list(data.index)


def test_prediction_keeps_transforms_and_rows(data):
    offset, weight = 3.0, np.arange(60.0)  # noqa: F841  (the formula reads them)
    results = grr.regress("y ~ g + center(x + offset)", data.rename(columns={"h": "scale"}))
    new = data.iloc[[5, 1, 2]].assign(g=["c", "b", None])
    predicted = pickle.loads(pickle.dumps(results)).predict(new)
    np.testing.assert_allclose(predicted, [*results.fittedvalues.iloc[[5, 1]], np.nan])
    assert list(predicted.index) == ["r5", "r1", "r2"]
    with pytest.raises(ValueError, match=r"never saw.*z"):
        results.predict(new.assign(g="z"))
    named = grr.regress(
        "y ~ scale + np.sqrt(C) + weight", data.rename(columns={"h": "scale", "x": "C"})
    )
    assert list(named.params.index) == ["Intercept", "scale", "np.sqrt(C)", "weight"]


def test_new_rows_take_the_types_of_the_fit_and_series_align(data):
    shuffled = data.x.sample(frac=1, random_state=0)  # noqa: F841  (the formula reads it)
    results = grr.regress("y ~ h + x", data.assign(h=pd.Categorical(np.arange(60) % 3)))
    new = data.assign(h=np.arange(60.0) % 3)
    np.testing.assert_allclose(results.predict(new), results.fittedvalues)
    assert results.predict({"h": 0, "x": data.x.iloc[0]})[0] == results.fittedvalues.iloc[0]
    aligned = grr.regress("y ~ C(h) + shuffled", new)
    np.testing.assert_allclose(aligned.params, results.params)


@pytest.mark.slow
def test_standard_errors_on_real_counts_match_row_resampling(rng):
    counts = sm.datasets.randhie.load_pandas().data
    X, y = counts[["lncoins", "disea", "physlm"]].to_numpy(), counts.mdvis.to_numpy(float)
    resampled = [grr.fit(X[rows], y[rows]).coef for rows in rng.integers(0, len(y), (30, len(y)))]
    ratio = grr.fit(X, y).std_error / np.std(resampled, axis=0)
    assert np.all((ratio > 1 / 3) & (ratio < 3))  # The noise is neither continuous nor independent.


def test_nested_tests_against_a_linear_program(data):
    results = grr.regress("y ~ g + x", data)
    rise = least_wilcoxon_loss(data[["x"]].to_numpy(), data.y.to_numpy()) - float(results.fit.loss)
    F = rise * np.sqrt(60 * 61) / 2 / (results.tau / 2)
    b, cov = results.params.iloc[1:3], results.cov_params().iloc[1:3, 1:3]
    for reduced in ("y ~ x", ["g"], "g", "~ I(2 * x + 1)", grr.regress("y ~ x", data)):
        assert results.drop_test(reduced) == pytest.approx(
            (F, stats.f.sf(F, 2, 56), 2, 56), rel=1e-5
        )
        assert results.wald_test(reduced)[0] == pytest.approx(b @ np.linalg.solve(cov, b) / 2)
    t = (results.params["x"] - 1) / results.bse["x"]
    for hypothesis in ("x = 1", ([[0, 0, 0, 1]], [1])):
        assert results.wald_test(hypothesis).statistic == pytest.approx(t**2)
    assert results.wald_test([[0, 0, 0, 1]]).pvalue == pytest.approx(results.pvalues["x"])
    for reduced, message in (
        ("y ~ I(x**2)", "not nested"),
        ("y ~ x + g", "nothing to test"),
        (["gg"], "no term"),
    ):
        with pytest.raises(ValueError, match=message):
            results.drop_test(reduced)


def test_anova_ignores_the_coding_and_matches_linear_programs(data):
    results = grr.regress("y ~ g * C(h)", data)
    table = results.anova()
    recoded = grr.regress("y ~ C(g, contr.treatment('c')) * C(h)", data).anova()
    np.testing.assert_allclose(table.RD, recoded.RD, atol=1e-6)
    flagged = grr.regress("y ~ g * h", data.assign(h=data.h == 2)).anova()
    np.testing.assert_allclose(table.RD, flagged.RD, atol=1e-6)
    assert table.df.to_dict() == {"g": 2, "C(h)": 1, "g:C(h)": 2}

    def loss(formula, without=()):
        design = smf.ols(formula, data).exog
        return least_wilcoxon_loss(np.delete(design, [0, *without], axis=1), data.y.to_numpy())

    full, scale = "y ~ C(g, Sum) * C(h, Sum)", np.sqrt(60 * 61)
    assert table.RD["g"] == pytest.approx(scale * (loss(full, [1, 2]) - loss(full)))
    assert results.anova(typ=2).RD["g"] == pytest.approx(
        scale * (loss("y ~ h") - loss("y ~ h + g"))
    )


def test_bootstrap_in_parts_shows_progress_and_gives_the_same_draws(data, monkeypatch, capsys):
    monkeypatch.setattr("grr_jax._tables.analysis.inference._VALUES_PER_PART", 60 * 70)
    results = grr.regress("y ~ g + x", data, n_draws=200)
    assert "200/200" in capsys.readouterr().err and "200 bootstrap draws" in results.summary()
    whole = grr.bootstrap(
        KEY, results.fit, smf.ols("y ~ g + x", data).exog[:, 1:], data.y, n_draws=200
    )
    np.testing.assert_allclose(results.conf_int().iloc[1:], whole.conf_int())
    np.testing.assert_allclose(results.bse.iloc[1:], whole.std_error)


def test_warnings_reach_the_summary(data):
    data.loc["r7", "x"] = 400
    with pytest.warns(RuntimeWarning, match="high-leverage.*r7"):
        assert "does not resist" in " ".join(grr.regress("y ~ g + x", data).summary().split())
    with pytest.warns(RuntimeWarning, match="too few rows"):
        assert "wilcoxon (no score" in grr.regress("y ~ g + h", data, "adaptive").summary()
    with pytest.warns(RuntimeWarning) as caught:
        grr.regress("y ~ g + I(x > 99)", data, n_draws=200)
    assert any("did not settle" in str(warning.message) for warning in caught)


def test_text_stays_text_in_summaries(data):
    data["g"] = data.g.map({"a": "0", "b": "<b>$x$", "c": "\x1b[31m"})
    summary = grr.regress("y ~ g + x", data).summary()
    assert "\x1b" not in summary and repr(summary) == str(summary)
    assert "<b>" not in summary._repr_html_() and "&lt;b&gt;" in summary._repr_html_()


def test_an_intercept_alone(data):
    results = grr.regress("y ~ 1", data, n_draws=100)
    assert results.params["Intercept"] == pytest.approx(data.y.median())
    assert "Intercept" in results.summary()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + I(2 * x + 1)", r"'I\(2 \* x \+ 1\)' is collinear with 'x'"),
        ("y ~ I(0 * x)", "is constant"),
        ("y ~ xx", "no column 'xx'. Did you mean 'x'"),
        ("y ~ x - 1", "always has an intercept"),
        ("x + g", "no response"),
        ("g ~ x", "must be numeric"),
        ("y + x ~ g", "one response"),
        ("y ~ (x", "cannot be used"),
        ("y ~ np.log(h - 1)", "infinite in row r0"),
        ("y ~ C(x)", "Too few rows"),
        ("y ~ day", "dates"),
        ("y ~ x - gg", "no column 'gg'"),
        ("y ~ x + y", "both sides"),
        ("y ~ text", "numbers as text"),
        ("y ~ scale(np.log(x - 9))", "NaN in every row"),
        ("y ~ typo", "has 'oops' in row r3"),
    ],
)
def test_bad_formulas(data, formula, message):
    data["day"] = pd.date_range("2020-01-01", periods=60)
    data["text"] = data.x.astype(str)
    data["typo"] = data.x.astype(str).where(data.index != "r3", "oops")
    with pytest.raises(ValueError, match=message):
        grr.regress(formula, data)


@pytest.mark.parametrize("term", ["id", "C(n)", "C(n % 300):C(n % 301)"])
def test_a_huge_design_is_refused_before_it_is_built(term, data):
    n = np.arange(100_000)
    with pytest.raises(ValueError, match=r"past the limit.*identifier"):
        grr.regress(f"y ~ {term}", pd.DataFrame({"y": n, "n": n, "id": n.astype(str)}))
    with pytest.raises(ValueError, match="draws are past the limit"):
        grr.regress("y ~ x", data, n_draws=10**9)

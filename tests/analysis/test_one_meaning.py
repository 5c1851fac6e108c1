"""What `regress` and `table` report means one thing, and their advice fits its cause."""

import io

import jax
import numpy as np
import pandas as pd
import pytest

import grr_jax as grr
from grr_jax._tables.analysis.diagnostics import held_out_residuals
from grr_jax._tables.command.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def frame(rng):
    a, b, noise = rng.normal(size=(3, 120))
    return pd.DataFrame({"y": a + noise, "a": a, "b": b, "k": np.tile(list("abc"), 40)})


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "classical"}, {"cov_type": "robust"}, {"n_draws": 50}]
)
def test_a_slope_that_rests_on_one_row_has_no_error(frame, options):
    frame["rest"] = 24 - frame.a + (frame.index == 7)
    results = grr.regress("y ~ a + rest + b", frame, **options)
    assert results.bse.isna().to_dict() == {"Intercept": True, "a": True, "rest": True, "b": False}
    assert np.isnan(results.wald_test().pvalue) and "single row" in " ".join(results.warnings)
    assert np.isfinite(results.contrast("a - rest").std_error).all()


def test_a_slope_that_rests_on_one_row_has_no_drop_test(frame):
    results = grr.regress("y ~ a + one", frame.assign(one=frame.index == 7), cov_type="classical")
    assert results.anova().F.isna().to_dict() == {"a": False, "one": True}
    assert np.isnan(results.drop_test("one").pvalue) and results.drop_test("a").pvalue < 1e-6


def test_the_drop_test_and_held_out_residuals_are_the_same_in_float32(frame, monkeypatch):
    def figures():
        results = grr.regress("y ~ a + b", frame.assign(a=1e3 * frame.a), cov_type="classical")
        moves = held_out_residuals(results._fitted) - results._fitted.residuals
        return results.drop_test().statistic, results.rsquared, moves.std()

    in_float64 = figures()
    monkeypatch.setattr("grr_jax._support.arrays._without_float64", lambda: True)  # As on a TPU.
    with jax.enable_x64(False):
        np.testing.assert_allclose(figures(), in_float64, rtol=0.01)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_the_leverage_in_some_columns_is_the_diagonal_of_their_hat_matrix(frame, unit):
    frame["c"] = unit * (frame.a + frame.b**2)
    fitted = grr.regress("y ~ a + b + c", frame)._fitted
    own = np.column_stack([np.ones(len(frame)), frame.a, frame.c / unit])
    found = fitted.variances_in(np.array([True, False, True]))
    np.testing.assert_allclose(found, np.diag(own @ np.linalg.pinv(own)))


@pytest.mark.parametrize("cov_type", ["classical", "robust"])
@pytest.mark.parametrize("mistyped", [1e3, 1e5, 1e9])
def test_a_mistyped_value_is_named_however_far_out_it_is(frame, cov_type, mistyped):
    frame.loc[7, "a"] = mistyped
    said = " ".join(grr.regress("y ~ a", frame, cov_type=cov_type).warnings)
    assert "high-leverage row(s) drive the fit (highest: row 7)" in said


def test_msleep_and_shakespeare(shared):
    sleep = pd.read_csv(shared / "designs/ggplot2.msleep.csv")
    assert grr.regress("bodywt ~ sleep_total + awake", sleep).pvalues.isna().all()
    words = pd.read_csv(shared / "designs/vcdExtra.ShakeWords.csv")
    (warning,) = grr.regress("Freq ~ count", words).warnings
    assert "bend with 'count'" in warning and "resistant" not in warning


def test_digits_that_may_be_dates_in_another_order_are_refused(frame):
    months = pd.date_range("2001-01-01", periods=120, freq="MS")
    with pytest.raises(ValueError, match="order is unclear"):
        grr.regress("y ~ a", frame, lags=3, time=months.strftime("%m%y"))
    by_text = grr.regress("y ~ a", frame, lags=3, time=[str(1900 + t) for t in range(120)])
    np.testing.assert_allclose(by_text.bse, grr.regress("y ~ a", frame, lags=3).bse)


@pytest.mark.parametrize("lags", [10, 40])
def test_serial_errors_have_the_degrees_of_freedom_of_their_window(frame, lags):
    results = grr.regress("y ~ a", frame, lags=lags)
    np.testing.assert_allclose(results.df_inference, 1.5 * 120 / (lags + 1))


def test_a_row_of_a_table_has_one_meaning(frame):
    other = frame.assign(k=pd.Categorical(frame.k, list("bac")))
    models = grr.regress("y ~ k + a:b", frame), grr.regress("y ~ k + b:a", other)
    table = grr.table(models)
    filled = {name: [cell != "" for cell in cells] for name, cells in table.iterrows()}
    assert filled["k[T.c] vs a"] == [True, False] and filled["k[T.c] vs b"] == [False, True]
    assert filled["a:b"] == [True, True] and "b:a" not in filled
    assert "k[T.c]" in grr.table([models[0]] * 2).index


def test_a_table_marks_weights_and_censoring(frame):
    capped = frame.assign(y=frame.y.clip(upper=1))
    weighted = grr.regress("y ~ a", frame, weights=1 + frame.b**2)
    table = grr.table([weighted, grr.regress("y ~ a", capped, censored_above=1)])
    assert table.loc["Weighted"].tolist() == ["yes", "no"]
    assert table.loc["Censored"].tolist() == ["no", f"{(frame.y >= 1).sum()} above"]


@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1, 1e12])
def test_a_table_keeps_each_errors_leading_digits(frame, unit):
    results = grr.regress("y ~ a", frame.assign(y=unit * (frame.y + 1e5 * frame.a)))
    estimate, error = map(float, grr.table(results).loc["a", "(1)"].strip(")").split(" ("))
    assert max(abs(estimate - results.params["a"]), abs(error - results.bse["a"])) < 0.01 * error
    expected = f"{results.params['a']:.5f} ({results.bse['a']:.5f})"
    assert grr.table(results, digits=5).loc["a", "(1)"] == expected
    assert grr.table({"named": results}, digits=5).loc["a", "named"] == expected


def test_text_in_a_table_stays_text(frame, tmp_path):
    named = frame.assign(Rows=frame.a, **{"[x|z": frame.b, "*w": frame.b**2})
    table = grr.table(grr.regress("y ~ Rows + `[x|z` + `*w`", named), ["one|two"])
    assert table.index.is_unique and table.loc["Rows", "one|two"] == "120"
    lines = table.to_markdown().replace(r"\|", "").splitlines()
    assert {line.count("|") for line in lines} == {3}
    latex, buffer = table.to_latex(escape=True), io.StringIO()
    assert "{}[x" in latex and "{}*w" in latex
    table.to_latex(buffer, escape=True), table.to_latex(tmp_path / "t.tex", escape=True)
    assert buffer.getvalue() == (tmp_path / "t.tex").read_text() == latex


def test_a_prediction_plot_says_what_it_holds_fixed(frame):
    figure = grr.plots.prediction(grr.regress("y ~ a + b + k", frame), "a")
    title = figure.axes[0].get_title("left") + figure.axes[0].get_title()
    assert f"b = {np.sort(frame.b)[60]:g}, k = a" in " ".join(title.split())


def test_event_is_the_reverse_of_censored_above(frame, tmp_path, capsys):
    seen = frame.y < 1
    columns = {"y": frame.y.clip(upper=1), "seen": seen * 1, "lost": ~seen * 1, "code": seen + 1}
    frame.assign(**columns).to_csv(path := tmp_path / "times.csv", index=False)

    def run(*flags):
        return main(["fit", str(path), "--formula", "y ~ a", "--json", *flags]), capsys.readouterr()

    assert run("--event", "seen") == run("--censored-above", "lost")
    assert '"above": ' in run("--event", "seen")[1].out
    assert "--event must be 1" in run("--event", "code")[1].err
    assert "Pass one of them" in run("--event", "seen", "--censored-above", "1")[1].err


def test_a_splines_bound_is_not_taken_for_its_width(frame):
    far = frame.assign(a=frame.a + 1e6)
    assert grr.regress("y ~ cr(a, 4, None, 999000, constraints='center')", far).df_model == 4
    with pytest.raises(TypeError, match="must be a string"):
        grr.regress(None, frame)

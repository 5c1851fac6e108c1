"""Contrasts, comparisons within levels, and tables for a report."""

import html
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

COLUMNS = ["estimate", "std_error", "lower", "upper", "df", "pvalue"]


@pytest.fixture
def data(rng):
    frame = pd.DataFrame(rng.uniform(-1, 1, (240, 2)), columns=["a", "b"])
    frame["g"], frame["h"] = np.tile(list("pqr"), 80), np.tile(list("uv"), 120)
    frame["site"] = np.repeat(np.arange(40), 6)
    return frame.assign(y=frame.a + (frame.g == "q") * (frame.h == "v") + rng.logistic(size=240))


@pytest.mark.parametrize("options", [{}, {"groups": "site"}, {"groups": "site", "n_draws": 100}])
def test_a_contrast_is_the_coefficient_of_a_model_written_to_have_it(data, options):
    results = grr.regress("y ~ a + b", data, **options)
    frame = results.to_frame(0.1)
    assert list(frame) == COLUMNS and frame.index.equals(results.params.index)
    np.testing.assert_allclose(frame[["lower", "upper"]], results.conf_int(0.1))
    pd.testing.assert_frame_equal(results.contrast(["Intercept", "a", "b"], 0.1), frame)

    # a x + b z = (a + b) / 2 * (x + z) + (a - b) / 2 * (x - z)
    turned = grr.regress("y ~ I(a + b) + I(a - b)", data, **options).to_frame()
    found = results.contrast("(a + b) / 2, (a - b) / 2")
    assert found.index.tolist() == ["0.5 * a + 0.5 * b", "0.5 * a - 0.5 * b"]
    np.testing.assert_allclose(found, turned.iloc[1:], rtol=0.02, atol=2e-3)


def test_a_contrast_agrees_with_walds_test_and_may_repeat_another(data):
    results = grr.regress("y ~ a + b", data, groups="site")
    found, test = results.contrast(["a = b + 1", "2 * a - 2 * b"]), results.wald_test("a = b + 1")
    assert found.pvalue.iloc[0] == pytest.approx(test.pvalue)
    assert found.df.iloc[0] == pytest.approx(test.df_denom)
    assert found.estimate.iloc[1] == pytest.approx(2 * (found.estimate.iloc[0] + 1))
    for expression, message in (
        ("a * b", "linear"),
        ("c", "no coefficient"),
        ("a - a", "constant"),
    ):
        with pytest.raises(ValueError, match=message):
            results.contrast(expression)


def test_pairwise_by_compares_within_each_level_and_adjusts_there(data):
    results = grr.regress("y ~ g * h + a", data, cov_type="classical")
    table = results.pairwise("g", by="h")
    assert table.index.get_level_values("h").tolist() == ["u"] * 3 + ["v"] * 3
    expected = results.contrast(["g[T.q]", "g[T.q] + g[T.q]:h[T.v]"])
    found = table.xs("q - p", level=1)
    np.testing.assert_allclose(found[["estimate", "std_error"]], expected.iloc[:, :2])
    tukey = stats.studentized_range.sf(np.sqrt(2) * found.t.abs(), 3, results.df_resid)
    np.testing.assert_allclose(found.pvalue, tukey, atol=1e-6)
    for by, message in (("a", "numeric"), ("g", "another factor"), ("k", "no term")):
        with pytest.raises(ValueError, match=message):
            results.pairwise("g", by=by)


@pytest.mark.slow
def test_a_table_puts_models_side_by_side(data):
    plain, absorbed = grr.regress("y ~ a", data), grr.regress("y ~ b + a | site", data, "normal")
    table = grr.table({"plain": plain, "within": absorbed})
    assert table.loc["a", "plain"] == f"{plain.params['a']:.3f} ({plain.bse['a']:.3f})"
    assert table.loc["b", "plain"] == ""
    assert table.loc["site effects":].to_numpy().tolist() == [
        ["no", "yes"],
        ["y", "y"],
        ["classical", "clustered, 40 groups"],
        ["wilcoxon", "normal"],
        ["240", "240"],
    ]
    assert list(grr.table([plain, absorbed])) == ["(1)", "(2)"]
    with pytest.raises(ValueError, match="each of the 2 models"):
        grr.table([plain, absorbed], ["one"])
    with pytest.raises(TypeError, match="results of regress, not Fit"):
        grr.table([plain.fit])


def test_odd_names_stay_text_by_the_routes_in_the_docs(data):
    names = ["=1+1", "a_b %<c>"]
    frame = data.rename(columns=dict(zip("ab", names, strict=True)))
    table = grr.table(grr.regress("y ~ `=1+1` + `a_b %<c>`", frame), ["=_%<"])
    assert r"a\_b \%<c>" in table.to_latex(escape=True)
    assert all(html.escape(name) in table.to_html() for name in names)

    def marked(pattern):
        return table.map(pattern.format).rename(index=pattern.format, columns=pattern.format)

    assert "| ` a_b %<c> ` " in marked("` {} `").to_markdown()
    marked(" {}").to_excel(workbook := io.BytesIO(), engine="openpyxl")
    stored = pd.read_excel(workbook, index_col=0)  # A formula would be read as a gap.
    assert " =1+1" in stored.index and list(stored) == [" =_%<"]

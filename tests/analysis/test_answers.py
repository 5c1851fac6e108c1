"""Intervals for predictions, pairwise differences, and the intercept under symmetry."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import grr_jax as grr
from grr_jax._tables.analysis.comparing.multiplicity import adjusted_pvalues
from grr_jax._tables.analysis.observation_band import margins_with_error
from grr_jax._tables.analysis.walsh import walsh_median

pytestmark = pytest.mark.filterwarnings("ignore:.*(high-leverage|noise depends on X)")


@pytest.fixture
def data(rng):
    frame = pd.DataFrame({"x": rng.uniform(1, 5, 120), "g": np.tile(list("abcd"), 30)})
    frame["h"], frame["site"] = rng.random(120) < 0.3, np.arange(120) // 4
    return frame.assign(y=frame.x + (frame.g == "b") + rng.normal(size=120))


@pytest.mark.parametrize("options", [{}, {"groups": "site"}, {"n_draws": 200}], ids=str)
def test_the_lines_interval_follows_the_covariance(data, options):
    results = grr.regress("y ~ x + h", data, **options)
    found = results.predict_interval({"x": [0, 9, None], "h": [0, 1, 1]}, 0.1, "line")
    rows = np.array([[1, 0, 0], [1, 9, 1]])
    errors = np.sqrt(np.diag(rows @ results.cov_params().to_numpy() @ rows.T))
    expected = stats.t.interval(0.9, results.df_resid_inference, rows @ results.params, errors)
    np.testing.assert_allclose(found[["lower", "upper"]][:2].T, expected)
    assert list(found) == ["fit", "lower", "upper"] and found.iloc[2].isna().all()


@pytest.mark.parametrize("law", [stats.cauchy(), stats.lognorm(1)], ids=["cauchy", "lognormal"])
@pytest.mark.study
def test_a_new_observation_falls_outside_as_often_as_promised_on_each_side(rng, law):
    tails, new = [], rng.normal(size=(200, 3))
    for _ in range(80):
        X = rng.normal(size=(100, 3))
        frame = pd.DataFrame(X, columns=list("abc")).assign(y=X[:, 0] + law.rvs(100, rng))
        with warnings.catch_warnings(action="ignore"):
            band = grr.regress("y ~ .", frame).predict_interval(
                pd.DataFrame(new, columns=list("abc"))
            )
        tails.append(
            [law.cdf(band.lower - new[:, 0]).mean(), law.sf(band.upper - new[:, 0]).mean()]
        )
    assert 0.03 < np.sum(np.mean(tails, axis=0)) < 0.07 and np.max(np.mean(tails, axis=0)) < 0.04


def test_the_slopes_error_is_added_to_the_residuals_law():
    residuals, errors = stats.norm.ppf(np.arange(1, 4000) / 4000), np.array([0, 0.5, 3, 100])
    found = margins_with_error(residuals, np.ones(3999), errors, 0.1)
    np.testing.assert_allclose(found.T, stats.norm.interval(0.9, 0, np.hypot(1, errors)), rtol=0.01)


def test_intervals_for_observations_warn_of_a_changing_spread_and_of_few_rows(data, rng):
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*(high-leverage|noise depends on X)")
        assert grr.regress("y ~ x", data).predict_interval().index.equals(data.index)
    for scale in (data.x**2, (data.x - 3) ** 2):
        with pytest.warns(RuntimeWarning, match="spread depends on X"):
            grr.regress("y ~ x", data.assign(y=scale * rng.normal(size=120))).predict_interval()
    with pytest.warns(RuntimeWarning, match="20 rows are too few.*takes 39"):
        grr.regress("y ~ x", data[:20]).predict_interval()
    with pytest.raises(ValueError, match="kind must be"):
        grr.regress("y ~ x", data).predict_interval(kind="mean")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"groups": "site"}], ids=str)
def test_pairwise_differences_under_each_adjustment(data, options):
    results = grr.regress("y ~ x + g", data, **options)
    plain = results.pairwise("g", adjust="none")
    df = results.df_inference["g[T.b]"]
    assert list(plain.index) == ["b - a", "c - a", "d - a", "c - b", "d - b", "d - c"]
    np.testing.assert_allclose(plain.loc["b - a", ["lower", "upper"]], results.conf_int().iloc[2])
    assert plain.pvalue["d - c"] == pytest.approx(results.wald_test("g[T.d] = g[T.c]").pvalue)
    holm, tukey = results.pairwise("g", adjust="holm"), results.pairwise("g", 0.1)
    np.testing.assert_allclose(holm.pvalue, multipletests(plain.pvalue, method="holm")[1])
    law, first = stats.studentized_range(4, df), tukey.iloc[0]
    assert first.pvalue == pytest.approx(law.sf(abs(first.t) * 2**0.5), abs=1e-5)
    reach = (first.upper - first.estimate) / first.std_error
    assert law.sf(reach * 2**0.5) == pytest.approx(0.1, abs=1e-4)


def test_many_pairs_read_tukeys_law_off_a_curve():
    t = np.linspace(-6, 6, 66)
    expected = stats.studentized_range.sf(np.abs(t[::7]) * 2**0.5, 12, 50)
    np.testing.assert_allclose(adjusted_pvalues(t, 12, 50, "tukey")[::7], expected, rtol=1e-3)


@pytest.mark.slow
def test_pairwise_averages_over_interactions_whatever_the_coding(data):
    results = grr.regress("y ~ g * (h + x)", data)
    grid = pd.DataFrame([(g, h, data.x.mean()) for g in "ab" for h in (0, 1)], columns=list("ghx"))
    expected = results.predict(grid) @ [-0.5, -0.5, 0.5, 0.5]
    assert results.pairwise("g").estimate["b - a"] == pytest.approx(expected)
    recoded = grr.regress("y ~ C(g, contr.sum) * (h + center(x))", data)
    pd.testing.assert_frame_equal(recoded.pairwise("g"), results.pairwise("g"), atol=0.02)
    assert len(results.pairwise("g:h", adjust=None)) == 28 and len(results.pairwise("h")) == 1
    for term, adjust, message in (
        ("x", "holm", "numeric"),
        ("gg", "holm", "no term"),
        ("g", "fdr", "adjust must"),
    ):
        with pytest.raises(ValueError, match=message):
            results.pairwise(term, adjust=adjust)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 60, 301])
def test_the_median_of_walsh_averages(rng, n):
    i, j = np.triu_indices(n)
    wild = np.where(rng.random(n) < 0.1, 1e300, rng.normal(size=n))
    for v in (rng.standard_cauchy(n), rng.integers(0, 3, n) * 1.0, np.zeros(n), wild):
        averages, w = v[i] / 2 + v[j] / 2, rng.integers(1, 4, n)
        assert walsh_median(v, np.ones(n)) == pytest.approx(np.median(averages), rel=1e-12)
        repeated = np.repeat(averages, w[i] * w[j])
        assert walsh_median(v, w / 3) == pytest.approx(np.median(repeated), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "robust"}, {"n_draws": 500}, {"weights": "w"}, {"score": "sign"}],
    ids=str,
)
def test_the_symmetric_intercept_and_its_error(rng, options):
    x, n = rng.normal(size=1000), 1000
    frame = {"x": x - x.mean(), "y": x + rng.normal(size=n), "w": np.ones(n)}
    plain, results = (grr.regress("y ~ x", frame, symmetric=s, **options) for s in (False, True))
    e, (i, j) = results.resid.to_numpy(), np.triu_indices(n)
    assert np.median(e[i] + e[j]) == pytest.approx(0, abs=1e-12)
    assert results.params["x"] == plain.params["x"] and "Hodges" in results.summary()
    assert results.bse["Intercept"] == pytest.approx(np.sqrt(np.pi / 3 / n), rel=0.1)
    middle = results.conf_int().loc["Intercept"].mean()
    assert abs(middle - results.params["Intercept"]) < 0.3 * results.bse["Intercept"]
    with pytest.raises(ValueError, match="another quantile"):
        grr.regress("y ~ x", frame, grr.scores.quantile(0.9), symmetric=True)


def test_the_plot_of_a_fit_shows_its_bands(data):
    results = grr.regress("y ~ x + g", data)
    ax = grr.plots.prediction(results, "x").axes[0]
    x, fitted = ax.lines[0].get_data()
    np.testing.assert_allclose(fitted, results.predict({"x": x, "g": ["a"] * len(x)}))
    assert len(ax.collections) == 3
    ticks = grr.plots.prediction(results, "g").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == list("abcd")
    with pytest.raises(ValueError, match="no column 'y'"):
        grr.plots.prediction(results, "y")


@pytest.mark.parametrize("seed", range(8))
def test_a_fit_that_is_perfect_but_for_rounding_says_only_that(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(0, 10 ** (1 + seed % 2), (2, 60))
    data = {"a": a, "b": b, "y": (a - b) * [1, 0.1][seed > 3] + [1900, 0, 1e7][seed % 3]}
    for options in ({}, {"n_draws": 100}, {"score": "sign"}, {"groups": np.arange(60) // 2}):
        with pytest.warns(RuntimeWarning) as caught:
            results = grr.regress("y ~ a + b", data, **options)
        assert results.tau == 0 and ["perfect" in str(w.message) for w in caught] == [True]
        assert "perfect" in results.summary()

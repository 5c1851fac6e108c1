"""The score test, and what `regress` does about slopes that are stuck on ties."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return grr.regress(*arguments, **options)


def mann_whitney(y, treated):
    return stats.mannwhitneyu(y[treated == 1], y[treated == 0], use_continuity=False).pvalue


@pytest.fixture
def revenue(rng):
    treated = np.arange(1200) % 2
    y = (rng.random(1200) < 0.44 + 0.1 * treated) * rng.lognormal(size=1200)
    frame = pd.DataFrame({"y": y, "treated": treated, "x": rng.normal(size=1200)})
    return frame.assign(arm=rng.choice(list("abc"), 1200), site=rng.integers(40, size=1200))


@pytest.mark.slow
@pytest.mark.parametrize("tied", [False, True])
def test_with_one_factor_it_is_mann_whitney_or_kruskal_wallis(revenue, tied):
    data = revenue if tied else revenue.assign(y=revenue.x)
    two, three = quietly("y ~ treated", data).score_test(), quietly("y ~ arm", data).score_test()
    assert two.pvalue == pytest.approx(mann_whitney(data.y, data.treated), rel=1e-8)
    expected = stats.kruskal(*(own for _, own in data.y.groupby(data.arm)))
    assert 2 * three.statistic == pytest.approx(expected.statistic)
    assert three.pvalue == pytest.approx(expected.pvalue)


def test_with_covariates_it_regresses_the_ranks_of_the_reduced_fits_residuals(rng):
    x, z, noise = rng.normal(size=(3, 200))
    data = pd.DataFrame({"x": x, "z": z + x, "y": x + 0.2 * z + noise})
    ranks = stats.rankdata(grr.regress("y ~ x", data).resid.round(6))
    a, b = (v - np.polyval(np.polyfit(x, v, 1), x) for v in (ranks, data.z))
    results = grr.regress("y ~ x + z", data)
    for reduced in ("z", ["z"], "y ~ x", grr.regress("y ~ x", data)):
        found = results.score_test(reduced).statistic
        assert found == pytest.approx(198 * np.corrcoef(a, b)[0, 1] ** 2, rel=1e-3)


@pytest.mark.slow
def test_under_groups_copies_of_a_row_count_once(revenue):
    once = quietly("y ~ treated + x", revenue, cov_type="robust").score_test("treated")
    copies = revenue.assign(row=range(1200)).iloc[np.arange(1200).repeat(3)]
    thrice = quietly("y ~ treated + x", copies, groups="row").score_test("treated")
    assert thrice.statistic == pytest.approx(once.statistic, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "robust"}, {"groups": "site"}, {"lags": 2}, {"n_draws": 50}],
    ids=str,
)
def test_a_stuck_slope_has_the_score_tests_p_value_no_interval_and_one_warning(revenue, options):
    with pytest.warns(RuntimeWarning, match="stuck for 'treated'.*censored_below=0") as caught:
        results = grr.regress("y ~ treated", revenue, **options)
    assert len(caught) == 1 and "score test" in results.summary()
    assert results.pvalues["treated"] == pytest.approx(results.score_test().pvalue)
    pvalues = results.pvalues["treated"], mann_whitney(revenue.y, revenue.treated)
    z, expected = stats.norm.isf(pvalues)
    assert z == pytest.approx(expected, rel=0.3)
    assert results.conf_int().isna().all(axis=None) and results.bse.isna().all()
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(results)).pvalues, results.pvalues)


@pytest.mark.slow
def test_the_other_tests_use_the_score_or_warn(revenue):
    results = quietly("y ~ arm + treated", revenue)
    assert results.anova().pvalue["arm"] == pytest.approx(results.score_test("arm").pvalue)
    pair = results.pairwise("arm", adjust="none").loc["b - a"]
    assert pair.pvalue == pytest.approx(results.pvalues["arm[T.b]"], abs=1e-3)
    assert np.isnan(pair.lower)
    for test in (results.wald_test, results.drop_test):
        with pytest.warns(RuntimeWarning, match="Use score_test"):
            test("treated")


@pytest.mark.slow
def test_with_a_covariate_the_verdict_is_the_score_tests_and_the_interval_agrees(rng):
    for _ in range(15):
        x, noise, spending = rng.normal(size=(3, 400))
        treated = np.arange(400) % 2
        y = (0.5 * x + 0.3 * treated + noise > 0.2) * np.exp(spending)
        results = quietly("y ~ treated + x", {"y": y, "treated": treated, "x": x})
        rejects, (low, high) = results.pvalues["treated"] < 0.05, results.conf_int().loc["treated"]
        assert rejects == (results.score_test("treated").pvalue < 0.05)
        assert np.isnan(low) or rejects == (low * high > 0)


def test_a_rare_event_with_draws_makes_no_claim(rng):
    data = pd.DataFrame({"x": rng.normal(size=500), "y": rng.random(500) < 0.03})
    results = quietly("y ~ x", data, n_draws=50)
    assert results.pvalues["x"] == pytest.approx(stats.pearsonr(data.x, data.y).pvalue, abs=0.1)
    assert np.isnan(results.bse["x"]) and "are tied" in results.warnings[0]


@pytest.mark.slow
def test_what_is_stuck_does_not_depend_on_units_or_row_order(revenue):
    results = quietly("y ~ treated + x", revenue)
    other = revenue.assign(y=1e6 + 1e3 * revenue.y, x=1e-5 * revenue.x - 3).iloc[::-1]
    np.testing.assert_allclose(quietly("y ~ treated + x", other).pvalues, results.pvalues, 1e-6)


def test_rounding_sticks_a_slope_only_where_it_is_coarse_beside_the_error(rng):
    data = pd.DataFrame({"treated": np.arange(400) % 2, "y": rng.normal(size=400)})
    error = grr.regress("y ~ treated", data).bse["treated"]
    for step, is_stuck in ((error / 5, False), (2 * error, True)):
        results = quietly("y ~ treated", data.assign(y=(data.y / step).round() * step))
        assert np.isnan(results.bse["treated"]) == is_stuck == bool(results.warnings)


@pytest.mark.parametrize("share", [0.1, 0.3, 0.45, 0.6])
def test_a_cap_gets_one_warning_which_names_the_option(rng, share):
    x, noise = rng.normal(size=(2, 500))
    limit = round(np.quantile(x + noise, 1 - share), 2)
    (warning,) = quietly("y ~ x", {"x": x, "y": np.minimum(x + noise, limit)}).warnings
    assert f"censored_above={limit:g}" in warning and "resistant" not in warning


@pytest.mark.slow
def test_the_job_training_experiment(shared):
    data = pd.read_csv(shared / "tied/causaldata.nsw_mixtape.csv")
    results = quietly("re78 ~ treat", data)
    assert results.pvalues["treat"] == pytest.approx(mann_whitney(data.re78, data.treat), rel=0.02)
    assert grr.regress("re78 ~ treat", data, censored_below=0).conf_int().loc["treat", 0] > 0

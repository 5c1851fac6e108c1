"""The score test, and the intervals that invert it where a fit is stuck on ties."""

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
def test_a_batch_of_responses_gives_each_its_own_statistic(revenue):
    Y = revenue[["y", "x", "site"]].to_numpy()
    pvalues = grr.rank_test(revenue.treated, Y).pvalue
    np.testing.assert_allclose(pvalues, [mann_whitney(y, revenue.treated) for y in Y.T], 1e-8)


def tied_response(kind, rng, x):
    noise, spending = rng.normal(size=(2, len(x)))
    return {
        "rating": np.clip(np.round(3 + 0.5 * x + noise), 1, 5),
        "count": rng.poisson(np.exp(0.3 * x)) * 1.0,
        "zero-heavy": (0.5 * x + noise > 0) * np.exp(spending),
    }[kind]


def experiment(kind, rng, n=200, shift=0.0):
    x, treated = rng.normal(size=n), np.arange(n) % 2
    y = tied_response(kind, rng, x) + shift * treated
    return pd.DataFrame({"y": y, "treated": treated, "x": x, "site": np.arange(n) // 8})


KINDS = ["rating", "count", "zero-heavy"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shift", [0, 0.37, -1])
@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_with_one_factor_the_interval_is_hodges_and_lehmanns(rng, kind, shift, alpha):
    data = experiment(kind, rng, 60, shift)
    first, second = data.y[data.treated == 1].to_numpy(), data.y[data.treated == 0].to_numpy()
    gaps = np.unique(np.subtract.outer(first, second).round(12))
    between = (gaps[1:] + gaps[:-1]) / 2
    tests = stats.mannwhitneyu(first - between[:, None], second, axis=1, use_continuity=False)
    z = np.sign(tests.statistic - 450) * stats.norm.isf(tests.pvalue / 2)
    critical = stats.norm.isf(alpha / 2)
    expected = gaps[np.sum(z > critical)], gaps[np.sum(z >= -critical)]
    results = quietly("y ~ treated", data, cov_type="classical")
    np.testing.assert_allclose(results.conf_int(alpha).loc["treated"], expected, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "classical"},
        pytest.param({"cov_type": "robust"}, marks=pytest.mark.slow),
        pytest.param({"groups": "site"}, marks=pytest.mark.slow),
        pytest.param({"lags": 2}, marks=pytest.mark.slow),
        pytest.param({"weights": 1 + np.arange(200) % 3}, marks=pytest.mark.slow),
        pytest.param({"n_draws": 50}, marks=pytest.mark.slow),
        pytest.param({"censored_below": "at_zero"}, marks=pytest.mark.slow),
    ],
    ids=lambda options: str(next(iter(options))),
)
def test_the_interval_holds_the_values_that_the_score_test_does_not_reject(rng, options):
    data = experiment("count", rng, shift=0.3).eval("at_zero = y < 0.5")
    results = quietly("y ~ treated + x", data, **options)
    assert "Ties:" in results.summary() and not results.warnings
    for term, (low, high) in results.conf_int().iloc[1:].iterrows():

        def pvalue(b, term=term):
            shifted = data.assign(y=data.y - b * data[term])
            return quietly("y ~ treated + x", shifted, **options).score_test(term).pvalue

        assert results.pvalues[term] == pytest.approx(pvalue(0))
        step = max(0.05 * (high - low), 0.01)
        assert max(pvalue(low - step), pvalue(high + step)) < 0.05
        assert low == high or min(pvalue(low + step), pvalue(high - step)) > 0.05


def test_every_table_of_a_tied_fit_tells_the_same_story(rng):
    data = experiment("rating", rng).assign(arm=np.tile(list("abcab"), 40))
    results = grr.regress("y ~ arm + x", data, cov_type="classical")
    frame, ends = results.to_frame(), results.conf_int()
    assert frame.notna().all(axis=None) and frame.eval("lower <= estimate <= upper").all()
    np.testing.assert_allclose(results.bse, (ends[1] - ends[0]) / 2 / stats.norm.isf(0.025))
    np.testing.assert_allclose(np.diag(results.cov_params()), results.bse**2)
    np.testing.assert_allclose(results.pvalues, 2 * stats.norm.sf(results.tvalues.abs()))
    pd.testing.assert_frame_equal(results.contrast(list(frame.index)), frame)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).to_frame(), frame)
    pairs, columns = results.pairwise("arm", adjust="none"), list(frame.columns.drop("df"))
    by_hand = results.contrast(["arm[T.b]", "arm[T.c]", "arm[T.c] - arm[T.b]"])
    np.testing.assert_allclose(pairs[columns], by_hand[columns], atol=1e-7)
    assert (results.pairwise("arm").upper >= pairs.upper).all()
    assert results.anova().pvalue["arm"] == pytest.approx(results.score_test("arm").pvalue)
    assert results.predict_interval(kind="line").eval("lower < fit < upper").all()
    for test in (results.wald_test, results.drop_test):
        with pytest.warns(RuntimeWarning, match="Use score_test"):
            test("x")


@pytest.mark.parametrize("shift", [10, 1e7])
@pytest.mark.parametrize("score", ["wilcoxon", "sinusoidal"])
def test_a_large_shift_only_moves_the_interval(rng, shift, score):
    data = experiment("rating", rng, 40)
    ends = quietly("y ~ treated", data, cov_type="classical").conf_int().loc["treated"]
    data["y"] += shift * data.treated
    moved = quietly("y ~ treated", data, score, cov_type="classical")
    np.testing.assert_allclose(moved.conf_int().loc["treated"] - shift, ends, atol=1e-6)


@pytest.mark.slow
def test_a_weight_that_a_whole_arm_shares_leaves_the_test_near_mann_and_whitneys(rng):
    data = experiment("rating", rng, shift=0.2)
    results = quietly("y ~ treated", data, weights=1 + 18 * data.treated)
    z = stats.norm.isf(mann_whitney(data.y, data.treated) / 2)
    assert abs(results.tvalues["treated"]) == pytest.approx(z, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 0.2])
@pytest.mark.parametrize("every", [2, 8])
def test_under_robust_errors_it_is_near_brunner_and_munzels_test(rng, shift, every):
    treated = np.arange(1000) % every == 0
    y = np.round(rng.normal(size=1000) * (1 + 2 * treated)) + shift * treated
    results = quietly("y ~ treated", {"y": y, "treated": treated * 1}, cov_type="robust")
    expected = stats.brunnermunzel(y[~treated], y[treated]).statistic
    assert results.tvalues["treated"] == pytest.approx(expected, rel=0.03)


def test_a_contrast_with_a_value_tests_that_value(rng):
    data = experiment("rating", rng, shift=1)
    found = grr.regress("y ~ treated", data, cov_type="classical").contrast("2 * treated = 2")
    assert found.pvalue.iloc[0] == pytest.approx(mann_whitney(data.y - data.treated, data.treated))
    assert found.lower.iloc[0] <= 0 <= found.upper.iloc[0]


@pytest.mark.parametrize("kind", KINDS)
def test_units_and_row_order_change_no_p_value_and_no_interval(rng, kind):
    data = experiment(kind, rng)
    other = data.assign(y=1e6 + 1e3 * data.y, x=1e-5 * data.x).iloc[::-1]
    first, second = (quietly("y ~ treated + x", own, cov_type="classical") for own in (data, other))
    np.testing.assert_allclose(second.pvalues[1:], first.pvalues[1:], 1e-6)
    gaps = second.conf_int()[1:] / np.array([[1e3], [1e8]]) - first.conf_int()[1:]
    assert gaps.abs().le(0.05 * first.bse[1:], axis=0).all(axis=None)


def test_a_rare_event_has_a_slope_of_exactly_zero(rng):
    data = pd.DataFrame({"x": rng.normal(size=250), "y": rng.random(250) < 0.05})
    results = grr.regress("y ~ x", data, cov_type="classical")
    assert results.pvalues["x"] == pytest.approx(stats.pearsonr(data.x, data.y).pvalue, abs=0.01)
    assert results.params.tolist() == [0, 0] and grr.table([results]).loc["x"].item() == "0 (0)"


def test_the_solvers_noise_among_mostly_tied_rows_is_not_taken_for_the_noise(rng):
    for _ in range(20):
        data = pd.DataFrame(rng.integers(3, size=(20, 3)), columns=["a", "b", "c"])
        data["y"] = 1e4 + (np.arange(20) < 3) * rng.lognormal(size=20)
        results = quietly("y ~ a + b + c", data, cov_type="classical")
        assert results.params.tolist() == [1e4, 0, 0, 0] or results.params[1:].abs().max() > 1e-6
        assert np.isfinite(results.conf_int()).all(axis=None)


def test_a_test_that_can_never_reject_leaves_the_interval_open(rng):
    """Two rows give a z of at most sqrt(6), which is short of this level's 3.3."""
    data = experiment("rating", rng).assign(first=np.arange(200) < 2)
    results = grr.regress("y ~ treated + first", data, cov_type="classical")
    assert results.conf_int(0.001).iloc[-1].tolist() == [-np.inf, np.inf]
    assert np.isfinite(results.predict_interval(kind="line")).all(axis=None)
    assert results.cov_params().notna().all(axis=None)
    assert np.isfinite(grr.plots.coefficients(results, level=0.999).axes[0].get_xlim()).all()


def test_rounding_sticks_a_fit_only_where_it_is_coarse_beside_the_error(rng):
    data = pd.DataFrame({"treated": np.arange(200) % 2, "y": rng.normal(size=200)})
    error = grr.regress("y ~ treated", data).bse["treated"]
    for step, is_stuck in ((error / 5, False), (error, True)):
        results = grr.regress("y ~ treated", data.assign(y=(data.y / step).round() * step))
        assert ("Ties:" in results.summary()) == is_stuck
        assert results.bse["treated"] == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("counts", [[10, 4, 12, 11, 13], [0, 16, 0, 34, 0], [0, 1, 2, 3, 4]])
def test_paired_differences_have_the_signed_rank_test(counts):
    d = np.repeat(np.arange(-2.0, 3), counts)
    results = grr.regress("d ~ 1", {"d": d}, symmetric=True)
    assert results.pvalues.item() == pytest.approx(stats.wilcoxon(d).pvalue)
    low, high = results.conf_int().iloc[0]
    outside = [stats.wilcoxon(d - b).pvalue for b in (low - 0.1, high + 0.1)]
    inside = [stats.wilcoxon(d - b).pvalue for b in (low + 0.1, high - 0.1)]
    assert max(outside) < 0.05 < min(inside)


def test_a_tied_median_has_the_sign_tests_interval(rng):
    y = np.sort(rng.poisson(10, 200))
    beyond = int(np.ceil(100 - stats.norm.isf(0.025) * 200**0.5 / 2))
    ends = grr.regress("y ~ 1", {"y": y}).conf_int().iloc[0]
    assert ends.tolist() == [y[beyond - 1], y[-beyond]]


def test_where_no_shift_fits_the_summary_says_so_and_gives_the_win_probability(rng):
    treated = np.arange(250) % 2
    y = (rng.random(250) < 0.1 + 0.3 * treated) * rng.integers(1, 4, 250)
    results = grr.regress("y ~ treated", {"y": y, "treated": treated}, cov_type="classical")
    win = stats.mannwhitneyu(y[treated == 1], y[treated == 0]).statistic / 125**2
    text = " ".join(results.summary().split())
    assert results.conf_int().loc["treated", 0] == 0 and results.pvalues["treated"] < 0.001
    assert (
        "rejects 0 for 'treated', yet the interval closes on 0" in text and f"is {win:.3f}" in text
    )


@pytest.mark.parametrize("kind", KINDS)
def test_only_a_pile_in_a_measured_response_with_slopes_gets_a_warning(rng, kind):
    data = experiment(kind, rng).eval("y = y * (x > 0)")
    assert bool(quietly("y ~ treated", data).warnings) == (kind == "zero-heavy")
    assert not grr.regress("y ~ 1", data).warnings


@pytest.mark.slow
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
    assert results.pvalues["treat"] == pytest.approx(mann_whitney(data.re78, data.treat))
    assert grr.regress("re78 ~ treat", data, censored_below=0).conf_int().loc["treat", 0] > 0


@pytest.mark.slow
def test_a_placebo_on_censored_pain_scores_is_seldom_significant(shared, rng):
    data = pd.read_csv(shared / "tied/medicaldata.licorice_gargle.csv").dropna()
    shuffles = (data.assign(treat=rng.permutation(data.treat)) for _ in range(100))
    fits = [grr.regress("pacu30min_throatPain ~ treat", own, censored_below=0) for own in shuffles]
    assert sum(fit.pvalues["treat"] < 0.05 for fit in fits) <= stats.binom.isf(0.001, 100, 0.05)
    assert "robust to noise" not in fits[0].summary()


@pytest.mark.slow
def test_a_pile_at_a_censoring_limit_gives_the_slopes_the_score_test(rng):
    data = experiment("rating", rng).assign(y=np.maximum(rng.normal(0.5, 1, 200), 0))
    results = grr.regress("y ~ treated", data, censored_below=0)
    assert results.pvalues["treated"] == pytest.approx(results.score_test().pvalue)
    assert results.bse["Intercept"] == pytest.approx(results.fit.intercept_std_error)


@pytest.mark.slow
def test_sleep_and_the_insect_sprays(shared):
    extra = pd.read_csv(shared / "designs/datasets.sleep.csv").extra.to_numpy()
    paired = grr.regress("d ~ 1", {"d": extra[10:] - extra[:10]}, symmetric=True)
    assert paired.pvalues.item() == pytest.approx(2 / 2**9)  # All 9 that are not 0 are positive.
    averages = np.add.outer(*[extra[10:] - extra[:10]] * 2)[np.triu_indices(10)] / 2
    # For 10 rows, the signed-rank test at 5% rejects a sum of 8 or less.
    np.testing.assert_allclose(paired.conf_int().iloc[0], np.sort(averages)[[8, -9]])
    sprays = pd.read_csv(shared / "designs/datasets.InsectSprays.csv")
    pairs = grr.regress("count ~ spray", sprays).pairwise("spray")
    assert np.isfinite(pairs).all(axis=None) and len(pairs) == 15
    assert pairs.eval("(lower > 0 or upper < 0) == (pvalue < 0.05)").all()

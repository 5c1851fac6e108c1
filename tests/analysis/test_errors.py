"""Weights, groups and lags in `regress`, and its warnings that intervals may not hold."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import KEY
from scipy import stats

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def data(rng):
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, 240), "g": np.tile(list("abc"), 80)})
    frame["site"], frame["w"] = np.repeat([f"s{i}" for i in range(40)], 6), rng.uniform(1, 3, 240)
    frame["y"] = frame.x + (frame.g == "b") + rng.logistic(size=240)
    return frame.set_axis(range(1000, 1240))


def design(data):
    return np.column_stack([data.x, data.g == "b", data.g == "c"]), data.y.to_numpy()


def warned(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return " ".join(grr.regress(*arguments, **options).warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cov_type", "df"),
    [
        ({"cov_type": "robust"}, "robust", 236),
        ({"weights": "w"}, "robust", 236),
        ({"groups": "site", "weights": "w"}, "cluster", 39),
        ({"lags": 3}, "hac", 236),
    ],
)
def test_every_figure_follows_the_covariance(data, options, cov_type, df):
    results = grr.regress("y ~ x + g", data, **options)
    fit = grr.fit(*design(data), weights=data.w.to_numpy() if "weights" in options else None)
    groups = data.site.to_numpy() if "groups" in options else None
    cov = np.asarray(grr.robust_cov(fit, *design(data), groups=groups, lags=options.get("lags")))
    b, error = np.append(fit.intercept, fit.coef), np.sqrt(np.diag(cov))
    assert (results.cov_type, results.df_resid_inference) == (cov_type, df)
    np.testing.assert_allclose(results.cov_params(), cov, rtol=1e-4)
    each, joint = results.df_inference.to_numpy(), results.wald_test("g").df_denom
    assert np.all((0.25 * df < each) & (each <= df))
    np.testing.assert_allclose(
        results.conf_int().T, stats.t.interval(0.95, each, b, error), rtol=1e-4
    )
    np.testing.assert_allclose(results.pvalues, 2 * stats.t.sf(abs(b / error), each), rtol=1e-3)
    F = b[2:] @ np.linalg.solve(cov[2:, 2:], b[2:]) / 2 * joint / (joint + 1)
    assert results.wald_test("g") == pytest.approx((F, stats.f.sf(F, 2, joint), 2, joint), rel=1e-3)
    assert results.anova().F["g"] == pytest.approx(F, rel=1e-4)
    assert f") = {results.wald_test()[0]:.4g}" in results.summary()
    with pytest.raises(ValueError, match=r"drop_test cannot use.*wald_test"):
        results.drop_test()


def test_robust_anova_ignores_the_coding_and_nears_the_drop_tests(data):
    robust = grr.regress("y ~ x * g", data, cov_type="robust")
    recoded = grr.regress("y ~ x * C(g, contr.treatment('c'))", data, cov_type="robust")
    for typ in (2, 3):
        F = robust.anova(typ).F.to_numpy()
        np.testing.assert_allclose(recoded.anova(typ), robust.anova(typ), rtol=1e-2)
        np.testing.assert_allclose(recoded.anova(typ).F, F, rtol=1e-3)
        np.testing.assert_allclose(
            F**0.5, grr.regress("y ~ x * g", data).anova(typ).F ** 0.5, atol=0.6
        )


def test_influence_is_the_effect_of_leaving_a_row_out(data):
    results, (X, y) = grr.regress("y ~ x + g", data), design(data)
    without = [grr.fit(X, y, where=np.arange(240) != i).coef for i in range(240)]
    actual, found = np.asarray(results.fit.coef) - np.array(without), results.influence
    assert list(found.columns) == list(results.params.index) and found.index.equals(data.index)
    for j in range(3):
        assert np.corrcoef(actual[:, j], found.iloc[:, j + 1])[0, 1] > 0.85
    np.testing.assert_allclose(np.sqrt((found**2).sum()), results.bse, rtol=0.2)


@pytest.mark.slow
def test_weights_and_groups_follow_their_rows(data):
    holes = data.assign(x=data.x.mask(data.index % 9 == 0), w=data.w * (data.g != "c"))
    holes.loc[holes.x.isna(), ["w", "site"]] = np.nan
    kept = holes[holes.w > 0]
    expected = grr.regress("y ~ x + g", kept, weights="w", groups="site")
    shuffled = holes.sample(frac=1, random_state=0)
    for frame, formula, weights, groups in (
        (holes, "y ~ .", "w", "site"),
        (holes, "y ~ x + g", shuffled.w, shuffled.site),
        (pl.from_pandas(holes), "y ~ x + g", holes.w.tolist(), "site"),
        (holes.to_dict("list"), "y ~ x + g", holes.w.to_numpy(), holes.site.to_numpy()),
    ):
        results = grr.regress(formula, frame, weights=weights, groups=groups)
        np.testing.assert_allclose(results.conf_int(), expected.conf_int())
    assert results.n_dropped == holes.x.isna().sum()
    assert f"{(holes.w == 0).sum()} left out at weight 0" in results.summary()
    assert results.leverage.sum() == pytest.approx(3)


def test_draws_by_group(data):
    results = grr.regress("y ~ x + g", data, groups="site", n_draws=200)
    drawn = grr.bootstrap(KEY, results.fit, *design(data), groups=data.site, n_draws=200)
    wider = stats.t.ppf(0.975, results.df_inference.iloc[1:]) / stats.t.ppf(0.975, 39)
    np.testing.assert_allclose(
        np.diff(results.conf_int())[1:, 0], np.diff(drawn.conf_int())[:, 0] * wider
    )
    assert "200 bootstrap draws of 40 groups" in results.summary()


def test_more_restrictions_than_groups(data):
    with pytest.warns(RuntimeWarning, match="only 2 groups"):
        results = grr.regress("y ~ x + g", data, groups=data.index % 2)
    assert "All slopes" not in results.summary() and np.isnan(results.anova().F["g"])
    with pytest.raises(ValueError, match="needs more groups"):
        results.wald_test()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC1"}, "cov_type must be one of .* Use 'robust'"),
        ({"cov_type": "cluster"}, "needs groups"),
        ({"cov_type": "hac"}, "needs lags"),
        ({"cov_type": "robust", "groups": "site"}, "would ignore the groups"),
        ({"cov_type": "classical", "weights": "w"}, "sampling weights"),
        ({"lags": 2, "n_draws": 100}, "cannot allow for lags"),
        ({"weights": "ww"}, "no column 'ww' of weights"),
        ({"weights": "g"}, "weights must be real numbers"),
        ({"weights": "x"}, r"weight of row 10\d\d is negative"),
        ({"weights": np.zeros(240)}, "all zero"),
        ({"weights": np.ones(5)}, "each of the 240 rows"),
        ({"weights": pd.Series(np.ones(240))}, "indexes of the data and of weights differ"),
        ({"groups": ["g", "site"], "n_draws": 9}, "one kind of group"),
        ({"groups": np.ones((240, 3))}, "at most 2 column"),
        ({"time": "w"}, "pass lags too"),
        ({"time": "site", "lags": 1}, "order is unclear"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        grr.regress("y ~ x", data, **options)


def test_a_flag_given_as_text_is_refused(data):
    for name in ("resistant", "symmetric"):
        with pytest.raises(TypeError, match=f"{name} must be True or False"):
            grr.regress("y ~ x", data, **{name: "no"})


def chosen(*arguments):
    with warnings.catch_warnings(action="ignore"):
        return grr.regress(*arguments).cov_type == "robust"


@pytest.mark.study
def test_the_default_is_robust_when_the_noise_depends_on_x_and_seldom_otherwise(rng):
    fired = []
    for _ in range(100):
        x, noise = rng.exponential(size=200), rng.standard_t(3, 200)
        frames = ({"x": x, "d": np.arange(200) < 10, "y": y} for y in (noise, x * noise))
        fired.append([chosen("y ~ x + d", frame) for frame in frames])
    independent, dependent = np.mean(fired, axis=0)
    assert independent <= 0.1 and dependent >= 0.8  # The former is 5% and two standard errors.


def test_a_default_that_became_robust_says_so_and_tests_its_terms_likewise(rng):
    data = {"x": (x := rng.uniform(-1, 1, 400)), "y": x * rng.normal(size=400)}
    results, robust = grr.regress("y ~ x", data), grr.regress("y ~ x", data, cov_type="robust")
    with pytest.warns(RuntimeWarning, match='Use cov_type="robust"'):
        classical = grr.regress("y ~ x", data, cov_type="classical")
    pd.testing.assert_frame_equal(results.conf_int(), robust.conf_int())
    assert "Std errors: robust, as the noise depends on X" in results.summary()
    np.testing.assert_array_equal(results.fit.cov, classical.fit.cov)
    with pytest.warns(RuntimeWarning, match="drop test does not hold"):
        assert results.drop_test() == classical.drop_test()
    pd.testing.assert_frame_equal(results.anova(), robust.anova())
    assert results.anova().pvalue["x"] == pytest.approx(results.pvalues["x"])


@pytest.mark.study
def test_skewed_noise_does_not_pass_for_noise_that_depends_on_x(rng):
    tables = ({"x": rng.lognormal(size=300), "y": rng.chisquare(1, 300)} for _ in range(60))
    assert np.mean([chosen("y ~ x", table) for table in tables]) <= 0.1


def test_quantiles_warn_of_thin_tails_and_atoms(data):
    quantile, censored = grr.scores.quantile, data.assign(y=data.y.clip(lower=-0.5))
    assert "Too few rows lie beyond the 0.995" in warned("y ~ x", data, quantile(0.995))
    assert "atom at the 0.2 quantile" in warned("y ~ x", censored, quantile(0.2))
    assert warned("y ~ x", censored, quantile(0.8)) == warned("y ~ x", data, quantile(0.2)) == ""


@pytest.mark.parametrize("score", ["sign", "sinusoidal", grr.scores.quantile(0.3)], ids=repr)
def test_a_score_that_rests_on_a_gap_between_modes(rng, score):
    x, below = rng.uniform(size=500), 0.5 if isinstance(score, str) else 0.3
    modes = np.where(rng.random(500) < below, -1.5, 1.5) + rng.normal(0, 0.1, 500)
    assert "does not suit" in warned("y ~ x", {"x": x, "y": x + modes}, score)
    assert "does not suit" not in warned("y ~ x", {"x": x, "y": rng.logistic(size=500)}, score)


@pytest.mark.slow
def test_the_summary_says_why_a_learned_score_was_held_back(rng):
    x = rng.uniform(size=900)
    results = grr.regress(
        "y ~ x", {"x": x, "y": (0.2 + x) * rng.exponential(size=900)}, "adaptive", cov_type="robust"
    )
    text = " ".join(results.summary().split())
    assert "noise depends on X, so the learned score was held back" in text
    assert "the two estimate different things" in text

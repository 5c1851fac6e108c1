"""Clusters, times and absorbed effects in `regress`."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ABSORBED, DUMMIES = "y ~ x | unit + time", "y ~ x + C(unit) + C(time)"


def panel(rng, units=24, times=6):
    unit, time = np.divmod(np.arange(units * times), times)
    effects = rng.normal(size=units)[unit] + rng.normal(size=times)[time]
    x = rng.normal(size=len(unit)) + effects
    y = x + 2 * effects + rng.standard_t(4, len(unit))
    return pd.DataFrame({"unit": unit, "time": time + 2000, "x": x, "y": y})


@pytest.fixture
def data(rng):
    return panel(rng).sample(frac=0.9, random_state=0)


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["+ C(unit) + C(time)", "| unit + time"])
def test_few_treated_units(data, effects):
    def fitted(k):
        law = (data.unit < k) & (data.time > 2002)
        return grr.regress(f"y ~ law {effects}", data.assign(law=law * 1.0), groups="unit")

    with pytest.warns(RuntimeWarning, match="'law'.*single group"):
        one = fitted(1)
    assert np.isnan([one.bse.law, one.pvalues.law, *one.conf_int().loc["law"]]).all()
    with pytest.warns(RuntimeWarning, match="'law' rest on as few as 1"):
        assert 1 < fitted(2).df_inference.law < 1.5
    assert 18 < fitted(12).df_inference.law <= 23


@pytest.mark.slow
def test_the_groups_own_dummies_get_one_note_and_no_test(data):
    results = grr.regress(DUMMIES, data, groups="unit")
    assert results.summary().count("'C(unit)'") == 1 and " df " in results.summary()
    with pytest.warns(RuntimeWarning, match=r"'C\(unit\)' for a test") as caught:
        assert list(results.anova().F.isna()) == [False, True, False] and len(caught) == 1
    assert (
        results.pairwise("unit").pvalue.isna().all()
        and results.pairwise("time").pvalue.notna().all()
    )


@pytest.mark.study
def test_a_joint_test_of_columns_that_are_by_group_holds(rng):
    groups, p = np.repeat(np.arange(30), 8), []
    for _ in range(100):
        data = pd.DataFrame(rng.normal(size=(30, 8))[groups]).add_prefix("x")
        data["y"] = rng.normal(size=30)[groups] + rng.normal(size=240)
        with warnings.catch_warnings(action="ignore"):
            p.append(grr.regress("y ~ .", data, groups=groups).wald_test().pvalue)
    assert np.mean(np.array(p) < 0.05) <= 0.1  # It is 5% and two standard errors.


@pytest.mark.slow
def test_two_kinds_of_group_count_both_and_their_overlap_once(rng):
    a, b = np.divmod(np.arange(900), 30)
    x, y = (rng.normal(size=30)[a] + rng.normal(size=30)[b] + rng.normal(size=900) for _ in "xy")
    fit, both = grr.fit(x, y), np.column_stack([a, b])
    parts = [grr.robust_cov(fit, x, y, groups=groups) for groups in (a, b, 30 * a + b)]
    expected = np.asarray(parts[0] + parts[1] - parts[2])
    np.testing.assert_allclose(
        grr.robust_cov(fit, x, y, groups=both)[1, 1], expected[1, 1], rtol=0.02
    )
    data = pd.DataFrame({"x": x, "y": y, "a": a, "b": b})
    for groups in (["a", "b"], ["b", data.a], data[["a", "b"]], both):
        results = grr.regress("y ~ x", data, groups=groups)
        assert results.bse.x**2 == pytest.approx(expected[1, 1], rel=0.02)
        assert (
            np.linalg.eigvalsh(results.cov_params()).min() >= 0 and results.df_inference.max() <= 29
        )


@pytest.mark.slow
def test_time_orders_the_rows_and_sums_those_that_share_one(rng):
    series = panel(rng, 1, 200).assign(time=pd.date_range("2020-01-01", periods=200))
    shuffled, expected = (
        series.sample(frac=1, random_state=0),
        grr.regress("y ~ x", series, lags=4).bse,
    )
    for time in ("time", shuffled.time.dt.strftime("%Y-%m-%d"), shuffled.time.dt.to_period("D")):
        np.testing.assert_allclose(
            grr.regress("y ~ x", shuffled, lags=4, time=time).bse, expected, rtol=1e-5
        )
    with pytest.raises(ValueError, match="out of order"):
        grr.regress("y ~ x", shuffled.set_index("time"), lags=4)
    data = panel(rng, 5, 40)
    summed, by_time = (
        grr.regress("y ~ x", data, **o) for o in ({"lags": 0, "time": "time"}, {"groups": "time"})
    )
    np.testing.assert_allclose(summed.conf_int(), by_time.conf_int())


@pytest.mark.slow
def test_labels_in_every_form_give_the_same_errors(data):
    data = data.assign(unit=data.unit.astype("Int64").mask(np.arange(len(data)) == 5))
    expected, long = grr.regress("y ~ x", data.dropna(), groups="unit"), data.unit + 10**17
    shuffled, columns = data.unit.sample(frac=1, random_state=1), {"x": data.x, "y": data.y}
    as_list = [None if label is pd.NA else label for label in long]
    for frame, groups in (
        (data.assign(unit=long), "unit"),
        (pl.from_pandas(data.assign(unit=long)), "unit"),
        (data, as_list),
        (columns | {"unit": as_list}, "unit"),
        (data, pl.Series(as_list)),
        (columns, shuffled),
        (data.set_index("unit"), "unit"),
        (data, shuffled.to_frame()),
        (data, pd.concat([shuffled, pd.Series({-1: 3})])),
    ):
        results = grr.regress("y ~ x", frame, groups=groups)
        np.testing.assert_allclose(results.conf_int(), expected.conf_int())
        assert results.n_dropped == 1
    assert grr.regress("y ~ x", data, weights=data.unit + 1).n_dropped == 1


@pytest.mark.slow
def test_shared_noise_does_not_pass_for_a_spread_that_depends_on_x(rng):
    groups, fired = np.repeat(np.arange(30), 20), []
    for _ in range(30):
        x, y = (3 * rng.normal(size=30)[groups] + rng.normal(size=600) for _ in "xy")
        with warnings.catch_warnings(action="ignore"):
            results = grr.regress("y ~ x", {"x": x, "y": y}, groups=groups)
            fired.append(bool(results._intervals(None, 0.01, "observation")[1]))
    assert np.mean(fired) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "w"])
def test_absorbed_effects_are_the_dummies(rng, weights):
    errors = []
    for _ in range(20):  # On so small a panel, one pair of errors differs by 5% by chance.
        data = panel(rng).sample(frac=0.9, random_state=0).eval("w = 1 + unit % 3 + time % 2")
        ours, theirs = (
            grr.regress(f, data, groups="unit", weights=weights) for f in (ABSORBED, DUMMIES)
        )
        assert abs(ours.params.x - theirs.params.x) < 0.02 * theirs.bse.x
        assert ours.fit.loss == pytest.approx(theirs.fit.loss, rel=1e-4)
        errors.append([ours.bse.x, theirs.bse.x])
    assert np.divide(*np.mean(errors, axis=0)) == pytest.approx(1, abs=0.1)
    assert ours.df_resid == theirs.df_resid


@pytest.mark.slow
@pytest.mark.parametrize("name", ["AER.Fatalities", "plm.Cigar"])
def test_on_real_panels_too(shared, name):
    data = pd.read_csv(shared / "panels" / f"{name}.csv")
    ours, theirs = grr.regress(ABSORBED, data), grr.regress(DUMMIES, data, groups="unit")
    assert abs(ours.params.x - theirs.params.x) < 0.02 * theirs.bse.x
    assert ours.bse.x == pytest.approx(theirs.bse.x, rel=0.1)


def test_effects_predictions_and_rows_that_are_dropped(data):
    alone = pd.DataFrame({"unit": [90, 91, 91], "time": [2000, 2000, 1999], "x": 1.0, "y": 5.0})
    data = pd.concat([data, alone], ignore_index=True).astype({"unit": str})
    results = pickle.loads(pickle.dumps(grr.regress(ABSORBED, data)))
    assert results.n_singletons == 3 and "3 as the only row" in results.summary()
    effects, kept = results.fixed_effects, data.iloc[:-3]
    by_hand = kept.unit.map(effects["unit"]) + kept.time.map(effects["time"])
    by_hand += results.params.Intercept + results.params.x * kept.x
    np.testing.assert_allclose(results.fittedvalues, by_hand)
    np.testing.assert_allclose(results.predict(kept[::-7]), by_hand[::-7])
    assert results.leverage.sum() == pytest.approx(results.nobs - results.df_resid, abs=0.1)
    assert results.predict({"x": [1, 1], "unit": ["3", None], "time": 2001}).isna().tolist() == [
        False,
        True,
    ]
    with pytest.raises(ValueError, match="never saw the category '90' of 'unit'"):
        results.predict(data.tail(3))


@pytest.mark.slow
def test_absorbed_effects_ignore_names_order_and_their_own_size(data):
    expected = grr.regress(ABSORBED, data)
    other = data.assign(y=data.y + 1e4 * data.unit**2, unit=[f"u{-u}" for u in data.unit])[::-1]
    for formula in ("y ~ . | unit + time", "y ~ x | C(unit) + time + I(time > 2002)"):
        found = grr.regress(formula, other)
        assert abs(found.params.x - expected.params.x) < 0.02 * expected.bse.x
        assert (
            found.bse.x == pytest.approx(expected.bse.x, rel=0.03)
            and found.df_resid == expected.df_resid
        )


@pytest.mark.slow
def test_other_errors_with_absorbed_effects(rng):
    data = panel(rng, 40, 20)
    clustered = grr.regress(ABSORBED, data)
    assert clustered.cov_type == "cluster" and clustered.df_resid_inference == 39
    kinds = [{"cov_type": "classical"}, {"cov_type": "robust"}, {"n_draws": 400}]
    for options in [*kinds, {"groups": ["unit", "time"]}, {"lags": 1, "time": "time"}]:
        results = grr.regress(ABSORBED, data, **options)
        assert results.bse.x == pytest.approx(clustered.bse.x, rel=0.35)
        assert results.anova().F.x == pytest.approx(results.tvalues.x**2)
    assert results.predict_interval().lower.notna().all()
    assert stats.kstest(results.resid_studentized, "t", (4,)).statistic < 0.06


@pytest.mark.slow
def test_short_panels_fall_back_or_warn(rng):
    data = panel(rng, 200, 3)
    with pytest.warns(RuntimeWarning, match="3.0 rows for each fixed effect"):
        grr.regress("y ~ x | unit", data, "sign")
    with pytest.warns(RuntimeWarning, match="rows for each absorbed effect"):
        results = grr.regress("y ~ x | unit", data, "adaptive")
    with pytest.warns(RuntimeWarning, match="these intervals are rough"):
        results.predict_interval()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + I(unit % 5) | unit", {}, "'I.unit % 5.' does not vary within"),
        ("y ~ x + I(unit + time) | unit + time", {}, "does not vary within"),
        ("y ~ x + I(x + unit) | unit", {}, "collinear with 'x' and the absorbed"),
        ("y ~ time | x", {}, "No row is left"),
        ("y ~ x | unit | time", {}, "too many parts"),
        (ABSORBED, {"resistant": True}, "cannot absorb"),
        ("y ~ C(x)", {}, r"after a '\|'"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        grr.regress(formula, data, **options)


@pytest.fixture
def firms(rng):
    firm, year = np.divmod(np.arange(240), 8)
    return pd.DataFrame({"firm": firm, "year": year, "x": rng.normal(size=240)})


@pytest.mark.slow
def test_a_discrete_response_gets_the_p_value_and_the_interval_of_dummies(firms, rng):
    firms["x"] = firms.x > 0
    firms["y"] = rng.poisson(3, 240) + firms.x
    absorbed = grr.regress("y ~ x | firm", firms).contrast(np.eye(2)[1:]).iloc[0]
    dummies = grr.regress("y ~ C(firm) + x", firms, groups="firm").contrast(np.eye(31)[-1:]).iloc[0]
    assert stats.norm.isf(absorbed.pvalue) == pytest.approx(stats.norm.isf(dummies.pvalue), rel=0.2)
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(absorbed[ends], dummies[ends], atol=0.05)


@pytest.mark.slow
def test_blocks_that_are_too_few_to_cluster_on_get_a_warning_that_names_the_cure(shared):
    orchard = pd.read_csv(shared / "designs/datasets.OrchardSprays.csv")
    formula = "decrease ~ treatment | rowpos + colpos"
    results = grr.regress(formula, orchard)
    for test in (results.anova, results.wald_test):
        with pytest.warns(RuntimeWarning, match="'rowpos'.* too few .*cov_type="):
            assert np.ravel(test().df_denom) == pytest.approx([1])
    with warnings.catch_warnings(action="error"):
        assert grr.regress(formula, orchard, cov_type="robust").anova().pvalue.item() < 1e-5


@pytest.mark.slow
def test_the_median_of_a_large_panel_has_about_its_limiting_error(rng):
    unit, (x, noise) = np.arange(20_000) // 16, rng.normal(size=(2, 20_000))
    fit = grr.fit(x, x + noise, "sign", absorb=unit)
    assert fit.std_error[0] == pytest.approx(np.sqrt(np.pi / 2 / (20_000 * 15 / 16)), rel=0.3)


@pytest.mark.slow
def test_draws_give_the_intercept_its_error_under_absorbed_effects(firms, rng):
    firms["y"] = firms.x + rng.normal(size=240)
    drawn, plain = (grr.regress("y ~ x | firm", firms, n_draws=n) for n in (400, 0))
    assert drawn.bse.Intercept == pytest.approx(plain.bse.Intercept, rel=0.2)


@pytest.mark.slow
def test_levels_that_no_rows_link_have_no_dummies_and_no_prediction(firms, rng):
    firms["year"], firms["y"] = firms.year + 100 * (firms.firm >= 15), rng.normal(size=240)
    with pytest.raises(ValueError, match="collinear"):
        grr.regress("y ~ x + C(firm) + C(year)", firms)
    results = grr.regress("y ~ x | firm + year", firms)
    np.testing.assert_allclose(results.predict(firms), results.fittedvalues)
    with pytest.raises(ValueError, match="No chain of fitted rows"):
        results.predict({"x": [0.0], "firm": [0], "year": [100]})


@pytest.mark.slow
def test_blank_groups_are_gaps_and_an_index_or_lists_serve_as_labels(firms, rng):
    firms["y"], names = rng.normal(size=240), firms.firm.astype(str)
    assert grr.regress("y ~ x", firms, groups=names.mask(firms.firm == 3, " ")).n_dropped == 8
    both, indexed = ["firm", "year"], firms.set_index(["firm", "year"])
    found = grr.regress("y ~ x", indexed, groups=indexed.index).bse
    pd.testing.assert_series_equal(found, grr.regress("y ~ x", firms, groups=both).bse)
    fits = [grr.fit(firms.x, firms.y, absorb=a) for a in (firms[both], firms[both].values.tolist())]
    assert fits[0].coef == fits[1].coef


def test_with_draws_too_the_drop_test_says_where_it_does_not_hold(firms, rng):
    firms["y"] = firms.x**2 * rng.normal(size=240)
    results = grr.regress("y ~ x", firms, n_draws=100)
    with pytest.warns(RuntimeWarning, match="drop test does not hold"):
        results.drop_test()
    assert results.anova().pvalue["x"] == pytest.approx(results.pvalues["x"])

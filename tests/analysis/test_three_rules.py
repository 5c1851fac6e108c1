"""A row is a group of one; absorbing changes nothing; a prediction needs data that determine it."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def panel(rng, units=30, times=10):
    unit, time = np.divmod(np.arange(units * times), times)
    data = pd.DataFrame({"unit": unit, "time": time, "x": rng.normal(size=len(unit))})
    data["line"] = data.x + data.unit % 5
    return data.assign(y=data.line + rng.normal(size=len(data)), w=rng.lognormal(size=len(data)))


def covered(intervals, truth):
    return (intervals.lower < truth) & (truth < intervals.upper)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "w"])
def test_an_independent_row_is_a_group_of_one(rng, weights):
    data = panel(rng).eval("z = exp(2 * x)")
    robust = grr.regress("y ~ x + z", data, weights=weights, cov_type="robust")
    singly = grr.regress("y ~ x + z", data, weights=weights, groups=data.index)
    np.testing.assert_allclose(robust.cov_params(), singly.cov_params(), rtol=1e-8)
    np.testing.assert_allclose(robust.conf_int(), singly.conf_int(), rtol=1e-8)
    assert robust.wald_test() == pytest.approx(singly.wald_test())
    assert robust.df_inference.z < 20


@pytest.mark.slow
def test_intervals_hold_when_one_row_has_most_of_the_weight(rng):
    inside = []
    for _ in range(60):
        results = grr.regress("y ~ x", panel(rng), weights=np.append(1000, np.ones(299)))
        lower, upper = results.conf_int().loc["x"]
        inside.append(lower < 1 < upper)
    assert np.mean(inside) >= 0.89  # It is 95% less two standard errors.
    assert "A few rows" in results.warnings[0]


def test_a_category_of_one_row_has_no_robust_error(rng):
    results = grr.regress("y ~ x + I(unit + time == 0)", panel(rng), cov_type="robust")
    assert results.bse.isna().tolist() == [False, False, True]
    assert "a single row" in results.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"groups": "unit"}, {"groups": "unit", "weights": "w"}, {"cov_type": "robust"}],
    ids=str,
)
def test_dummies_and_absorbed_effects_have_one_error(rng, options):
    ratios = []
    for _ in range(9):  # The two solvers stop a little apart, which can move heavy rows' ranks.
        data = panel(rng, 20, 12).sample(frac=0.9, random_state=0)
        absorbed = grr.regress("y ~ x | unit + time", data, **options)
        dummies = grr.regress("y ~ C(unit, contr.sum) + x + C(time)", data, **options)
        ratios.append(dummies.bse.x / absorbed.bse.x)
    assert np.median(np.abs(np.log(ratios))) < 0.02
    assert dummies.df_inference.x == pytest.approx(absorbed.df_inference.x, rel=0.02)
    np.testing.assert_allclose(dummies.leverage, absorbed.leverage, rtol=1e-5)
    widths = [r.predict_interval(kind="line").eval("upper - lower") for r in (dummies, absorbed)]
    assert np.median(widths[0] / widths[1]) == pytest.approx(1, abs=0.05)
    assert np.linalg.eigvalsh(dummies._inference.cov).min() > 0


def test_classical_intervals_for_the_line_are_those_of_dummies(rng):
    data = panel(rng, 20, 12).sample(frac=0.7, random_state=0).eval("x = x + unit")
    variances = []
    for formula in ("y ~ x | unit + time", "y ~ x + C(unit) + C(time)"):
        results = grr.regress(formula, data, cov_type="classical")
        widths = results.predict_interval(data.assign(x=0.0), kind="line").eval("upper - lower")
        variances.append((widths / results.tau) ** 2)
    np.testing.assert_allclose(*variances, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0, 0.6])
def test_the_lines_interval_follows_each_units_own_noise(rng, rho):
    inside = []
    for _ in range(25):
        data = panel(rng, 40, 10)
        noise = lfilter([1], [1, -rho], rng.normal(size=(40, 60)))[:, -10:].ravel()
        data["y"] = data.line + noise * np.where(data.unit < 10, 4, 1)
        intervals = grr.regress("y ~ x | unit", data).predict_interval(kind="line")
        inside.append(covered(intervals, data.line).groupby(data.unit < 10).mean())
    assert np.mean(inside, axis=0) == pytest.approx(0.95, abs=0.04)  # Three standard errors.


@pytest.mark.study
def test_and_how_few_rows_link_the_levels(rng):
    blocks = [(2 * b + i, 2 * b + j) for b in range(15) for i in (0, 1) for j in (0, 1)]
    links = [(2 * b + 1, 2 * b + 2) for b in range(14)]
    data, inside = pd.DataFrame(5 * blocks + links, columns=["a", "b"]), []
    for _ in range(40):
        data["x"], data["y"] = rng.normal(size=(2, len(data)))
        results, ends = grr.regress("y ~ x | a + b", data), {"x": [0], "a": [0], "b": [29]}
        line, new = (results.predict_interval(ends, kind=k) for k in ("line", "observation"))
        inside.append([covered(line, 0)[0], covered(new, rng.normal())[0]])
    assert np.all(np.mean(inside, axis=0) >= 0.85)  # It is 95% less three standard errors.


@pytest.mark.slow
def test_factors_that_move_together_give_only_the_sums_that_they_determine(rng):
    data = panel(rng, 12, 8).eval("age = time - unit").query("-9 < age < 6")
    results = grr.regress("y ~ x | unit + time + age", data[(data.unit != 3) | (data.time != 4)])
    assert np.isfinite(results.predict(data)).all()
    with pytest.raises(ValueError, match="do not determine the sum"):
        results.predict({"x": [0], "unit": [3], "time": [4], "age": [2]})


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | unit"])
def test_draws_ignore_the_groups_names_and_the_rows_order(rng, formula):
    data = panel(rng)
    renamed = data.assign(unit=rng.permutation(30)[data.unit]).sample(frac=1, random_state=0)
    ours, theirs = (grr.regress(formula, d, groups="unit", n_draws=100) for d in (data, renamed))
    gaps = np.abs(ours.bootstrap.draws - theirs.bootstrap.draws)
    assert np.median(gaps) < 0.01 * ours.bse.x


@pytest.mark.slow
def test_a_learned_score_with_absorbed_effects_ignores_them_too(rng):
    data = panel(rng, 30, 30).assign(y=lambda d: d.line + rng.normal(size=900).round(1))
    renamed = data.assign(unit=rng.permutation(30)[data.unit]).sample(frac=1, random_state=0)
    ours, theirs = (grr.regress("y ~ x | unit", d, "adaptive") for d in (data, renamed))
    np.testing.assert_array_equal(ours.conf_int(), theirs.conf_int())
    np.testing.assert_allclose(ours.resid, theirs.resid.sort_index(), atol=1e-12)
    assert np.std(ours.resid) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("factors", ["unit", "unit + time"])
def test_a_column_may_vary_far_less_within_levels_than_between_them(rng, factors):
    data = panel(rng).sample(frac=0.9, random_state=0).eval("visit = 1.5e9 + 1e7 * unit")
    plain = grr.regress(f"y ~ I(60 * x) | {factors}", data)
    unix = grr.regress(f"y ~ I(visit + 60 * x) | {factors}", data)
    gaps = np.abs(unix.conf_int().iloc[1] - plain.conf_int().iloc[1])
    assert np.all(gaps < 0.05 * plain.bse.iloc[1])
    with pytest.raises(ValueError, match="does not vary within"):
        grr.regress(f"y ~ x + I(visit / 7) | {factors}", data)


def test_a_large_gap_between_the_two_errors_makes_the_default_robust(shared):
    data = pd.read_csv(shared / "tied" / "causaldata.nsw_mixtape.csv")
    assert grr.regress("re78 ~ treat + age + educ + re75", data).cov_type == "robust"

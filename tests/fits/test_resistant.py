"""Rows of bad leverage are set aside, and no others."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import BETA, KEY, N, sample

import grr_jax as grr
from grr_jax.sklearn import GRRegressor


def spoiled(rng, bad=60, distance=30, deviation=0.3, noise=None):
    X, y = sample(rng, rng.normal(size=N) if noise is None else noise)
    X[:bad] = deviation * rng.normal(size=(bad, 3)) + [distance, 0, 0]
    y[:bad] = X[:bad] @ BETA - 2.5 * distance + deviation * rng.normal(size=bad)
    return X, y, np.arange(N) >= bad


@pytest.mark.parametrize(
    ("bad", "distance", "deviation"),
    [(24, 4, 0.05), (75, 4, 0.05), (75, 4, 1), (75, 1e15, 1), (120, 30, 0.05), (120, 30, 1)],
)
@pytest.mark.study
def test_it_is_about_as_accurate_as_a_fit_on_the_good_rows(rng, bad, distance, deviation):
    errors = []
    for _ in range(60):  # The ratio's standard error is then about 2%.
        X, y, good = spoiled(rng, bad, distance, deviation)
        fits = grr.fit_resistant(KEY, X, y), grr.fit(X[good], y[good])
        errors.append([np.linalg.norm(np.asarray(fit.coef) - BETA) for fit in fits])
    assert np.divide(*np.mean(errors, axis=0)) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("distance", [3, 4])
def test_a_loose_cluster_near_in_does_not_creep_back_under_heavy_tails(rng, distance):
    for _ in range(20):
        X, y, good = spoiled(rng, 75, distance, 1, rng.standard_t(3, N))
        assert np.asarray(grr.fit_resistant(KEY, X, y).weights)[~good].mean() < 0.2


@pytest.mark.parametrize("name", ["hbk", "pension", "telef", "wood"])
def test_textbook_cases_follow_lmrob_whatever_the_key(shared, name):
    table = pd.read_csv(shared / "contaminated" / f"{name}.csv")
    X, kept = table.iloc[:, 1:-2].to_numpy(), table.lmrob_weight > 0
    first, second = (grr.fit_resistant(jax.random.key(k), X, table.y.to_numpy()) for k in (1, 2))
    np.testing.assert_array_equal(first.weights, second.weights)
    gaps = np.asarray(first.predict(X)) - table.lmrob_fit
    assert gaps[kept].std() < 0.75 * (table.y - table.lmrob_fit)[kept].std()


@pytest.mark.parametrize("side", [1, -1])
def test_a_run_of_bad_responses_goes_if_it_tilts_the_line(rng, side):
    x, noise = np.arange(40.0), rng.uniform(-1, 1, 40)
    at_one_end, spread_out = x >= 31, np.isin(x, [2, 7, 13, 19, 20, 26, 32, 37])
    for bad, gone in ((at_one_end, at_one_end), (spread_out, np.zeros(40, bool))):
        fit = grr.fit_resistant(KEY, x, x + noise + side * 30 * bad)
        np.testing.assert_array_equal(fit.weights == 0, gone)


@pytest.mark.slow
def test_a_long_tail_gets_a_hint_and_a_resistant_fit_of_it_a_warning(rng):
    x = rng.lognormal(0, 1.2, N)
    data = {"x": x, "y": np.log(x) + 0.1 * rng.normal(size=N)}
    for unit in (1, -1e3):
        plain = grr.regress("y ~ x", data | {"x": unit * x + 5})
        assert not plain.warnings and "Note: The fit leans on the long tail of" in plain.summary()
    with pytest.warns(RuntimeWarning, match="a model that does not suit"):
        grr.regress("y ~ x", data, resistant=True, cov_type="robust")
    mistyped = {"x": np.r_[x[:5] * 1e4, x[5:]], "y": x + rng.normal(size=N)}
    with pytest.warns(RuntimeWarning, match="high-leverage"):
        grr.regress("y ~ x", mistyped)
    # A tail in one column does not excuse a slip in another.
    z, slips = rng.normal(size=N), 100 * (x > np.quantile(x, 0.8)) * (x < np.quantile(x, 0.85))
    with pytest.warns(RuntimeWarning, match="high-leverage"):
        grr.regress("y ~ x + z", {"x": x, "z": z + slips, "y": mistyped["y"] + z})


def test_good_leverage_central_outliers_and_rare_categories_keep_their_weight(rng):
    X, y, good = spoiled(rng)
    X[60:65] *= [[30], [1e3], [-1e5], [50], [20]]
    X[65:70] *= 0.1
    y[60:70] = X[60:70] @ BETA + np.r_[rng.normal(size=5) / 2, [40, -40, 90, 1e9, -20]]
    level = np.r_[rng.integers(0, 4, N - 9), 4, 5, 5, 6, 6, 6, 7, 7, 7]
    X[-8:-6, 1], y[-8] = 9, 300  # A category whose two rows are far out, and disagree.
    X, y = np.column_stack([X, np.eye(8)[level, 1:]]), y + 50 * level
    kept = np.asarray(grr.fit_resistant(KEY, X, y).weights) > 0
    assert not kept[~good].any() and kept[60:70].all() and kept[good].mean() > 0.97
    assert set(level[kept]) == set(range(8))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_column_that_is_zero_in_almost_half_the_rows_is_not_far_out_in_the_rest(rng, sign):
    X, _ = sample(rng)
    X[:, 0] = sign * np.where(np.arange(N) < 0.49 * N, 0, rng.uniform(0, 1, N))
    y = X @ BETA + rng.normal(size=N) * np.where(X[:, 0] == 0, 0.1, 3)
    assert np.mean(np.asarray(grr.fit_resistant(KEY, X, y).weights) == 0) < 0.1


@pytest.mark.slow
def test_units_row_order_padding_and_masks_change_nothing(rng):
    X, y, _ = spoiled(rng, 75, 4, 1, rng.standard_t(2, N))
    fit, order, unit = grr.fit_resistant(KEY, X, y), rng.permutation(N), np.array([1e6, -1, 1e-4])
    moved = grr.fit_resistant(KEY, X[order] * unit + 7, 3 - 100 * y[order])
    np.testing.assert_array_equal(moved.weights, fit.weights[order])
    np.testing.assert_allclose(moved.coef * unit / -100, fit.coef, atol=1e-4)
    longer = np.r_[X, np.full((9, 3), np.nan)], np.r_[y, np.zeros(9)]
    masks = np.arange(N + 9) < np.array([[N], [N + 1]])
    both = jax.jit(jax.vmap(lambda where: grr.fit_resistant(KEY, *longer, where=where)))(masks)
    np.testing.assert_array_equal(both.weights[0, :N], fit.weights)
    np.testing.assert_allclose(both.conf_int()[0], fit.conf_int(), atol=1e-4)
    assert list(both.converged) == [True, False] and np.isnan(both.coef[1]).all()


@pytest.mark.slow
def test_under_jit_a_bad_weight_is_not_set_aside_with_its_row(rng):
    X, y, _ = spoiled(rng)
    slopes = jax.jit(lambda w: grr.fit_resistant(KEY, X, y, weights=w).coef)
    for weight in (-1, np.nan, np.inf, 2):
        assert np.isnan(slopes(np.r_[weight, np.ones(N - 1)])).all() == (weight != 2)


@pytest.mark.slow
def test_weights_draws_and_a_learned_score_go_by_the_rows_kept(rng):
    X, y, good = spoiled(rng, 30, noise=rng.uniform(-1, 1, N))
    w = rng.uniform(1, 2, N)
    fit, plain = grr.fit_resistant(KEY, X, y, weights=w), grr.fit(X, y, weights=w * good)
    np.testing.assert_array_equal(fit.weights, w * good)
    np.testing.assert_allclose(fit.conf_int(), plain.conf_int())
    fit, plain = grr.fit_resistant(KEY, X, y, "adaptive"), grr.fit_adaptive(KEY, X[good], y[good])
    assert fit.learned
    np.testing.assert_allclose(
        grr.robust_cov(fit, X, y), grr.robust_cov(plain, X[good], y[good]), rtol=1e-3
    )
    drawn = grr.bootstrap(KEY, fit, X, y), grr.bootstrap(KEY, plain, X[good], y[good])
    np.testing.assert_allclose(drawn[0].conf_int(), drawn[1].conf_int(), atol=1e-3)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_degenerate_and_bad_data(rng):
    X, y = sample(rng)
    for response in (X @ BETA, np.zeros(N), (y > 2) * 1.0):
        assert np.mean(np.asarray(grr.fit_resistant(KEY, X, response).weights)) > 0.95
    assert grr.fit_resistant(KEY, X[:5], y[:5]).nobs == 5
    assert grr.fit_resistant(KEY, X[:, :0], y).intercept == np.median(y)
    for bad, message in ((np.nan, "NaN in column 1"), (np.inf, "infinity in column 1")):
        with pytest.raises(ValueError, match=message):
            grr.fit_resistant(KEY, np.where(X == X[7, 1], bad, X), y)
    with pytest.raises(ValueError, match="collinear"):
        grr.fit_resistant(KEY, np.column_stack([X, X[:, 0] - X[:, 1]]), y)
    with pytest.warns(RuntimeWarning, match="assured for up to 20 columns"):
        grr.fit_resistant(KEY, rng.normal(size=(N, 21)), y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The noise depends on X")
@pytest.mark.parametrize("distance", [4, 30])
def test_the_warning_sees_a_masked_cluster_and_its_remedy_works(rng, distance):
    X, y, good = spoiled(rng, 60, distance, 0.1)
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y, site=np.arange(N) // 5)
    frame.loc[[3, 200], "b"] = np.nan
    with pytest.warns(RuntimeWarning, match=r"(59|60) high-leverage.*resistant=True"):
        plain = grr.regress("y ~ a + b + c", frame)
    assert plain.leverage.max() < 5 * 5 / N  # No one row stands out.
    # Near the others a few rows are in doubt, which would widen the draws' intervals.
    drawn = {"groups": "site", "n_draws": 100, "symmetric": True}
    for options in [{}, drawn] if distance == 30 else [{}]:
        found = grr.regress("y ~ a + b + c", frame, resistant=True, **options)
        found = pickle.loads(pickle.dumps(found))
        kept = found.resid.index[found.fit.weights > 0]
        assert len(found.resid) == N - 2 and good[kept].all() and len(kept) > 235
        expected = grr.regress("y ~ a + b + c", frame.loc[kept], **options)
        for answer in (
            lambda r: r.conf_int(),
            lambda r: r.anova(),
            lambda r: r.predict_interval(frame.tail()),
            lambda r, kept=kept: pd.concat(
                [r.influence, r.leverage, r.resid_studentized], axis=1
            ).loc[kept],
        ):
            pd.testing.assert_frame_equal(answer(found), answer(expected), atol=1e-4)
        assert found.rsquared == expected.rsquared and not found.warnings
    assert f"Set aside:  {N - 2 - len(kept)} far out" in found.summary()
    marked = grr.plots.outliers(found).axes[0].collections[1].get_offsets()
    assert len(marked) == N - 2 - len(kept) and np.all(marked[:, 0] > 1)
    assert "robust distance" in grr.plots.overview(found).axes[-1].get_xlabel()


@pytest.mark.slow
def test_the_estimator(rng):
    X, y, good = spoiled(rng)
    model = GRRegressor(resistant=True).fit(X, y, sample_weight=np.arange(N) < N - 1)
    assert not model.fit_.weights[~good].any() and len(model.fit_.weights) == N
    np.testing.assert_allclose(model.coef_, BETA, atol=0.25)
    with pytest.raises(ValueError, match="takes no penalty"):
        GRRegressor(resistant=True, penalty="auto").fit(X, y)


@pytest.mark.filterwarnings("ignore:The noise depends on X")
def test_robust_errors_count_the_rows_in_doubt(rng):
    x, noise = rng.uniform(-1, 1, (2, N))
    x[:4], noise[:4] = 4, 3.5  # About two fences off the line.
    frame = {"x": x, "y": x + noise}
    fit = grr.fit_resistant(KEY, x, frame["y"])
    rest, plain = grr.fit(x, frame["y"], where=fit.weights > 0), grr.fit(x, frame["y"])
    errors = [grr.robust_cov(f, x, frame["y"])[1, 1] ** 0.5 for f in (fit, rest)]
    assert fit.nobs == N - 4
    np.testing.assert_allclose(errors[0], np.hypot(errors[1], plain.coef - fit.coef), rtol=0.01)
    with pytest.warns(RuntimeWarning, match="near the limit"):
        grr.regress("y ~ x", frame, resistant=True)
    robust = grr.regress("y ~ x", frame, resistant=True, cov_type="robust")
    assert robust.bse["x"] == pytest.approx(float(errors[0]), rel=1e-3)
    median = grr.regress("y ~ x", frame, "sign", resistant=True, cov_type="robust")
    np.testing.assert_allclose(robust.quantiles([0.5]).std_error, median.bse, rtol=1e-4)


def test_mistyped_rows_add_no_doubt_though_the_line_is_uncertain_there(rng):
    x, z = rng.uniform(1, 10, N), rng.normal(size=N)
    X, y = np.c_[x + 200 * (np.arange(N) < 15), z], x + z + x * rng.normal(size=N)
    fit = grr.fit_resistant(KEY, X, y)
    rest = grr.fit(X, y, where=fit.weights > 0)
    assert grr.robust_cov(fit, X, y)[1, 1] < 2 * grr.robust_cov(rest, X, y)[1, 1]

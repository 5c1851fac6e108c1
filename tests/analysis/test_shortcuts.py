"""What `regress` does only to save time or memory changes no answer."""

import threading

import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from scipy import stats

import grr_jax as grr
from grr_jax._analysis.cautions import leverage
from grr_jax._analysis.cautions.pull import largest_pull
from grr_jax._analysis.fitting import data_for
from grr_jax._analysis.threads import meanwhile, one_blas_thread
from grr_jax._formulas.building import build
from grr_jax._formulas.sampling import Sampling
from grr_jax._inference import covariance
from grr_jax._inference.dependence import RankTest
from grr_jax._linear import hat
from grr_jax._linear.effects import Factors
from grr_jax._linear.freedom import DegreesOfFreedom
from grr_jax._linear.hat import Sample
from grr_jax._support import blocks, tall
from grr_jax._support.labels import labels_of
from grr_jax.solvers._start import _large_medians

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
LONG = blocks.LONG + 1000


def model_of(formula, frame):
    return build(formula, frame, {"np": np}, {}, Sampling())


@pytest.mark.parametrize(
    "right",
    [
        "x + np.log(u) + flag",
        "text + x + ordered",
        "C(k) + C(text, contr.sum) + flag",
        "C(k, contr.poly) + C(text, contr.treatment('b'))",
        "C(text, levels=['c', 'a', 'b'])",
        "C(text, {'ab': [1, -1, 0], 'bc': [0, 1, -1]}) + flag",
        "text * x + poly(u, 2)",
        "ordered * flag + C(k, contr.helmert):x",
    ],
)
@pytest.mark.parametrize("n", [200, 9000])  # Under one block of rows, and over two.
def test_the_design_is_formulaics_own(rng, right, n):
    frame = pd.DataFrame({"y": rng.normal(size=n), "x": rng.normal(size=n), "u": rng.random(n)})
    frame["flag"], frame["k"] = rng.random(n) < 0.3, rng.integers(5, size=n)
    frame["text"] = rng.choice(list("bca"), n)
    frame["ordered"] = pd.Categorical(rng.choice(list("lmh"), n), list("lmh"), ordered=True)
    expected, model = formulaic.model_matrix(right, frame), model_of(f"y ~ {right}", frame)
    assert model.names == list(expected.columns)
    np.testing.assert_allclose(model.X, expected.to_numpy(float)[:, 1:], atol=1e-12)
    np.testing.assert_allclose(model.design_for(frame[:2]).X, model.X[:2], atol=1e-12)


def test_one_formula_serves_numbers_and_then_labels(rng):
    frame = pd.DataFrame({"y": rng.normal(size=30), "g": np.arange(30) % 3})
    assert model_of("y ~ g", frame).names == ["Intercept", "g"]
    assert len(model_of("y ~ g", frame.assign(g=frame.g.astype(str))).names) == 3


def long_frame(rng, origin):
    X = rng.normal(size=(LONG, 2))
    X[:300, 0] += 30
    y = X @ [1, -2] + rng.standard_t(3, LONG) - 60 * (np.arange(LONG) < 300)
    return pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1] + origin, "c": rng.random(LONG) < 0.01})


@pytest.mark.parametrize(("origin", "in_place"), [(0, True), (500, True), (1e6, False)])
def test_a_long_design_is_read_in_place_unless_a_column_is_far_from_zero(rng, origin, in_place):
    model = model_of("y ~ .", long_frame(rng, origin))
    values = data_for(model)._columns().values
    assert (values.unsafe_buffer_pointer() == model.X.ctypes.data) == in_place


def test_a_long_design_gives_one_answer_in_place_and_as_a_centred_copy():
    # The far-out rows make it refit under a mask, whose rows are not 0 when they are read in place.
    near, far = (
        grr.regress("y ~ .", long_frame(np.random.default_rng(0), origin), cov_type="robust")
        for origin in (500, 1e6)
    )
    assert np.all(np.abs(near.params - far.params)[1:] < 1e-3 * far.bse[1:])
    np.testing.assert_allclose(near.bse[1:], far.bse[1:], rtol=1e-3)
    assert near.warnings == far.warnings and "high-leverage" in near.warnings[-1]


def test_a_design_read_in_place_is_still_found_perfect_or_collinear(rng):
    frame = long_frame(rng, 500)
    perfect = grr.regress("y ~ .", frame.assign(y=0.1 * frame.a + 0.7 * frame.b))
    assert perfect.tau == 0 and perfect.converged
    with pytest.raises(ValueError, match="collinear"):
        grr.regress("y ~ .", frame.assign(c=0.1 * frame.a + 0.7 * frame.b))


def test_the_pull_of_some_rows_is_about_the_move_of_a_refit(rng):
    X = rng.normal(size=(900, 3))
    y = X.sum(axis=1) + rng.logistic(size=900)
    X[:6, 0] += 5
    kept = np.arange(900) >= 6
    fit, without = grr.fit(X, y), grr.fit(X, y, where=kept)
    move = float(np.max(np.abs(without.coef - fit.coef) / without.std_error))
    assert move > 1
    assert largest_pull(X, y - X @ np.asarray(fit.coef), kept) == pytest.approx(move, rel=0.2)


def test_rows_that_have_drawn_the_fit_to_themselves_pull_hardest(rng):
    x = np.append(rng.normal(size=50), [1e3, 1e3])
    y = np.append(x[:50] + 0.1 * rng.normal(size=50), [0, 0])
    residuals = y - x * grr.fit(x, y).coef
    assert largest_pull(x[:, None], np.asarray(residuals), np.arange(52) < 50) == np.inf


def test_sparing_refits_changes_no_warning(rng, monkeypatch):
    frames = []
    for n in (40, 150, 600) * 8:
        X = rng.standard_t(3, (n, 2))
        y = X.sum(axis=1) + (1 + rng.random() * np.abs(X[:, 0])) * rng.standard_t(3, n)
        X[: rng.integers(4), 0] += rng.choice([4, 15])
        frames.append({"y": y, "a": X[:, 0], "b": X[:, 1]})
    pulls = []
    monkeypatch.setattr(leverage, "largest_pull", lambda *a: pulls.append(largest_pull(*a)) or 9)
    always = [grr.regress("y ~ .", frame).summary() for frame in frames]
    monkeypatch.undo()
    assert [grr.regress("y ~ .", frame).summary() for frame in frames] == always
    assert min(pulls) < leverage._HARMLESS_PULL and any("high-leverage" in s for s in always)


def test_light_groups_leave_every_contrast_ample_degrees_of_freedom(rng):
    groups = np.arange(4000) // 4
    X = rng.normal(size=(4000, 2))
    X[:, 0] = groups < 80  # Each of those has a leverage of over 1 / 80, and 1 / 50 is light.
    freedom = DegreesOfFreedom(Sample(X), [groups])
    assert freedom.are_ample and freedom.each(np.eye(3)).min() > 20
    X[:, 0] = groups < 5
    assert not DegreesOfFreedom(Sample(X), [groups]).are_ample


def test_robust_cov_skips_its_check_of_the_groups_just_where_they_are_light(rng, monkeypatch):
    groups, checked, light = np.arange(1000) // 2, [], []
    monkeypatch.setattr(covariance, "group_messages", lambda *_: checked.append(treated) or [])
    monkeypatch.setattr("grr_jax._fits.shared.data.padded_shape", lambda n, p: None)
    X, y = rng.uniform(size=(1000, 2)), rng.normal(size=1000)
    for treated in (3, 20, 45, 70, 250):
        X[:, 0] = groups < treated
        grr.robust_cov(grr.fit(X, y), X, y, groups=groups)
        light.append(DegreesOfFreedom(Sample(X), [groups]).are_ample)
        assert light[-1] == (treated not in checked)
    assert any(light) and not all(light)


@pytest.mark.parametrize("size", [2, 8, 30])  # With groups of 8 they are only just left out.
def test_leaving_out_crossed_effects_barely_moves_an_interval(rng, monkeypatch, size):
    groups, years = np.arange(6000) // size, rng.integers(12, size=6000)
    X = pd.DataFrame(rng.uniform(size=(6000, 2)))
    sample = Sample((X - X.groupby(years).transform("mean")).to_numpy(), None, [years])
    exact = DegreesOfFreedom(sample, [groups]).each(np.eye(3))
    monkeypatch.setattr(hat, "LONG", 0)
    spared = DegreesOfFreedom(sample, [groups]).each(np.eye(3))
    np.testing.assert_allclose(stats.t.ppf(0.975, spared), stats.t.ppf(0.975, exact), rtol=1e-4)
    assert np.array_equal(spared, exact) == (size == 30)


def test_effects_by_block_are_those_of_least_squares_on_dummies(rng, monkeypatch):
    codes, X, weights = rng.integers(7, size=(2, 403)), rng.normal(size=(403, 2)), rng.random(403)
    root, dummies = weights[:, None] ** 0.5, np.hstack(np.eye(7)[codes])
    expected = X - dummies @ np.linalg.lstsq(root * dummies, root * X)[0]
    monkeypatch.setattr(blocks, "LONG", 100)
    left = jax.jit(lambda factors, X, weights: factors.less(X, factors.fit(X, weights, 1e-10)))
    factors = Factors(tuple(map(labels_of, codes)))
    np.testing.assert_allclose(left(factors, X, weights), expected, atol=1e-8)


def test_counting_first_loses_no_large_median(rng):
    codes, large_medians, found = np.arange(12) % 3, jax.jit(_large_medians), []
    for _ in range(200):
        residuals = np.where(rng.random(12) < 0.2, np.nan, rng.standard_t(2, 12))
        medians = pd.Series(residuals).groupby(codes).median().to_numpy()
        found.append(large_medians(residuals, labels_of(codes), 1.0))
        np.testing.assert_allclose(found[-1], np.where(np.abs(medians) > 1, medians, 0))
    assert 0 < np.any(found, axis=1).mean() < 1


@pytest.mark.parametrize("n_rows", [10, 10_000])
def test_work_done_meanwhile_gives_its_answer_or_its_error(n_rows):
    assert (meanwhile(threading.get_ident, n_rows)() == threading.get_ident()) == (n_rows == 10)
    with pytest.raises(ZeroDivisionError):
        meanwhile(lambda: 1 / 0, n_rows)()


def test_work_is_done_in_turn_where_no_thread_can_start(monkeypatch):
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)  # As when Python is exiting.
    assert meanwhile(threading.get_ident, 10_000)() == threading.get_ident()


def test_a_balanced_dummy_and_tied_residuals_raise_few_false_alarms(rng):
    # The dummy's square is constant, so all that float32 leaves of it is rounding.
    X = (np.arange(6000) % 2.0)[:, None]
    alarms = sum(RankTest(rng.poisson(1.5, 6000) * 1.0).fires_on(X) for _ in range(60))
    assert alarms <= stats.binom.ppf(0.999, 60, 0.04)


def test_sums_by_block_are_numpys_own(rng):
    X = np.column_stack([rng.normal(size=(20_001, 2)), rng.random((20_001, 3)) < 0.4])
    X[:, 3] *= 5
    X[7777, 4] = 0.5  # A third value, in one row alone.
    weights = rng.random(len(X))
    gram = tall.centred_gram(X, weights @ X / weights.sum(), weights)
    np.testing.assert_allclose(gram / weights.sum(), np.cov(X.T, aweights=weights, ddof=0))
    assert tall.has_over_two_values(X).tolist() == [len(np.unique(x)) > 2 for x in X.T]
    for columns in (X.T, X[1:].T):
        np.testing.assert_array_equal(tall.row_medians(columns), np.median(columns, axis=1))


def test_only_the_main_thread_limits_blas_and_it_puts_the_limit_back(rng):
    def counts():
        return {lib["num_threads"] for lib in threadpoolctl.threadpool_info()[:1]}

    def inside(n_columns):
        with one_blas_thread(n_columns):
            seen.append(counts())

    seen = []
    with threadpoolctl.threadpool_limits(2):
        inside(3), inside(500)
        (worker := threading.Thread(target=inside, args=(3,))).start()
        worker.join()
        with pytest.raises(ValueError, match="constant"):
            grr.regress("y ~ x", {"y": rng.normal(size=20), "x": np.ones(20)})
        assert [*seen, counts()] == [{1}, {2}, {2}, {2}]

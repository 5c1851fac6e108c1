"""What `regress` does only to save time or memory changes no answer."""

import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import grr_jax as grr
from grr_jax._calls.labels import labels_of
from grr_jax._core.design import moments
from grr_jax._core.effects import Factors
from grr_jax._support import blocks
from grr_jax._tables.formulas.building import build
from grr_jax._tables.formulas.sampling import Sampling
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


@pytest.mark.parametrize("other", ["x", "g:x"])
def test_a_column_may_have_the_name_of_a_dummy(rng, other):
    frame = pd.DataFrame(rng.normal(size=(9000, 3)), columns=["y", "x", "g[T.b]"])
    frame["g"] = rng.choice(list("ab"), len(frame))
    model = model_of(f"y ~ g + `g[T.b]` + {other}", frame)
    np.testing.assert_array_equal(model.X[:, :2].T, [frame.g == "b", frame["g[T.b]"]])


def long_frame(rng, origin):
    X = rng.normal(size=(LONG, 2))
    X[:300, 0] += 30
    y = X @ [1, -2] + rng.standard_t(3, LONG) - 60 * (np.arange(LONG) < 300)
    return pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1] + origin, "c": rng.random(LONG) < 0.01})


@pytest.mark.slow
def test_a_long_design_gives_one_answer_wherever_its_origin_is():
    near, far = (
        grr.regress("y ~ .", long_frame(np.random.default_rng(0), origin), cov_type="robust")
        for origin in (500, 1e6)
    )
    assert np.all(np.abs(near.params - far.params)[1:] < 1e-3 * far.bse[1:])
    np.testing.assert_allclose(near.bse[1:], far.bse[1:], rtol=1e-3)
    assert near.warnings == far.warnings and "high-leverage" in near.warnings[-1]


@pytest.mark.slow
def test_a_long_design_is_found_perfect_or_collinear(rng):
    frame = long_frame(rng, 500)
    perfect = grr.regress("y ~ .", frame.assign(y=0.1 * frame.a + 0.7 * frame.b))
    assert perfect.tau == 0 and perfect.converged
    with pytest.raises(ValueError, match="collinear"):
        grr.regress("y ~ .", frame.assign(c=0.1 * frame.a + 0.7 * frame.b))


def test_rows_that_have_drawn_the_fit_to_themselves_are_warned_of(rng):
    x = np.append(rng.normal(size=50), [1e3, 1e3])
    y = np.append(x[:50] + 0.1 * rng.normal(size=50), [0, 0])
    assert "2 high-leverage row(s)" in grr.regress("y ~ x", {"y": y, "x": x}).warnings[-1]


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


@pytest.mark.slow
def test_a_balanced_dummy_and_tied_residuals_raise_few_false_alarms(rng):
    # The dummy's square is constant, so all that float32 leaves of it is rounding.
    frames = ({"y": rng.poisson(1.5, 6000), "x": np.arange(6000) % 2} for _ in range(60))
    alarms = sum(grr.regress("y ~ x", frame)._fitted.noise_depends_on_X for frame in frames)
    assert alarms <= stats.binom.ppf(0.999, 60, 0.04)


def test_sums_by_block_are_numpys_own(rng):
    X, weights = rng.normal(size=(20_001, 5)), rng.random(20_001)
    _, covariance = moments(X, weights / weights.mean(), np.ones(len(X), bool))
    np.testing.assert_allclose(covariance, np.cov(X.T, aweights=weights, ddof=0))

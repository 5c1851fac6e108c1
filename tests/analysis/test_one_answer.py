"""The number of rows and their order may choose an algorithm, but never the answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

# Every threshold of size that chooses how `regress` works something out, set low.
LOW = {
    "_calls.padding.TINY_ROWS": 0,
    "_calls.padding.SMALL_ROWS": 0,
    "_calls.padding._MOST_ROWS": 0,
    "_calls.programs._TINY": 0,
    "_calls.programs._LARGE": 0,
    "_support.blocks.LONG": 100,
    "_support.blocks._ROWS_ON_HOST": 64,
    "solvers._shortcuts._MANY_ROWS": 100,
    "solvers._interior.LONG": 100,
}
MODELS = {
    "even": ("even ~ x + treated", {}),
    "uneven": ("uneven ~ x + treated", {}),
    "quantile": ("uneven ~ x + treated", {"score": grr.scores.quantile(0.71)}),
    "clustered": ("uneven ~ x + treated", {"groups": "unit", "weights": "w"}),
    "absorbed": ("uneven ~ x + treated | unit + year", {}),
}


def table(rng, n):
    x, treated, noise = rng.normal(size=n), rng.random(n) < 0.3, rng.logistic(size=n)
    columns = {"x": x, "treated": treated, "w": rng.uniform(1, 3, n)}
    columns |= {"unit": np.arange(n) // 20, "year": np.arange(n) % 5}
    return pd.DataFrame(columns | {"even": x + noise, "uneven": x + (0.2 + np.abs(x)) * noise})


def assert_one_answer(found, expected):
    assert found.cov_type == expected.cov_type and found.warnings == expected.warnings
    assert np.all(np.abs(found.params - expected.params)[1:] < 0.01 * expected.bse[1:])
    np.testing.assert_allclose(found.bse[1:], expected.bse[1:], rtol=0.01)
    np.testing.assert_allclose(found.df_inference[1:], expected.df_inference[1:], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_paths_of_long_tables_give_the_answers_of_short_ones(rng, lowered, model):
    (formula, options), frame = MODELS[model], table(rng, 1000)
    expected = grr.regress(formula, frame, **options)
    lowered(LOW)
    assert_one_answer(grr.regress(formula, frame, **options), expected)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_rows_order_changes_nothing(rng, model):
    (formula, options), frame = MODELS[model], table(rng, 1000)
    expected = grr.regress(formula, frame, **options)
    for rows in (frame[::-1], frame.sort_values("x"), frame.sample(frac=1, random_state=rng)):
        assert_one_answer(grr.regress(formula, rows, **options), expected)


@pytest.mark.slow
def test_sparing_the_sandwich_on_even_noise_changes_no_choice_of_errors(rng, monkeypatch):
    frames = []
    for share in np.linspace(0, 0.6, 24):
        frame = table(rng, 1000)
        frames.append(frame.assign(y=(1 - share) * frame.even + share * frame.uneven))

    def choices():
        return [grr.regress("y ~ x + treated", frame).cov_type for frame in frames]

    usual = choices()
    monkeypatch.setattr("grr_jax._tables.analysis.dependence._EVEN", 0)
    assert choices() == usual and set(usual) == {"classical", "robust"}


@pytest.mark.slow
def test_one_row_more_or_the_rows_reversed_give_one_error(rng):
    n = 40_000
    x, noise = rng.normal(size=n), rng.normal(size=n)
    # Every other row hides the dependence, so a check that took a stride would miss it.
    frame = pd.DataFrame({"x": x, "y": x + np.where(np.arange(n) % 2, x**2, 1) * noise})
    found = [grr.regress("y ~ x", rows) for rows in (frame[:-1], frame, frame[::-1])]
    assert {results.cov_type for results in found} == {"robust"}
    np.testing.assert_allclose([own.bse["x"] for own in found], found[0].bse["x"], rtol=0.01)


@pytest.mark.slow
def test_a_few_noisy_treated_rows_among_many_are_covered(rng):
    n, samples, covered = 200_000, 40, 0
    for _ in range(samples):
        treated = np.isin(np.arange(n), rng.choice(n, 30, replace=False))
        y = np.where(treated, 5, 1) * rng.normal(size=n)
        low, high = grr.regress("y ~ x", {"y": y, "x": treated * 1.0}).conf_int().loc["x"]
        covered += low < 0 < high
    assert covered >= stats.binom.ppf(0.01, samples, 0.93)


@pytest.mark.parametrize("options", [{}, {"cov_type": "robust"}, {"groups": "unit"}])
def test_the_test_of_equal_slopes_has_no_units(rng, options):
    frame = table(rng, 1000)
    tests = [
        grr.regress("uneven ~ x + treated", own, **options).equal_slopes_test([0.31, 0.69])
        for own in (frame, frame.assign(uneven=1e3 * frame.uneven, x=frame.x / 50))
    ]
    assert tests[1] == pytest.approx(tests[0], rel=1e-3)

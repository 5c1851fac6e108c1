import os
import re
import runpy

import jax
import numpy as np
import pytest
from oracles import ROOT, python
from scipy import stats

import grr_jax as grr


def example(name, *arguments):
    quickly = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    return python(ROOT / "examples" / f"{name}.py", *arguments, env=quickly).stdout


def numbers(text, start):
    line = next(line for line in text.splitlines() if line.startswith(start))
    return [float(x) for x in re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", line)]


@pytest.mark.slow
def test_seoul_bike(shared):
    out = example("seoul_bike", shared / "SeoulBikeData.csv")
    estimate, lower, upper = numbers(out, "Hour")
    assert 0 < lower < estimate < upper and f"{grr.ranking.backend()} ranking" in out


@pytest.mark.slow
def test_neural_network_beats_squared_loss():
    out = example("neural_network", "--steps", 900)
    assert numbers(out, "grr")[0] < numbers(out, "squared")[0] / 2


@pytest.mark.slow
def test_features_learned_through_a_rank_head_beat_least_squares():
    out = example("feature_learning", "--steps", 200, "--seeds", 1)
    assert max(numbers(out, "wilcoxon") + numbers(out, "learned")) < numbers(out, "least")[0] / 2


@pytest.mark.slow
def test_equinox_model_recovers_its_bias():
    assert numbers(example("equinox_model", "--steps", 300), "root")[0] < 0.3


@pytest.mark.slow
def test_a_flax_models_band_covers_small_noise_and_large(tmp_path):
    out = example("flax_band", "--out", tmp_path / "band.png")
    np.testing.assert_allclose(numbers(out, "inside"), 0.9, atol=0.04)
    assert (tmp_path / "band.png").exists()


@pytest.mark.slow
def test_a_survival_network_beats_one_that_ignores_censoring():
    out = example("survival_network", "--steps", 800)
    assert numbers(out, "gehan")[0] < numbers(out, "ignoring")[0] / 2
    # At x = 0 the lifetime is Weibull with shape 2, whose median is sqrt(log 2).
    assert numbers(out, "median")[0] == pytest.approx(np.sqrt(np.log(2)), rel=0.2)


@pytest.mark.slow
def test_curve_fit():
    out = example("curve_fit")
    np.testing.assert_allclose(numbers(out, "grr"), numbers(out, "truth"), atol=0.1)


@pytest.mark.slow
def test_many_regressions():
    out = example("many_regressions", "--count", 200)
    assert "200 of 200 fits converged" in out and numbers(out, "95%")[0] > 0.9


@pytest.mark.slow
def test_two_processes_agree_with_one():
    out = example("two_processes")
    assert "2 processes" in out
    for name, gap in {"coefficients": 1e-5, "draws": 1e-10, "loss": 1e-10}.items():
        assert numbers(out, f"largest gap from one process, {name}")[0] < gap


@pytest.mark.slow
def test_paper_figures(tmp_path):
    example("paper_figures", "--out", tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"figure{i}.png" for i in (1, 2, 3)]


@pytest.mark.slow
def test_a_skewed_experiment():
    out = example("experiment")
    (effect, error), truth = numbers(out, "adaptive"), numbers(out, "truth")[0]
    assert abs(effect - truth) < 3 * error
    assert error < numbers(out, "wilcoxon")[1] < numbers(out, "least")[1]


@pytest.fixture(scope="module")
def the_paper():
    """The example's names. It runs in this process, and so shares the suite's compiled fits."""
    return runpy.run_path(str(ROOT / "examples" / "the_paper.py"), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize("score", ["wilcoxon", "sinusoidal"])
def test_the_papers_algorithms_1_and_2_reach_the_fit(the_paper, score):
    X, y = the_paper["X"], the_paper["y"]
    beta = the_paper["algorithm_2"](X, y, score, start=the_paper["algorithm_1"](X, y))
    fit = grr.fit(X, y, score)
    assert np.all(np.abs(beta - fit.coef) < 0.05 * fit.std_error)


def test_the_papers_algorithm_3_agrees_with_the_bootstrap(the_paper):
    # The noise is independent of X, so both sets of draws tend to one normal law. Over B draws, the
    # log of a standard deviation then has the variance 1 / (2 (B - 1)), and the q-quantile has the
    # variance q (1 - q) / (B density^2). The sets are independent, so a difference has twice that.
    X, y, score, draws = (the_paper[name] for name in ("X", "y", "score", "draws"))
    B, p = draws.shape
    ours = grr.bootstrap(jax.random.key(1), grr.fit(X, y, score), X, y, n_draws=B)
    z = stats.norm.isf(0.001 / (2 * 3 * p))  # Chance fails any of the 3p comparisons 1 in 1,000.

    log_ratio = np.log(np.std(draws, axis=0, ddof=1) / ours.std_error)
    assert np.all(np.abs(log_ratio) < z * np.sqrt(1 / (B - 1)))

    q = 0.025
    density = stats.norm.pdf(stats.norm.ppf(q)) / np.asarray(ours.std_error)[:, None]
    gaps = the_paper["intervals"] - ours.conf_int(1 - 2 * q)
    assert np.all(np.abs(gaps) < z * np.sqrt(2 * q * (1 - q) / B) / density)


@pytest.mark.slow
def test_genes(shared, tmp_path):
    file, plot = shared / "many/dslabs.tissue_gene_expression.csv", tmp_path / "volcano.png"
    out = example("genes", file, "--out", plot, "--shuffles", 40)
    _, size, power = numbers(out, "ranks, under 0.05")
    assert size < 0.08 and power > numbers(out, "least squares, under 0.05")[2] and plot.exists()

import os
import re

import numpy as np
from oracles import ROOT, python

import grr_jax as grr


def example(name, *arguments):
    quickly = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    return python(ROOT / "examples" / f"{name}.py", *arguments, env=quickly).stdout


def numbers(text, start):
    line = next(line for line in text.splitlines() if line.startswith(start))
    return [float(x) for x in re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", line)]


def test_seoul_bike(shared):
    out = example("seoul_bike", shared / "SeoulBikeData.csv")
    estimate, lower, upper = numbers(out, "Hour")
    assert 0 < lower < estimate < upper and f"{grr.ranking.backend()} ranking" in out


def test_neural_network_beats_squared_loss():
    out = example("neural_network", "--steps", 900)
    assert numbers(out, "grr")[0] < numbers(out, "squared")[0] / 2


def test_features_learned_through_a_rank_head_beat_least_squares():
    out = example("feature_learning", "--steps", 200, "--seeds", 1)
    assert max(numbers(out, "wilcoxon") + numbers(out, "learned")) < numbers(out, "least")[0] / 2


def test_equinox_model_recovers_its_bias():
    assert numbers(example("equinox_model", "--steps", 300), "root")[0] < 0.3


def test_curve_fit():
    out = example("curve_fit")
    np.testing.assert_allclose(numbers(out, "grr"), numbers(out, "truth"), atol=0.1)


def test_many_regressions():
    out = example("many_regressions", "--count", 200)
    assert "200 of 200 fits converged" in out and numbers(out, "95%")[0] > 0.9


def test_two_processes_agree_with_one():
    out = example("two_processes")
    assert "2 processes" in out
    for name, gap in {"coefficients": 1e-5, "draws": 1e-10, "loss": 1e-10}.items():
        assert numbers(out, f"largest gap from one process, {name}")[0] < gap


def test_paper_figures(tmp_path):
    example("paper_figures", "--out", tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"figure{i}.png" for i in (1, 2, 3)]


def test_a_skewed_experiment():
    out = example("experiment")
    (effect, error), truth = numbers(out, "adaptive"), numbers(out, "truth")[0]
    assert abs(effect - truth) < 3 * error
    assert error < numbers(out, "wilcoxon")[1] < numbers(out, "least")[1]

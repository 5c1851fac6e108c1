import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import least_wilcoxon_loss, sample

import grr_jax as grr

T = jnp.linspace(0.05, 4, 200)


@pytest.mark.parametrize(
    ("optimizer", "tolerance"),
    [(None, 1e-8), (optax.adam(0.05), 1e-5), (optax.sgd(grr.schedules.two_stage(1.0, 20)), 1e-5)],
)
def test_a_linear_model_reaches_the_linear_programs_optimum(rng, optimizer, tolerance):
    X, y = sample(rng, n=60)
    params = {"w": jnp.zeros(3), "bias": 0, "act": jnp.tanh}
    found = grr.minimize(lambda p: y + 9 - X @ p["w"] - p["bias"], params, optimizer=optimizer)
    assert found.converged and found.params["act"] is jnp.tanh
    assert found.loss == pytest.approx(least_wilcoxon_loss(X, y), rel=tolerance)
    level = np.median(y + 9 - X @ found.params["w"])
    assert found.intercept + found.params["bias"] == pytest.approx(level)


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (lambda q: q[0] * T / (q[1] + T), [5, 0.7], [1, 2]),
        (lambda q: q[0] * jnp.exp(q[1] * T), [2, 1.2], [1, 0.1]),
    ],
)
def test_curves_under_vmap_with_outliers_in_float32(rng, model, truth, start):
    Y = np.asarray(model(truth) + 0.03 * rng.standard_cauchy((8, 200)), np.float32)
    Y[4:, 5::10] = 1e12
    start = jnp.array(start, jnp.float32)
    found = jax.vmap(lambda y: grr.minimize(lambda q: y - model(q), start, "sinusoidal"))(Y)
    assert found.converged.all()
    np.testing.assert_allclose(found.params, np.tile(truth, (8, 1)), rtol=0.1)


def test_masks_failures_and_bad_input(rng):
    y = np.asarray(3 * T + 0.01 * rng.normal(size=200))
    holed = np.where(T < 1, np.nan, y)
    assert grr.minimize(lambda a: holed - a * T, 0.0, where=T >= 1).params == pytest.approx(
        3, abs=0.01
    )
    assert not grr.minimize(
        lambda a: y - a * T, 0.0, optimizer=optax.sgd(1e-4), max_steps=50
    ).converged
    with pytest.raises(ValueError, match="NaN"):
        grr.minimize(lambda a: holed - a * T, 0.0)
    with pytest.raises(ValueError, match=r"its shape is \(200, 200\)"):
        grr.minimize(lambda a: y - a * T[:, None], 0.0)


def test_slow_progress_is_not_convergence(rng):
    X, y = (np.float32(a) for a in sample(rng, n=60))
    found = grr.minimize(
        lambda b: 100 * y - X @ b, jnp.zeros(3, "float32"), optimizer=optax.sgd(1e-3)
    )
    assert not found.converged


def test_score_switches_with_the_schedule_under_jit(rng):
    r = rng.normal(size=20)
    loss = jax.jit(lambda count: grr.grr_loss(r, grr.scores.two_stage("sign", count, 5)))
    np.testing.assert_allclose([loss(4), loss(5)], [grr.grr_loss(r), grr.grr_loss(r, "sign")])

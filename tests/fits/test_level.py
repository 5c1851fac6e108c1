"""`minimize` with a model that owns its level, and the warning when it is not let to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import sample
from scipy.optimize import linprog

import grr_jax as grr


def least_weighted_deviations(A, b, above, below):
    """The coefficients that minimise above @ (b - A c)+ + below @ (b - A c)-, by the dual."""
    dual = linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=np.c_[-below, above])
    return -dual.eqlin.marginals


@pytest.mark.slow
def test_the_signed_rank_and_pinball_optima_are_those_of_linear_programs(rng):
    X, y = sample(rng, n=60)
    X, y = np.c_[np.ones(60), X], y + 1e4  # The level starts far off.
    weights = rng.uniform(0.5, 2, 60) * (np.arange(60) > 3)

    def solved(score):
        return grr.minimize(
            lambda b: y - X @ b, jnp.zeros(4), score, weights=weights, intercept=False
        )

    # The signed-rank loss is a sum over all pairs of |r_i + r_j| + |r_i - r_j|.
    i, j = (index.ravel() for index in np.indices((60, 60)))
    pairs = np.tile(weights[i] * weights[j], 2)
    A, b = np.r_[X[i] + X[j], X[i] - X[j]], np.r_[y[i] + y[j], y[i] - y[j]]
    found = solved("wilcoxon")
    assert found.converged and found.intercept == 0 and np.isfinite(found.std_error).all()
    np.testing.assert_allclose(
        found.params, least_weighted_deviations(A, b, pairs, pairs), atol=1e-4
    )
    r = y - X @ found.params
    assert found.loss == pytest.approx(grr.grr_loss(np.r_[r, -r], weights=np.tile(weights, 2)))

    found = solved(grr.scores.quantile(0.8))
    expected = least_weighted_deviations(X, y, 0.8 * weights, 0.2 * weights)
    np.testing.assert_allclose(found.params, expected, atol=1e-4)


@pytest.mark.slow
def test_with_no_intercept_the_derivative_follows_the_model(rng):
    X, y = sample(rng)
    X = X + 2

    def slopes(y):
        found = grr.minimize(lambda b: y - X @ b, jnp.zeros(3), "adaptive", intercept=False)
        return found.params, found.intercept

    move = np.array([1.0, -2.0, 0.5])
    _, (d_slopes, d_intercept) = jax.jit(lambda y: jax.jvp(slopes, (y,), (X @ move,)))(y + 3)
    np.testing.assert_allclose(d_slopes, move, atol=1e-6)
    assert d_intercept == 0


@pytest.mark.slow
def test_parameters_that_the_intercept_takes_are_named_and_do_not_wander(rng):
    x = np.linspace(-3, 3, 100, dtype=np.float32)
    y = np.float32(0.1 + 2.2 / (1 + np.exp(-x)) + 0.03 * rng.normal(size=100))
    start = jax.tree.map(jnp.float32, {"low": 0, "top": 2, "rates": np.array([1, 2]), "bias": 0})

    def residuals(p):  # The two rates are unidentified too, but that is not the intercept's doing.
        rise = (p["top"] - p["low"]) * jax.nn.sigmoid(p["rates"].prod() * x)
        return y - (p["low"] + rise + p["bias"])

    names = r"leaves params\['bias'\], params\['low'\], params\['top'\] unid.*intercept=False"
    with pytest.warns(UserWarning, match=names):
        found = grr.minimize(residuals, start)
    assert found.converged and abs(found.params["low"]) < 0.3

"""The fits' derivatives, against identities and against refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import BETA, KEY, N, sample

import grr_jax as grr


def fitted(X, y, w=None, score="wilcoxon"):
    fit = (
        grr.fit_adaptive(KEY, X, y, weights=w)
        if score == "adaptive"
        else grr.fit(X, y, score, weights=w)
    )
    return jnp.append(fit.coef, jnp.stack([fit.intercept, fit.loss]))


@jax.jit
def along(X, y, w, score, dX, dy, dw):
    return jax.jvp(lambda X, y, w: fitted(X, y, w, score), (X, y, w), (dX, dy, dw))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "score", [grr.scores.wilcoxon(), grr.scores.quantile(0.5), grr.scores.sinusoidal()], ids=repr
)
def test_identities_and_refits(rng, score):
    X, y = sample(rng, n=2000)
    y[:20], w, size = 1e7, rng.uniform(0.5, 2, 2000), 0.1
    fit, zero = grr.fit(X, y, score, weights=w), (0 * X, 0 * y, 0 * w)
    close = np.testing.assert_allclose
    close(along(X, y, w, score, 0 * X, X @ BETA + 4, w), [*BETA, 4, 0], atol=1e-9)
    # A change of units, with the gross outliers' own large share in it.
    close(along(X, y, w, score, X, 0 * y, 0 * w)[:3], -fit.coef, atol=1e-9)
    assert np.all(np.abs(along(X, y, w, score, 0 * X, y, 0 * w)[:3] - fit.coef) < fit.std_error)
    e = np.clip(y - X @ BETA, -9, 9)
    directions = [np.tanh(X[:, ::-1]), np.sin(X[:, 0]) + X[:, 1] ** 3 / 3, w * np.tanh(e * X[:, 0])]
    for k, direction in enumerate(directions):
        change = [direction if j == k else part for j, part in enumerate(zero)]
        up, down = (
            fitted(*(a + s * b for a, b in zip((X, y, w), change, strict=True)), score)
            for s in (size, -size)
        )
        expected, found = (up - down) / (2 * size), along(X, y, w, score, *change)
        allowed = 0.15 if isinstance(score, type(grr.scores.sign())) else 0.05
        assert np.linalg.norm((found - expected)[:3]) < allowed * np.linalg.norm(expected[:3])
        assert float(found[4]) == pytest.approx(float(expected[4]), rel=0.05, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("score", ["wilcoxon", "adaptive"])
def test_reverse_mode_under_vmap_with_masked_and_failed_fits(rng, score):
    X, y = sample(rng)
    w = np.where(np.arange(N) % 7 == 0, 0.0, 1.0)
    X[w == 0], y[w == 0] = np.nan, np.nan
    broken = np.where(np.arange(N) == 1, np.nan, y)
    slope = jax.grad(lambda *data: fitted(*data, score)[1::2].sum(), (0, 1, 2))
    dX, dy, dw = jax.jit(jax.vmap(slope, (None, 0, None)))(X, np.stack([y, broken]), w)
    assert all(np.all(d[0][w == 0] == 0) and np.isnan(d[1][w > 0]).all() for d in (dX, dy, dw))
    np.testing.assert_allclose(dy[0] @ np.nan_to_num(X), [0, 1, 0], atol=1e-9)
    np.testing.assert_allclose([dy[0].sum(), dw[0] @ w], [1, 0], atol=1e-9)


@pytest.mark.slow
def test_predictions_outside_jit_on_numpy_data_in_float32(rng):
    X, y = sample(rng)
    with jax.enable_x64(False):
        found = jax.grad(lambda y: grr.fit(X, y).predict(X[:1])[0])(jnp.asarray(y))
    np.testing.assert_allclose(np.asarray(found) @ X, X[0], atol=1e-4)


def test_what_has_no_derivative_says_so_or_is_constant(rng):
    X, y = sample(rng)
    refused = {
        "bootstrap has no": lambda y: grr.bootstrap(KEY, grr.fit(X, y), X, y).std_error[0],
        "selection has no": lambda y: grr.fit_sparse(KEY, X, y).coef[0],
        "in its score": lambda a: grr.fit(X, y, grr.scores.from_values(a)).coef[0],
        "first derivatives only": lambda y: jax.grad(lambda y: grr.fit(X, y).loss)(y)[0],
    }
    for message, function in refused.items():
        with pytest.raises(TypeError, match=message):
            jax.eval_shape(jax.grad(function), y)

    def errors(y):
        return (fit := grr.fit(X, y)).std_error[0] + grr.robust_cov(fit, X, y)[0, 0]

    assert not jax.jit(jax.grad(errors))(y).any()


@pytest.mark.slow
def test_minimize_has_the_derivatives_of_refits(rng):
    t = np.linspace(0, 3, 2000)
    y, w = 3 * np.exp(-t) + 0.3 * np.sin(3 * t) + 0.2 * rng.standard_t(3, 2000), np.ones(2000)

    def solved(t, y, w):
        found = grr.minimize(lambda p: y - p[0] * jnp.exp(-p[1] * t), jnp.ones(2), weights=w)
        return jnp.append(found.params, jnp.stack([found.intercept, found.loss]))

    def at(s):
        return solved(t + s[0] * t**2, y + s[1] * np.cos(2 * t), w * jnp.exp(s[2] * np.cos(4 * t)))

    both = jax.jit(lambda s: (at(s), jax.jacrev(at)(s)))
    expected = [(both(s)[0] - both(-s)[0]) / (2 * s.sum()) for s in np.diag([0.01, 0.03, 0.1])]
    for found, refit in zip(both(np.zeros(3))[1].T, expected, strict=True):
        np.testing.assert_allclose(found[:2], refit[:2], atol=0.05 * np.linalg.norm(refit[:2]))
        # The intercept is a median, and so as rough as a fit with the sign score.
        np.testing.assert_allclose(found[2:], refit[2:], atol=0.15 * np.linalg.norm(refit))

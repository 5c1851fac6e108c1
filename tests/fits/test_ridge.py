import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import KEY, sample
from scipy.optimize import minimize
from scipy.stats import logistic

import grr_jax as grr
from grr_jax.sklearn import GRRegressor


def dual_optimum(X, y, ridge, weights):
    """Wilcoxon's loss is a multiple of the sum of w_i w_j |r_i - r_j|, so its dual is on a box.

    Returns the dual's maximum, which no objective can be under, and the slopes that go with it.
    """
    n = len(y)
    i, j = np.triu_indices(n, 1)
    w = weights / weights.mean()
    sizes = np.sqrt(3 / (n**2 - 1)) / n * w[i] * w[j]

    def by_row(u):
        return np.bincount(i, sizes * u, n) - np.bincount(j, sizes * u, n)

    def negative(u):
        coef = by_row(u) @ X / ridge
        r = y - X @ coef
        return 1e4 * (ridge / 2 * coef @ coef - by_row(u) @ y), -1e4 * sizes * (r[i] - r[j])

    options = {"ftol": 0, "gtol": 1e-10, "maxiter": 20_000, "maxfun": 50_000}
    found = minimize(negative, 0 * sizes, jac=True, bounds=[(-1, 1)] * len(i), options=options)
    return -found.fun / 1e4, by_row(found.x) @ X / ridge


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p", "tolerance"), [(40, 6, 1e-8), (70, 200, 1e-4)])
@pytest.mark.parametrize("ridge", [0.05, 2.0])
def test_the_optimum_is_that_of_the_dual_whatever_the_columns(rng, n, p, tolerance, ridge):
    X = rng.normal(size=(n, p)) * rng.lognormal(0, 0.5, p) + 5
    X[:, 1], X[:, 2] = 7, X[:, 0] - X[:, 3]
    y, weights = X[:, 0] + rng.standard_cauchy(n), rng.uniform(0.5, 2, n)
    least, coef = dual_optimum(X[2:], y[2:], ridge, weights[2:])
    X[0], weights[1] = np.nan, 0
    fit = grr.fit(X, y, ridge=ridge, weights=weights, where=np.arange(n) > 0)
    assert fit.converged and abs(fit.coef[1]) < 1e-12
    assert fit.loss + ridge / 2 * fit.coef @ fit.coef == pytest.approx(least, rel=tolerance)
    assert np.linalg.norm(fit.coef - coef) < 2 * tolerance**0.5 * np.linalg.norm(coef)


def test_a_small_ridge_gives_the_plain_fit_and_none_compiles_nothing(rng, compilations):
    X, y = sample(rng)
    y[0] = 1e12
    for score in ("wilcoxon", grr.scores.quantile(0.8), "sinusoidal"):
        plain, shrunk = grr.fit(X, y, score), grr.fit(X, y, score, ridge=1e-9)
        assert np.abs((shrunk.coef - plain.coef) / plain.std_error).max() < 0.2
        assert abs(shrunk.intercept - plain.intercept) < 0.2 * plain.intercept_std_error
    compilations.clear()
    assert np.isfinite(grr.fit(X, y, ridge=0).std_error).all() and not compilations


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "dtype", "step", "tolerance"),
    [(600, 24, np.float32, 0.2, None), (80, 160, np.float64, 1e-4, 1e-14)],
)
def test_derivatives_of_a_head_on_normalised_features(rng, n, p, dtype, step, tolerance):
    """With few ties it is a secant's slope, over many kinks. With many it is the exact one."""
    X = rng.normal(size=(n, p))
    X = (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, keepdims=True)
    X[:, 0] = 0  # A dead unit.
    y = X @ rng.normal(size=p) * 2 / p**0.5 + logistic.rvs(size=len(X), random_state=rng)
    X, y, mixing = dtype(X), dtype(y), dtype(rng.normal(size=(p, p)) / p**0.5)

    def slopes(t):
        weights = jnp.exp(t[3] * jnp.tanh(X[:, 1] * y))
        options = {"ridge": 0.5 + t[0], "solver": grr.solvers.default(tolerance)}
        return grr.fit(X + t[1] * X @ mixing, y + t[2] * X[:, 2], weights=weights, **options).coef

    @jax.jit
    def both(t):
        coef, vjp = jax.vjp(slopes, t)
        return coef, jax.vmap(vjp)(jnp.eye(p, dtype=dtype))[0]

    for found, t in zip(both(np.zeros(4, dtype))[1].T, step * np.eye(4, dtype=dtype), strict=True):
        secant = (both(t)[0] - both(-t)[0]) / (2 * step)
        assert np.linalg.norm(found - secant) < 0.15 * np.linalg.norm(secant)


@pytest.mark.slow
def test_a_score_is_learned_on_collinear_columns(rng):
    X, y = sample(rng, rng.choice([-2, 2], 300) + 0.2 * rng.normal(size=300))
    plain, X = grr.fit_adaptive(KEY, X, y), np.c_[X, X[:, 0]]
    model = GRRegressor("adaptive", ridge=1e-3).fit(X, y)
    assert model.fit_.learned and model.coef_[0] == pytest.approx(model.coef_[3], abs=1e-4)
    joined = model.coef_[:3] + np.array([model.coef_[3], 0, 0])
    assert np.abs((joined - plain.coef) / plain.std_error).max() < 1


def test_errors_are_nan_and_what_cannot_be_done_is_refused(rng):
    X, y = sample(rng)
    fit = grr.fit(X, y, ridge=0.1)
    for errors in (fit.tau, fit.cov, fit.std_error, fit.intercept_std_error, fit.conf_int()):
        assert np.isnan(errors).all()
    refused = {
        "biases the slopes": lambda: grr.robust_cov(fit, X, y),
        "collinear.*ridge=": lambda: grr.fit(np.c_[X, X[:, 0]], y),
        "Too few rows.*ridge=": lambda: grr.fit(X[:4], y[:4]),
        "ridge must lie": lambda: grr.fit(X, y, ridge=-1),
        "one number": lambda: grr.fit(X, y, ridge=[1, 2, 3]),
        "with absorb": lambda: grr.fit(X, y, ridge=1, absorb=np.arange(300) // 10),
        "default solver": lambda: grr.fit(X, y, ridge=1, solver=grr.solvers.paper()),
        "NaN in column 1": lambda: grr.fit(X * [0, np.nan, 1], y, ridge=1),
        "neither a penalty": lambda: GRRegressor(ridge=1, penalty="cv").fit(X, y),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()

"""A fit that says that it converged is right, whatever the units; and its errors hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import KEY, N, sample
from scipy import stats

import grr_jax as grr

pytestmark = pytest.mark.slow


def objective(X, y, coef, ridge):
    """Wilcoxon's loss by its pairs, with the ridge."""
    r, n = y - X @ coef, len(y)
    return np.sqrt(3 / (n**2 - 1)) / n * np.abs(r[:, None] - r).sum() / 2 + ridge / 2 * coef @ coef


@pytest.mark.parametrize("p", [20, 80, 200])
@pytest.mark.parametrize("unit", [1e6, 1e8, 1e10])
def test_a_ridge_keeps_small_columns_beside_a_large_one(rng, p, unit):
    X = rng.normal(size=(100, p))
    y = X[:, :5].sum(axis=1) + rng.standard_t(3, 100)
    X[:, 7] = X[:, 3]
    units = np.where(np.isin(np.arange(p), [3, 7]), unit, 1)
    moderate = np.minimum(units, 1e3)  # Their slopes are already as good as unpenalised.
    fit, expected = grr.fit(X * units, y, ridge=1.0), grr.fit(X * moderate, y, ridge=1.0)
    least = objective(X * moderate, y, np.asarray(expected.coef), 1.0)
    assert fit.converged and objective(X * units, y, np.asarray(fit.coef), 1.0) < least + 1e-4
    np.testing.assert_allclose(fit.coef[3], fit.coef[7], rtol=1e-3)


@pytest.mark.parametrize("share", [0.3, 0.6])
@pytest.mark.parametrize("side", ["above", "below"])
def test_how_far_an_idle_bound_lies_changes_nothing(rng, share, side):
    (X, y), idle = sample(rng, rng.normal(size=N)), rng.random(N) < share
    found = []
    for distance in 30, 999_999, 1e15:
        recorded = np.where(idle, -distance if side == "above" else distance, y)
        fit = grr.fit_censored(X, recorded, **{side: idle})
        errors = np.diag(grr.robust_cov(fit, X, recorded)) ** 0.5
        found.append([*fit.coef, fit.intercept, *fit.std_error, *errors[1:]])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-3)
    np.testing.assert_allclose(fit.coef, grr.fit(X[~idle], y[~idle]).coef, atol=1e-3)


@pytest.mark.parametrize("width", [50, 500, 5000])
def test_float32_says_that_it_cannot_place_a_unix_time(rng, width):
    t = np.linspace(-6 * width, 6 * width, 200)
    y = 2 * np.exp(-((t / width - 0.4) ** 2)) + 0.05 * rng.normal(size=200)

    def peak(origin):
        def residuals(p):
            return y - p[0] * jnp.exp(-(((t + origin - p[1]) / p[2]) ** 2))

        return grr.minimize(residuals, [1.0, origin, 1.2 * width])

    with jax.enable_x64(False):
        with pytest.warns(RuntimeWarning, match="float32 cannot place"):
            assert not peak(1.7e9).converged
        found = peak(0.0)
    assert found.converged and abs(found.params[0] - 2) < 0.1


def test_complex_residuals_are_refused():
    with pytest.raises(TypeError, match="real and imaginary"):
        grr.minimize(lambda b: (1j - b) * np.arange(9.0), 1.0)


@pytest.mark.parametrize("start", [0.7, 1.0, 1.5])
def test_a_row_whose_gradient_is_not_finite_is_named(rng, start):
    dose = np.tile([0.1, 0.3, 0, 1, 3, 10, 30], 8)
    y = 5 * dose**0.6 / (2**0.6 + dose**0.6) + 0.1 * rng.normal(size=56)

    def residuals(p):
        return y - p[0] * (1 - 1 / (1 + (dose / p[1]) ** p[2]))

    with pytest.raises(ValueError, match="gradient of row 2,"):
        grr.minimize(residuals, jnp.array([4, 1, start]))


@pytest.mark.parametrize("ratio", [100, 1000])
def test_errors_hold_for_a_slope_that_rests_on_light_noisy_rows(rng, ratio):
    noisy, covered = np.arange(200) % 2, 0
    sigma = np.where(noisy, ratio, 1.0)
    for _ in range(200):
        X = np.column_stack([noisy * rng.normal(size=200), rng.normal(size=200)])
        low, high = grr.fit(X, sigma * rng.normal(size=200), weights=sigma**-2).conf_int()[0]
        covered += low < 0 < high
    assert covered >= stats.binom.ppf(0.001, 200, 0.95)


@pytest.mark.parametrize("balanced", [True, False])
def test_float32_draws_do_not_depend_on_the_order_within_groups(rng, balanced):
    X, y = sample(rng)
    groups = np.arange(N) // 10
    X = np.tile(X[:10], (30, 1)) if balanced else X

    def draws(rows):
        data = X[rows].astype(np.float32), y[rows].astype(np.float32)
        return grr.bootstrap(KEY, grr.fit(*data), *data, groups=groups, n_draws=100)

    first, second = draws(np.arange(N)), draws(np.lexsort([rng.random(N), groups]))
    assert np.all(np.abs(first.draws - second.draws).mean(axis=0) < 0.05 * first.std_error)


@pytest.mark.parametrize("named", [True, False])
def test_repeated_measurements_of_noise_select_next_to_nothing(rng, named):
    units, kept = np.arange(200) // 4, []
    for _ in range(5):
        X = rng.normal(size=(50, 60))[units] + named * 0.1 * rng.normal(size=(200, 60))
        y = rng.normal(size=50)[units] + 0.1 * rng.normal(size=200)
        fit = grr.fit_sparse(KEY, X, y, penalty="cv", groups=units if named else None)
        kept.append(np.count_nonzero(fit.coef))
    assert np.median(kept) <= 6  # A tenth of the columns. With the copies split, it is most.


def test_groups_that_cannot_serve_the_penalty_are_refused(rng):
    X, y = sample(rng)
    with pytest.raises(ValueError, match="a group for each of 5 folds"):
        grr.fit_sparse(KEY, X, y, penalty="cv", groups=np.arange(N) % 4)
    with pytest.raises(ValueError, match="would ignore it"):
        grr.fit_sparse(KEY, X, y, penalty=0.1, groups=np.arange(N))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_derivatives_have_a_limit_as_the_ridge_vanishes(rng, dtype):
    X = rng.normal(size=(60, 3)).astype(dtype)
    y = X.sum(axis=1) + rng.normal(size=60).astype(dtype)
    backward = jax.jit(jax.grad(lambda X, ridge: grr.fit(X, y, ridge=ridge).coef[0], (0, 1)))
    in_X, in_ridge = backward(X, dtype(1e-5))
    assert in_ridge < 0
    for ridge in (1e-9, 0):
        found = backward(X, dtype(ridge))
        np.testing.assert_allclose(found[0], in_X, atol=0.1 * np.abs(in_X).max())
        np.testing.assert_allclose(found[1], in_ridge, rtol=0.1)


def test_a_mask_with_another_index_is_refused(rng):
    frame = pd.DataFrame(rng.normal(size=(30, 2)), columns=["x", "y"])
    with pytest.raises(ValueError, match="indexes of y and where differ"):
        grr.fit(frame.x, frame.y, where=(frame.x > -1)[::-1])

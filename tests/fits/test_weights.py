"""Sampling weights, in the loss and in every fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import BETA, KEY, N, least_check_loss, least_wilcoxon_loss, sample
from scipy import stats

import grr_jax as grr
from grr_jax import scores

FITS = {
    "plain": lambda X, y, **rows: grr.fit(X, y, "sinusoidal", **rows),
    "adaptive": lambda X, y, **rows: grr.fit_adaptive(KEY, X, y, **rows),
    "sparse": lambda X, y, **rows: grr.fit_sparse(KEY, X, y, penalty=0.05, **rows),
}


def pairwise_loss(e, w):
    n, w = len(e), w / w.mean()
    return w @ jnp.abs(e[:, None] - e[None]) @ w / 2 * np.sqrt(3 / (n**2 - 1)) / n


def check_loss(e, w, tau):
    return min(np.average((e - b) * (tau - (e < b)), weights=w) for b in e)


@pytest.mark.slow
@pytest.mark.parametrize("digits", [8, 0])
def test_wilcoxons_loss_and_its_derivatives_are_those_of_the_weighted_pairs(path, rng, digits):
    e, w = rng.standard_t(2, 40).round(digits), rng.lognormal(0, 1.5, 40)
    ours = jax.value_and_grad(lambda e, w: grr.grr_loss(e, weights=w), (0, 1))(e, w)
    expected = jax.value_and_grad(pairwise_loss, 1)(e, w)
    unit = w / w.mean()
    in_residuals = unit * (np.sign(e[:, None] - e[None]) @ unit) * np.sqrt(3 / (40**2 - 1)) / 40
    np.testing.assert_allclose(ours[0], expected[0], rtol=1e-12)
    np.testing.assert_allclose(ours[1][0], in_residuals, atol=1e-13)
    np.testing.assert_allclose(ours[1][1], expected[1], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("taus", [[0.5], [0.013], [0.99], [0.2, 0.7]])
def test_quantile_losses_are_weighted_check_losses(path, rng, taus):
    e, w = rng.standard_t(2, 40).round(1), rng.lognormal(0, 1.5, 40)
    score = scores.quantile(*taus) if len(taus) == 1 else scores.from_cqr(taus, [1.0, 1.0])
    weighted, even = (sum(check_loss(e, v, tau) for tau in taus) for v in (w, np.ones(40)))
    ratio = grr.grr_loss(e, score, weights=w) / grr.grr_loss(e, score)
    assert ratio == pytest.approx(weighted / even, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 2e-2)])
def test_long_rows_keep_their_digits(path, rng, dtype, tolerance):
    n = 100_000
    e, w = rng.normal(size=n).astype(dtype), (rng.exponential(size=n) * (rng.random(n) < 0.9))
    order, m = np.argsort(e), np.count_nonzero(w)
    unit = w[order] * m / w.sum()
    expected = unit * (np.cumsum(unit) - unit / 2 - m / 2) * np.sqrt(12 / (m**2 - 1))
    found = jax.grad(lambda e: grr.grr_loss(e, weights=w.astype(dtype)))(e) * m
    assert np.quantile(np.abs(found[order] - expected), 0.999) < tolerance / 10
    np.testing.assert_allclose(found[order], expected, atol=tolerance)


def test_intercept_is_that_of_repeated_rows(rng):
    for _ in range(20):
        e, w = rng.normal(size=12), rng.integers(0, 4, 12)
        for tau in (0.5, 0.25):
            expected = np.quantile(np.repeat(e, w), tau, method="averaged_inverted_cdf")
            assert grr.intercept(e, scores.quantile(tau), weights=w) == pytest.approx(expected)


@pytest.mark.slow
def test_fits_reach_the_linear_program_of_repeated_rows(path, rng):
    for _ in range(8):
        (X, y), w = sample(rng, n=30), rng.integers(0, 4, 30)
        repeated, kept = (np.repeat(X, w, axis=0), np.repeat(y, w)), w > 0
        fit = grr.fit(X, y, weights=w)
        reached = pairwise_loss(repeated[1] - fit.predict(repeated[0]), np.ones(w.sum()))
        assert reached == pytest.approx(least_wilcoxon_loss(*repeated), rel=1e-8)
        assert fit.loss == pytest.approx(pairwise_loss((y - fit.predict(X))[kept], w[kept]))
        fit = grr.fit(X, y, scores.quantile(0.77), weights=w)
        e = np.asarray(y - fit.predict(X))
        reached = np.average(e * (0.77 - (e < 0)), weights=w)
        assert reached == pytest.approx(least_check_loss(*repeated, [0.77], [1]), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_equal_weights_scale_and_zeros(rng, name):
    (X, y), w, run = sample(rng), rng.uniform(0.5, 2, N), FITS[name]
    plain, equal = run(X, y), run(X, y, weights=np.full(N, 0.37))
    assert plain.weights is None and np.all(equal.weights == 0.37)
    np.testing.assert_allclose(equal.predict(X), plain.predict(X), atol=1e-5)
    kept, weighted = np.arange(N) % 7 > 0, run(X, y, weights=w)
    assert np.abs(weighted.coef - plain.coef).max() > 1e-3
    np.testing.assert_allclose(run(X, y, weights=1e200 * w).coef, weighted.coef, atol=1e-5)
    zeroed = run(np.where(kept[:, None], X, np.nan), y, weights=w * kept)
    masked = run(X, y, weights=np.where(kept, w, np.nan), where=kept)
    np.testing.assert_allclose(zeroed.predict(X), masked.predict(X))
    assert zeroed.nobs == kept.sum() and np.array_equal(masked.weights, w * kept)


@pytest.mark.slow
def test_minimize_agrees_with_fit(rng):
    (X, y), w = sample(rng), rng.exponential(size=N) * (np.arange(N) > 9)
    found, fit = grr.minimize(lambda b: y - X @ b, np.zeros(3), weights=w), grr.fit(X, y, weights=w)
    np.testing.assert_allclose(
        [*found.params, found.intercept], [*fit.coef, fit.intercept], atol=1e-4
    )


@pytest.mark.slow
def test_errors_are_those_of_sampling_weights(rng):
    z = []
    for _ in range(150):
        X, y = sample(rng)
        fit = grr.fit(X, y, weights=np.exp(X[:, 0] / 2 + rng.normal(0, 0.5, N)))
        drawn = grr.bootstrap(KEY, fit, X, y, n_draws=100)
        error = np.append(fit.intercept, fit.coef - BETA)
        z.append([error / np.append(s.intercept_std_error, s.std_error) for s in (fit, drawn)])
    # Three standard errors of a root mean square of 600 values, and 5% for erring on the safe side.
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(z), axis=(0, 2))), 1, atol=0.14)
    np.testing.assert_allclose(grr.robust_cov(fit, X, y)[1:, 1:], fit.cov, rtol=1e-3, atol=1e-7)


@pytest.mark.slow
def test_the_score_is_learned_from_the_rows_that_have_weight(rng):
    n = 900
    heavy = np.arange(n) < 600
    X, y = sample(rng, np.where(heavy, rng.uniform(-1, 1, n), 5 * rng.standard_cauchy(n)), n)
    fit = grr.fit_adaptive(KEY, X, y, weights=np.where(heavy, 1, 1e-6))
    alone = grr.fit_adaptive(KEY, X[heavy], y[heavy])
    assert fit.learned and np.all(np.abs(fit.coef - alone.coef) < alone.std_error)
    assert fit.tau == pytest.approx(
        float(alone.tau), rel=0.2
    ) and fit.tau < 0.75 * stats.uniform.std(0, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (-1, "row 4 is negative"),
        (np.nan, "row 4 is NaN"),
        (np.inf, "row 4 is infinite"),
        (0, "all zero"),
    ],
)
def test_bad_weights_raise_or_under_jit_give_nan(rng, bad, message):
    X, y = sample(rng)
    w = np.where(np.arange(N) == 4, bad, float(bad != 0))
    calls = [
        lambda w: grr.grr_loss(y, weights=w),
        lambda w: grr.intercept(y, weights=w),
        lambda w: grr.minimize(lambda b: y - X @ b, np.zeros(3), weights=w),
        *(lambda w, run=run: run(X, y, weights=w) for run in FITS.values()),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=message):
            call(w)
        with pytest.raises(ValueError, match="weights"):
            call(np.ones(N - 1))
    fit, loss, level = _under_jit(X, y, w)
    assert np.isnan([*fit.coef, *fit.std_error, loss, level]).all() and not fit.converged


@jax.jit
def _under_jit(X, y, w):
    return grr.fit(X, y, weights=w), grr.grr_loss(y, weights=w), grr.intercept(y, weights=w)


def test_a_series_of_weights_must_be_aligned(rng):
    X, y = sample(rng)
    with pytest.raises(ValueError, match="indexes of y and weights differ"):
        grr.fit(X, pd.Series(y), weights=pd.Series(np.ones(N))[::-1])

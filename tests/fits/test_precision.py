"""What rounding must not turn into a plausible number."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import sample

import grr_jax as grr


@pytest.mark.parametrize("slope", [1e2, 1e3, 1e4, 1e5, 1e6, 1e8])
def test_float32_agrees_with_float64_or_says_that_it_cannot(rng, slope):
    X, noise = sample(rng)[0].astype(np.float32), rng.normal(size=300)
    y = (slope * X[:, 0] / X[:, 0].std() + noise).astype(np.float32)
    with warnings.catch_warnings(action="ignore"):
        narrow = grr.fit(jnp.asarray(X), jnp.asarray(y))
    if slope > 1e4:
        assert "float32" in narrow.message and (narrow.tau == 0 or not narrow.converged)
    else:
        wide = grr.fit(X.astype(float), y.astype(float))
        assert narrow.converged
        np.testing.assert_allclose(narrow.std_error, wide.std_error, rtol=0.05)


@pytest.mark.slow
def test_a_variance_below_float32s_range_is_not_zero(rng):
    X, y = sample(rng)
    X, y = jnp.asarray(1e12 * X, jnp.float32), jnp.asarray(1e-8 * y, jnp.float32)
    fit = grr.fit(X, y)
    assert np.isnan(fit.cov).all() and np.all(fit.std_error > 0) and fit.intercept_std_error > 0
    with pytest.raises(ValueError, match="too small for float32"):
        grr.robust_cov(fit, X, y)


@pytest.mark.slow
def test_exactly_collinear_dummies_are_always_refused(rng):
    for _ in range(300):
        units, times = rng.integers(8, 19), rng.integers(3, 7)
        unit, turn = np.divmod(np.arange(units * times * 4), times * 4)
        time = turn % times + times * (unit >= rng.integers(2, units - 1))
        X = np.hstack([np.eye(units)[unit][:, 1:], np.eye(2 * times)[time][:, 1:]])
        with pytest.raises(ValueError, match="collinear"):
            grr.fit(X, rng.normal(size=len(X)))

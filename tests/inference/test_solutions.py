"""`robust_cov` and `bootstrap` of a `Solution`."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from oracles import KEY, N, sample
from scipy import stats

import grr_jax as grr

GROUPS = np.arange(N) // 10


@pytest.fixture(scope="module")
def linear():
    """A weighted and masked linear model, fitted both ways."""
    rng = np.random.default_rng(0)
    X, y = sample(rng)
    X, y = X + 3, y + rng.normal(size=N // 10)[GROUPS]
    rows = {"where": np.arange(N) % 17 > 0, "weights": rng.uniform(0.5, 2, N)}

    def residuals(p):
        return y - p["first"] * X[:, 0] - X[:, p["columns"]] @ p["rest"]

    start = {"first": 0.0, "rest": jnp.zeros(2), "columns": np.array([1, 2])}
    return grr.minimize(residuals, start, **rows), residuals, grr.fit(X, y, **rows), X, y


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"groups": np.c_[GROUPS, np.arange(N) % 25]}, {"lags": 2, "time": GROUPS}],
    ids=["two-way", "times"],
)
def test_a_linear_model_has_the_covariance_of_fit(linear, options):
    solution, residuals, fit, X, y = linear
    found = grr.robust_cov(pickle.loads(pickle.dumps(solution)), residuals, **options)
    expected = grr.robust_cov(fit=fit, X=X, y=y, **options)
    errors = np.sqrt(np.diag(expected))
    assert np.abs((found - expected) / np.outer(errors, errors)).max() < 0.01


@pytest.mark.slow
def test_a_linear_model_has_the_draws_of_fit_over_a_mesh(linear):
    solution, residuals, fit, X, y = linear
    mesh = Mesh(np.array(jax.devices()), ("draws",))
    found = grr.bootstrap(KEY, solution, residuals, groups=GROUPS, n_draws=200, mesh=mesh)
    expected = grr.bootstrap(KEY, fit, X, y, groups=GROUPS, n_draws=200)
    assert found.draws["columns"] is None and found.std_error["rest"].shape == (2,)
    # A draw may stop a fifth of a standard error early, judged along other axes.
    gaps = np.c_[found.draws["first"], found.draws["rest"]] - expected.draws
    assert np.abs(gaps / expected.std_error).max() < 0.2
    gaps = found.intercept_draws - expected.intercept_draws
    assert np.abs(gaps).max() < 0.2 * expected.intercept_std_error
    ends = np.vstack([found.conf_int()["first"], found.conf_int()["rest"]])
    assert np.abs((ends - expected.conf_int()) / expected.std_error[:, None]).max() < 0.1


@pytest.mark.slow
def test_what_does_not_belong_together_is_refused(linear):
    solution, residuals, fit, X, y = linear
    with pytest.raises(ValueError, match="does not give back"):
        grr.robust_cov(solution, lambda p: residuals(p) + X[:, 0] - X[:, 1])
    with pytest.raises(ValueError, match="did not record its mask"):
        grr.robust_cov(dataclasses.replace(solution, _rows=None), residuals)
    with pytest.raises(TypeError, match="goes with the residual_fn"):
        grr.bootstrap(KEY, solution, X, y)
    with pytest.raises(TypeError, match="goes with the X and y"):
        grr.robust_cov(fit, residuals)


@pytest.mark.slow
def test_draws_descend_the_real_model_however_it_is_parametrised(rng):
    t = np.linspace(0.1, 3, 40)
    y = np.exp(-t) + 0.4 * rng.normal(size=40)

    def drawn(to_rate, start):
        def residuals(p):
            return y - jnp.exp(-to_rate(p) * t)

        solution = grr.minimize(residuals, start, intercept=False)
        found = grr.bootstrap(KEY, solution, residuals, n_draws=400)
        return to_rate(solution.params), to_rate(found.draws), found

    rate, of_rate, found = jax.jit(lambda: drawn(lambda p: p, 1.0))()
    _, of_log, _ = jax.jit(lambda: drawn(jnp.exp, 0.0))()
    assert not found.intercept_draws.any() and found.converged.mean() > 0.99
    low, high = found.conf_int()
    assert high - rate > 1.15 * (rate - low)  # A linearised model's would be symmetric.
    assert np.median(np.abs(of_rate - of_log)) < 0.05 * found.std_error


@pytest.mark.slow
@pytest.mark.parametrize("score", [grr.scores.wilcoxon(), grr.scores.quantile(0.8)], ids=repr)
def test_with_no_intercept_a_row_and_its_mirror_are_one_observation(rng, score):
    """Each kind of error is that of theory, tau^2 (X'X)^-1 for X as it is."""
    n, law = 4000, stats.logistic()
    # No row is far out, since a sandwich for a quantile is then noisy.
    X = np.c_[np.ones(n), rng.choice([0, 2], n)]
    y = X @ [1.0, 2.0] + law.rvs(n, random_state=rng) - law.ppf(getattr(score, "tau", 0.5))
    expected = np.sqrt(np.diag(np.linalg.inv(X.T @ X))) / grr.theory.c_H(score, law)

    def residuals(b):
        return y - X @ b

    @jax.jit
    def errors():
        solution = grr.minimize(residuals, jnp.zeros(2), score, intercept=False)
        robust = jnp.sqrt(jnp.diag(grr.robust_cov(solution, residuals)))
        drawn = grr.bootstrap(KEY, solution, residuals, n_draws=300).std_error
        return robust[0], jnp.stack([solution.std_error, robust[1:], drawn])

    of_intercept, found = errors()
    assert of_intercept == 0
    np.testing.assert_allclose(found / expected, 1, atol=0.2)  # Counting both would give 0.71.

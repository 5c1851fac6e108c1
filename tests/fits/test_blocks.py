"""`minimize` on blocks of residuals in different units, and a solution's intervals."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import grr_jax as grr

pytestmark = pytest.mark.slow
T = {"fine": np.linspace(0, 2, 150), "coarse": np.linspace(0, 4, 100)}
START, SIGMA = {"height": 1.0, "rate": 0.2}, {"fine": 0.01, "coarse": 300.0}


def curves(p):
    decay = {name: p["height"] * jnp.exp(-p["rate"] * t) for name, t in T.items()}
    return {"fine": decay["fine"], "coarse": 1000 * (1 - decay["coarse"])}


def sample(rng):
    truth = curves({"height": 2.0, "rate": 0.7})
    return {name: truth[name] + SIGMA[name] * rng.normal(size=len(t)) for name, t in T.items()}


def function_of(y, units=(1.0, 1.0)):
    def residuals(p):
        return {
            name: unit * (y[name] - curves(p)[name]) for name, unit in zip(T, units, strict=True)
        }

    return residuals


@jax.jit
def fitted(y, units=(1.0, 1.0)):
    return grr.minimize(function_of(y, units), START, intercept=False)


def test_scales_errors_and_intervals_are_those_of_known_noise(rng):
    found = jax.tree.map(lambda *x: np.stack(x), *(fitted(sample(rng)) for _ in range(1000)))
    assert found.converged.all()
    for name, sigma in SIGMA.items():  # Each is a little large, to allow for the parameters.
        assert 1 < np.mean(found.scales[name]) / sigma < 1.05
    rows = jax.jacobian(lambda x: curves({"height": x[0], "rate": x[1]}))(jnp.array([2.0, 0.7]))
    J = np.vstack([rows[name] / SIGMA[name] for name in T])
    # Wilcoxon's variance is pi / 3 times that of weighted least squares.
    errors = np.sqrt(np.pi / 3 * np.diag(np.linalg.inv(J.T @ J)))
    for name, truth, error in zip(START, (2.0, 0.7), errors, strict=True):
        assert np.std(found.params[name]) == pytest.approx(error, rel=0.15)
        assert np.mean(found.std_error[name]) == pytest.approx(error, rel=0.1)
        low, high = found.conf_int(0.9)[name].T
        assert np.mean((low < truth) & (truth < high)) == pytest.approx(0.9, abs=0.03)


def test_a_blocks_units_change_only_its_scale(rng):
    y = sample(rng)
    plain, other = fitted(y, (1.0, 1.0)), fitted(y, (1e12, 1e-9))
    for name in START:
        assert abs(other.params[name] - plain.params[name]) < 1e-3 * plain.std_error[name]
    chex.assert_trees_all_close(other.std_error, plain.std_error, rtol=1e-2)
    ratios = [other.scales[name] / plain.scales[name] for name in T]
    np.testing.assert_allclose(ratios, [1e12, 1e-9], rtol=1e-4)


def test_outliers_and_a_block_without_noise_do_no_harm(rng):
    y = sample(rng)
    found = fitted(y | {"fine": y["fine"].at[::5].set(1e9)})
    assert found.converged and found.scales["fine"] < 2 * SIGMA["fine"]
    assert found.params["rate"] == pytest.approx(0.7, abs=0.01)
    exact = fitted(y | {"fine": curves({"height": 2.0, "rate": 0.7})["fine"]})
    assert exact.params["rate"] == pytest.approx(0.7, abs=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_far_start_finds_the_same_scales_and_a_block_too_small_for_one_is_flagged(rng, dtype):
    x = np.linspace(0, 2, 60)
    a, b = rng.normal(2 * np.exp(-1.5 * x), 0.05), rng.normal(1000 * (1.5 * x + 0.5), 30)

    def residuals(p):
        return a - p[0] * jnp.exp(-p[1] * x), b - 1000 * (p[1] * x + p[2])

    @jax.jit
    def run(height, rows):
        where = np.ones(60, bool), np.arange(60) * 7 % 60 < rows
        start = jnp.array([1, 1, height], dtype)
        return grr.minimize(residuals, start, intercept=False, where=where)

    near = run(1.0, 60)
    for far in (run(100.0, 60), run(1e5, 60)):
        assert far.converged
        chex.assert_trees_all_close(far.scales, near.scales, rtol=0.05)
        assert np.all(np.abs(far.params - near.params) < 0.1 * near.std_error)
    assert run(1.0, 10).converged and not (run(1.0, 1).converged or run(1.0, 2).converged)
    without = run(1.0, 0)
    assert without.converged and np.isnan(without.scales[1])


def test_masks_groups_and_draws_take_the_blocks_structure(rng):
    y = sample(rng)
    where = {name: np.arange(len(t)) >= 10 for name, t in T.items()}
    residuals = function_of({name: np.where(where[name], y[name], 1e9) for name in T})
    found = grr.minimize(residuals, START, "adaptive", intercept=False, where=where)
    found = pickle.loads(pickle.dumps(found))
    assert found.scales["coarse"] == pytest.approx(SIGMA["coarse"], rel=0.3)
    np.testing.assert_allclose(grr.robust_cov(found, residuals)[1:, 1:], found.cov, rtol=0.1)
    groups = {name: [f"{name}{i // 2}" for i in range(len(t))] for name, t in T.items()}
    drawn = grr.bootstrap(jax.random.key(0), found, residuals, groups=groups)
    chex.assert_trees_all_close(drawn.std_error, found.std_error, rtol=0.3)
    # JAX sorts a dict's keys, so one joined vector could be read in the wrong order.
    with pytest.raises(ValueError, match="groups must be like the residuals"):
        grr.robust_cov(found, residuals, groups=np.arange(250) // 2)
    with pytest.raises(ValueError, match="function that was minimised"):
        grr.robust_cov(found, lambda p: jnp.concatenate(list(residuals(p).values())))


def test_a_tuple_of_blocks_weighs_them_by_their_precision(rng):
    a, b = rng.normal(size=400), 3 * rng.normal(size=400)

    def mean(shift):
        return grr.minimize(lambda m: (a + shift - m, b - m), 1, intercept=False).params

    # The derivative is the first block's share of the weights 1 / sigma^2.
    assert jax.jit(jax.grad(mean))(0.0) == pytest.approx(0.9, abs=0.04)


def test_what_is_not_in_blocks_or_cannot_be_fitted_in_them():
    y = np.arange(9.0)
    found = grr.minimize(lambda m: [value - m for value in y], 0.0, intercept=False)
    assert found.scales is None and found.params == pytest.approx(4, abs=1e-3)
    with pytest.warns(RuntimeWarning, match="too few rows"):
        grr.minimize(lambda m: (y - m, y[:2] - m), 0.0, intercept=False)
    with pytest.raises(ValueError, match="where must be like"):
        nested = {"where": np.ones(18, bool), "intercept": False}
        grr.minimize(lambda m: [{"z": y - m, "a": y - m}], 0.0, **nested)
    with pytest.raises(ValueError, match="intercept=False"):
        grr.minimize(lambda m: (y - m, y - m), 0.0)
    with pytest.raises(ValueError, match="at least one residual"):
        grr.minimize(lambda m: (y - m, y[:0] - m), 0.0, intercept=False)
    with pytest.raises(ValueError, match=r"shape is \(9, 9\)"):
        grr.minimize(lambda m: (y - m, y[:, None] - y * m), 0.0, intercept=False)
    with pytest.raises(ValueError, match=r"weights must be like the residuals.*\(9, 4\)"):
        grr.minimize(lambda m: (y - m, y[:4] - m), 0.0, intercept=False, weights=(y[:4], y))


def test_a_linear_models_intervals_are_its_fits(rng):
    X = rng.normal(size=(20, 2))
    y = X @ [1.0, 2.0] + rng.normal(size=20)
    found = grr.minimize(
        lambda p: y - X[:, p["order"]] @ p["b"], {"b": np.zeros(2), "order": np.arange(2)}
    )
    intervals = found.conf_int(0.9)
    margins = stats.t.ppf(0.95, 17) * found.std_error["b"]
    assert intervals["order"] is None
    np.testing.assert_allclose(
        intervals["b"] - found.params["b"][:, None], np.outer(margins, [-1, 1])
    )
    np.testing.assert_allclose(intervals["b"], grr.fit(X, y).conf_int(0.9), atol=0.05)

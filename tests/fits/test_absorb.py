import jax
import numpy as np
import pytest
from oracles import KEY, N, sample
from scipy.optimize import linprog

import grr_jax as grr


def dummies(labels):
    return np.hstack([column[:, None] == np.unique(column) for column in labels.T]) * 1.0


@pytest.fixture
def labels(rng):
    return np.column_stack([np.arange(N) % 25, rng.integers(0, 5, N)])


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_a_quantile_nears_the_linear_programs_optimum(rng, labels, tau):
    X, y = sample(rng, rng.standard_cauchy(N) + 50 * labels[:, 0])
    fit, design = (
        grr.fit(X, y, grr.scores.quantile(tau), absorb=labels),
        np.hstack([X, dummies(labels)]),
    )
    exact = linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(tau - 1, tau))
    e = y - fit.intercept - X @ fit.coef - fit.effects.sum(axis=1)
    assert fit.converged and e @ (tau - (e < 0)) == pytest.approx(-exact.fun, rel=1e-4)


@pytest.mark.slow
def test_a_tolerance_trades_steps_for_nearness_to_the_optimum(rng, labels):
    X, y = sample(rng, rng.standard_cauchy(N))
    design, tau = np.hstack([X, dummies(labels)]), 0.9
    least = -linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(tau - 1, tau)).fun
    steps, gaps = [], []
    for tolerance in (1e-3, None, 1e-10):
        solver = grr.solvers.default(tolerance)
        fit = grr.fit(X, y, grr.scores.quantile(tau), absorb=labels, solver=solver)
        e = y - fit.intercept - X @ fit.coef - fit.effects.sum(axis=1)
        assert fit.converged
        steps.append(int(fit.n_iter))
        gaps.append(float(e @ (tau - (e < 0))) / least - 1)
    assert steps[0] < steps[1] < steps[2]
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 1e-8


@pytest.mark.slow
def test_gross_outliers_change_nothing(rng):
    (X, y), units = sample(rng), np.arange(N) // 3
    bad = np.arange(N) % 21 == 0
    near, far = (grr.fit(X, y + size * bad, absorb=units) for size in (1e2, 1e12))
    assert far.converged and np.all(np.abs(near.coef - far.coef) < 0.02 * near.std_error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_degrees_of_freedom_count_the_effects_that_are_identified(seed):
    rng = np.random.default_rng(seed)
    first = np.arange(N) // 4
    second = np.where(rng.random(N) < 0.03 * seed, rng.integers(0, 25, N), first // 3)
    fit = grr.fit(*sample(rng), absorb=(labels := np.column_stack([first, second])))
    assert fit.df_resid == N - 3 - np.linalg.matrix_rank(dummies(labels))


@pytest.mark.slow
def test_under_jit_with_a_mask_and_bad_labels(rng, labels):
    (X, y), where = sample(rng), rng.random(N) < 0.9
    labels[0, 0], where[:2] = 99, True
    expected = grr.fit(X[where][1:], y[where][1:], absorb=labels[where][1:].astype(str))
    job = jax.jit(lambda labels: grr.fit(X, y, where=where, absorb=labels))
    found = job(labels * 0.5)
    assert found.nobs == expected.nobs and found.df_resid == expected.df_resid
    np.testing.assert_allclose(
        found.conf_int(), expected.conf_int(), atol=0.01 * expected.std_error[0]
    )
    bad = job(np.where(np.arange(N)[:, None] == 1, np.nan, labels))
    assert np.isnan(bad.coef).all() and not bad.converged


@pytest.mark.slow
def test_the_learned_score_gains_on_long_panels(rng):
    X, units = rng.normal(size=(1000, 2)), np.arange(1000) % 20
    y = X.sum(axis=1) + units + rng.lognormal(size=1000)
    learned, plain = grr.fit_adaptive(KEY, X, y, absorb=units), grr.fit(X, y, absorb=units)
    assert learned.learned and np.all(np.abs(learned.coef - 1) < 3 * learned.std_error)
    assert learned.tau < plain.tau
    np.testing.assert_allclose(grr.robust_cov(plain, X, y)[1:, 1:], plain.cov, rtol=1e-4)


@pytest.mark.slow
def test_refusals(rng, labels):
    X, y = sample(rng)
    with pytest.raises(ValueError, match="column 3 does not vary within"):
        grr.fit(np.column_stack([X, labels.sum(axis=1)]), y, absorb=labels)
    with pytest.raises(ValueError, match="has absorbed effects"):
        grr.fit(X, y, absorb=labels).predict(X)
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda y: grr.fit(X, y, absorb=labels).coef[0]), y)

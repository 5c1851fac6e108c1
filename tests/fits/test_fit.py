import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import (
    BETA,
    N,
    P,
    check_loss,
    least_check_loss,
    least_wilcoxon_loss,
    sample,
    standardised,
)
from scipy import stats

import grr_jax as grr

REFERENCE = ["telephone", "baseball", "bbsalaries", "ffa", "serumLH", "stackloss", "engel"]
SCORES = ["wilcoxon", "sign", "sinusoidal", grr.scores.trim("wilcoxon", 0.15)]


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_data(shared, name):
    expected = json.loads((shared / "reference/expected.json").read_text())[name]
    X = pd.read_csv(shared / f"reference/{name}.csv")
    y, rfit = X.pop("y").to_numpy(), expected["rfit_wilcoxon"]
    fit = grr.fit(X, y)
    assert fit.converged
    loss = standardised(np.arange(len(y))) @ np.sort(y - fit.predict(X)) / len(y)
    np.testing.assert_allclose([loss, fit.loss], expected["wilcoxon_exact"]["loss"], rtol=1e-8)
    np.testing.assert_allclose(fit.std_error, rfit["std_error"], rtol=0.05)
    np.testing.assert_allclose(fit.intercept_std_error, rfit["intercept_std_error"], rtol=0.05)
    for exact in expected["quantile_exact"]:
        fit = grr.fit(X, y, grr.scores.quantile(exact["tau"]))
        loss = check_loss(np.asarray(y - fit.predict(X)), exact["tau"])
        assert fit.converged and loss == pytest.approx(exact["mean_check_loss"], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "rounded", "binary"])
def test_reaches_the_linear_programs_optimum(path, rng, kind):
    for _ in range(25):
        X = rng.normal(size=(30, P)) if kind == "continuous" else rng.integers(0, 2, (30, P)) * 1.0
        y = X @ rng.normal(size=P) + rng.standard_t(2, 30)
        y = {"continuous": y, "rounded": y.round(), "binary": 1.0 * (y > np.quantile(y, 0.7))}[kind]
        wilcoxon, quantile = grr.fit(X, y), grr.fit(X, y, grr.scores.quantile(0.87))
        assert wilcoxon.converged and quantile.converged
        assert wilcoxon.loss == pytest.approx(least_wilcoxon_loss(X, y), rel=1e-8)
        reached = check_loss(np.asarray(y - quantile.predict(X)), 0.87)
        assert reached == pytest.approx(least_check_loss(X, y, [0.87], [1]), rel=1e-8)


@pytest.mark.slow
def test_many_columns_reach_the_optimum(rng):
    X, y = rng.normal(size=(200, 60)), rng.standard_cauchy(200)
    reached = check_loss(np.asarray(y - grr.fit(X, y, "sign").predict(X)), 0.5)
    assert reached == pytest.approx(least_check_loss(X, y, [0.5], [1]), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("outliers", [False, True])
def test_units_origins_and_row_order_change_nothing(rng, score, outliers):
    for _ in range(5):
        X, y = sample(rng, rng.standard_cauchy(N))
        y[: outliers * N // 10] = 1e12
        fit, order, b = grr.fit(X, y, score), rng.permutation(N), rng.normal(0, 100, P)
        scale, shift = np.array([1e-6, -3, 1e5]), np.array([0, 2000, 1.7e9])
        for coef in (
            grr.fit(X * scale + shift, 50 * y + 1e9, score).coef * scale / 50,
            grr.fit(X[order], y[order], score).coef,
            grr.fit(X, y + X @ b, score).coef - b,
        ):
            assert np.max(np.abs(coef - fit.coef) / fit.std_error) < 0.1


@pytest.mark.slow
def test_numpy_float64_keeps_its_accuracy_with_x64_off(rng):
    X, y = sample(rng)
    exact = grr.fit(X, y)
    with jax.enable_x64(False):
        fit = grr.fit(X + 1.7e9, y)
        fitted = fit.predict(X + 1.7e9)
        closed_over = jax.jit(lambda y: grr.fit(1e4 * X + 1.7e9, y).coef)(y)
        assert jnp.ones(1).dtype == grr.fit(jnp.asarray(X), jnp.asarray(y)).coef.dtype == "float32"
    np.testing.assert_allclose(fit.coef, exact.coef, atol=1e-5)
    np.testing.assert_allclose(1e4 * closed_over, exact.coef, atol=1e-4)
    np.testing.assert_allclose(fitted, exact.predict(X), atol=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_huge_responses_neither_break_nor_stall_it(rng, dtype):
    X, y = (a.astype(dtype) for a in sample(rng))
    clean = grr.fit(X, y)
    y[::10] = 1e12
    fit = grr.fit(X, y)
    assert fit.converged and fit.coef.dtype == dtype and fit.n_iter < 3 * clean.n_iter
    assert np.max(np.abs(fit.coef - BETA) / fit.std_error) < 4
    assert clean.tau < fit.tau < 2 * clean.tau


@pytest.mark.parametrize("score", SCORES[:3])
def test_degenerate_responses_just_work(rng, score):
    X, y = sample(rng)
    perfect, constant = grr.fit(X, X @ BETA + 7, score), grr.fit(X, np.full(N, 7), score)
    np.testing.assert_allclose([*perfect.coef, perfect.intercept], [*BETA, 7], rtol=1e-12)
    np.testing.assert_array_equal([*constant.coef, constant.intercept], [0, 0, 0, 7])
    binary = grr.fit((X > 0), y > 0, score)
    assert perfect.converged and constant.converged and binary.converged
    assert perfect.tau == constant.tau == 0 < binary.tau


def test_lists_a_vector_of_integers_and_no_columns():
    x, y = [1, 2, 4, 7, 11, 16], [3, 4, 9, 12, 25, 90]
    i, j = np.triu_indices(6, 1)
    runs = np.subtract(np.take(x, j), np.take(x, i))
    slopes = np.subtract(np.take(y, j), np.take(y, i)) / runs
    median = np.quantile(slopes, 0.5, weights=runs, method="inverted_cdf")
    assert grr.fit(x, y).coef[0] == pytest.approx(median)
    assert grr.fit(np.zeros((6, 0)), y).intercept == 10.5


@pytest.mark.slow
def test_vmap_with_masks_matches_separate_fits(rng):
    X, y = sample(rng)
    masks = np.arange(N) < np.array([[N], [30], [4]])
    fits = jax.vmap(lambda m: grr.fit(jnp.where(m[:, None], X, jnp.nan), y, where=m))(masks)
    for i, rows in enumerate((N, 30)):
        alone = grr.fit(X[:rows], y[:rows])
        np.testing.assert_allclose(fits.conf_int()[i], alone.conf_int(), rtol=1e-4)
        np.testing.assert_allclose(fits.predict(X)[i], alone.predict(X), atol=1e-4)
    assert np.isnan(fits.coef[2]).all() and fits.converged.tolist() == [True, True, False]


def test_a_second_fit_compiles_nothing(rng, compilations):
    grr.fit(*sample(rng), grr.scores.quantile(0.2))
    compilations.clear()
    grr.fit(*sample(rng), grr.scores.quantile(0.7))
    assert compilations == []


@pytest.mark.slow
def test_paper_solver_is_the_recipe_as_written(rng):
    X, y = sample(rng)
    X = X * [1, 2, 0.5] + 3
    i = np.arange(1, N + 1) / (N + 1)
    surrogate, target = standardised(i), standardised(np.sin((2 * i - 1) * np.pi))

    def gradient(beta, a):
        return -a[stats.rankdata(y - X @ beta, "ordinal").astype(int) - 1] @ X / N

    path = [np.zeros(P)]
    for t in range(1, 51):
        g = gradient(path[-1], surrogate)
        path.append(path[-1] - t ** (-2 / 3) * g / (np.linalg.norm(g) if t == 1 else 1))
    beta = min(path, key=lambda b: surrogate @ np.sort(y - X @ b))
    for _ in range(150):
        beta = beta - 50 ** (-2 / 3) * gradient(beta, target)
    np.testing.assert_allclose(grr.fit(X, y, "sinusoidal", solver=grr.solvers.paper()).coef, beta)
    assert not grr.fit(X, 100 * y, "sinusoidal", solver=grr.solvers.paper()).converged


@pytest.mark.slow
def test_init_and_running_out_of_steps(rng):
    X, y = sample(rng)
    np.testing.assert_allclose(
        grr.fit(X, y, init=[1e6, 0, -50]).loss, grr.fit(X, y).loss, rtol=1e-9
    )
    short = grr.fit(X, y, solver=grr.solvers.default(max_steps=2))
    assert (short.converged, short.n_iter) == (False, 2) and "max_steps" in short.message


def test_tau_is_koul_sievers_mckeans(rng):
    X, y = sample(rng)
    fit = grr.fit(X, y)
    e = np.asarray(y - fit.predict(X))
    gaps = np.abs(np.subtract.outer(e, e))[np.triu_indices(N, 1)]
    t, h = np.quantile(gaps, 0.8) / N**0.5, np.mean(np.abs(e) <= 2 * 1.4826 * np.median(np.abs(e)))
    tau = t / 3**0.5 / np.mean(gaps <= t) * ((N + 1) / (N - P)) ** 0.5 * (1 + P / N * (1 - h) / h)
    assert fit.tau == pytest.approx(tau, rel=1e-3)
    np.testing.assert_allclose(fit.cov, fit.tau**2 * np.linalg.inv(np.cov(X.T) * (N - 1)))
    expected = stats.t.interval(0.9, N - P - 1, fit.coef, fit.std_error)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).conf_int(0.9).T, expected)


@pytest.mark.slow
def test_tau_estimates_the_inverse_curvature_of_any_score(rng):
    dist, n = stats.t(2), 50_000
    X, y = sample(rng, dist.rvs(size=n, random_state=rng), n)
    for score in (
        grr.scores.sinusoidal(),
        grr.scores.normal(),
        grr.scores.quantile(0.8),
        SCORES[3],
    ):
        table = grr.scores.from_values(score.values(n))  # As values, they share one program.
        assert grr.fit(X, y, table).tau * grr.theory.c_H(score, dist) == pytest.approx(1, abs=0.08)


def spoiled(X, y, fault):
    X, y = X.copy(), y.copy()
    if fault == "nan":
        X[4, 1] = np.nan
    elif fault == "inf":
        y[7] = -np.inf
    else:
        X[:, 2] = 0.1 if fault == "constant" else 0.3 * X[:, 0] - X[:, 1] + 5
    return X, y


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("nan", "NaN in column 1 of X, first in row 4"),
        ("inf", "infinity in y, first in row 7"),
        ("constant", "column 2 is constant"),
        ("collinear", "column 2 is collinear with column 0, column 1"),
    ],
)
def test_bad_values_raise_or_under_jit_give_nan(rng, dtype, fault, message):
    X, y = (a.astype(dtype) for a in spoiled(*sample(rng), fault))
    with pytest.raises(ValueError, match=message):
        grr.fit(X, y)
    fit = jax.jit(grr.fit)(X, y)
    assert (
        np.isnan([*fit.coef, fit.intercept, fit.loss, *fit.std_error]).all() and not fit.converged
    )


def test_bad_shapes_and_arguments(rng):
    X, y = sample(rng)
    for call, message in (
        (lambda: grr.fit(X, y[1:]), "X has 300 rows and y has 299"),
        (lambda: grr.fit(X[:4], y[:4]), "Too few rows"),
        (lambda: grr.fit(X, y, where=np.arange(N) < 4), "Too few rows"),
        (lambda: grr.fit(X[None], y), "must have shape"),
        (lambda: grr.fit(X, y, init=[1, 2]), "init must hold the 3"),
        (lambda: grr.fit(X, y, solver="paper"), "grr.solvers"),
        (lambda: grr.fit(X.astype(str), y), "real numbers"),
        (lambda: grr.fit(pd.DataFrame(X).assign(one=1).iloc[:, 1:], y), "column 'one' is constant"),
        (lambda: grr.fit(pd.DataFrame(X), pd.Series(y)[::-1]), "indexes of X and y differ"),
        (lambda: grr.fit(pd.DataFrame(X), y).predict(pd.DataFrame(X)[[2, 1, 0]]), "in this order"),
        (lambda: grr.fit(X, y).conf_int(95), r"level must lie in \(0, 1\)"),
        (lambda: grr.fit(X, y).predict(X[:, :2]), "3 column"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.slow
def test_a_loss_with_no_lower_bound_says_that_it_failed(rng):
    X, y = sample(rng)
    falling = grr.scores.from_values([1, 0, -1])
    with pytest.warns(RuntimeWarning, match="did not converge near stage one"):
        fit = grr.fit(X, y, falling)
    with pytest.warns(RuntimeWarning, match="did not converge near stage one"):
        found = grr.minimize(lambda b: y - X @ b, np.zeros(P), falling)
    assert not fit.converged and not found.converged
    np.testing.assert_allclose([fit.coef, found.params], [BETA, BETA], atol=0.3)


@pytest.mark.slow
def test_every_fit_warns_if_it_has_not_converged(rng):
    (X, y), short, key = sample(rng), grr.solvers.default(max_steps=2), jax.random.key(0)
    for call in (
        lambda: grr.fit(X, y, solver=short),
        lambda: grr.fit_adaptive(key, X, y, solver=short),
        lambda: grr.minimize(lambda b: y - X @ b, np.zeros(P), max_steps=2),
        lambda: grr.fit_sparse(key, X, y, grr.scores.from_values([1, 0, -1])),
    ):
        with pytest.warns(RuntimeWarning, match="did not converge"):
            assert not call().converged

"""Eager calls pad their data. Under jit nothing is padded, so the two must agree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import KEY

import grr_jax as grr
from grr_jax._calls.data import take_data
from grr_jax._calls.fit_result import estimate_of
from grr_jax._calls.padding import resized


def data(rng, n, p):
    X = rng.normal(3, 1, (n, p))
    return X, X @ rng.normal(size=p) + (0.5 + X[:, 0] ** 2 / 9) * rng.standard_t(3, n)


def everything(X, y, weights, groups, score):
    if score is None:
        fit = grr.fit_adaptive(KEY, X, y, weights=weights)
    else:
        fit = grr.fit(X, y, score, weights=weights)
    drawn = grr.bootstrap(KEY, fit, X, y, groups=groups, n_draws=60)
    cov = grr.robust_cov(fit, X, y, groups=groups)
    return fit, jnp.column_stack([drawn.intercept_draws, drawn.draws]), cov


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sign", "adaptive", "weights and groups"])
def test_padding_changes_no_result_and_no_draw(rng, kind):
    X, y = data(rng, 333, 4)
    rows = (rng.exponential(size=333), np.arange(333) % 37) if "weights" in kind else (None, None)
    arguments = (
        X,
        y,
        *rows,
        {"sign": grr.scores.sign(), "adaptive": None}.get(kind, grr.scores.wilcoxon()),
    )
    (fit, draws, cov), (plain, plain_draws, plain_cov) = (
        everything(*arguments),
        jax.jit(everything)(*arguments),
    )
    assert jax.tree.map(np.shape, fit) == jax.tree.map(np.shape, plain)
    errors = np.sqrt(np.diag(cov))
    np.testing.assert_allclose(fit.conf_int(), plain.conf_int(), atol=1e-4 * errors.min())
    np.testing.assert_allclose(cov, plain_cov, atol=1e-4 * errors.min() ** 2, rtol=1e-4)
    assert np.max(np.abs(draws - plain_draws) / errors) < 1e-3


@pytest.mark.slow
def test_a_selection_and_the_loss_are_unchanged(rng):
    X, y = data(rng, 90, 40)

    def calls(X, y):
        return grr.fit_sparse(KEY, X, y).coef, grr.grr_loss(y, "normal"), grr.intercept(y)

    for padded, plain in zip(calls(X, y), jax.jit(calls)(X, y), strict=True):
        np.testing.assert_allclose(padded, plain, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_the_two_small_sizes_give_one_answer(rng, monkeypatch):
    X, y = data(rng, 150, 4)
    X[:8, 0] += 30
    frame = {"y": y, **{f"x{j}": X[:, j] for j in range(4)}}

    def answers():
        results = grr.regress("y ~ .", frame, cov_type="robust")
        return take_data(X, y).padded_shape, results.to_frame(), results.warnings

    smaller, own_table, own_warnings = answers()
    monkeypatch.setattr("grr_jax._calls.padding.TINY_ROWS", 0)
    larger, table, warnings = answers()
    assert (smaller, larger) == ((256, 12), (1024, 32))
    np.testing.assert_allclose(own_table, table, rtol=1e-4, atol=1e-12)
    assert own_warnings == warnings and "high-leverage" in warnings[-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_another_shape_score_or_formula_compiles_nothing(rng, compilations):
    def analyse(n, p, score):
        X, y = data(rng, n, p)
        fit = grr.fit(jax.device_put(X), y, score)
        fit.conf_int(), fit.predict(X), grr.robust_cov(fit, X, y), grr.grr_loss(y, score)
        grr.bootstrap(KEY, fit, X, y, n_draws=n // 4).conf_int()
        results = grr.regress("y ~ .", {"y": y, **{f"x{j}": X[:, j] for j in range(p)}}, score)
        results.summary(), results.anova(), results.drop_test()

    analyse(50, 2, "wilcoxon"), analyse(500, 2, "wilcoxon")  # One table of each small size.
    compilations.clear()
    for n, p, score in (51, 1, "sign"), (1000, 30, "normal"), (200, 7, grr.scores.quantile(0.7)):
        analyse(n, p, score)
    assert compilations == []


def test_naming_the_default_device_keeps_the_padded_program(rng, compilations):
    usual = grr.fit(*(first := data(rng, 50, 2)))
    compilations.clear()
    with jax.default_device(jax.devices("cpu")[0]):
        np.testing.assert_array_equal(grr.fit(*first).coef, usual.coef)
        assert all(grr.fit(*data(rng, n, 3)).converged for n in (51, 52, 200))
    assert compilations == []


@pytest.mark.slow
def test_a_record_is_padded_and_cut_back_along_the_axes_that_it_names(rng):
    X, y = rng.normal(size=(40, 2)), rng.normal(size=40)
    fit = jax.device_get(estimate_of(grr.fit(X, y, absorb=np.arange(40) % 4)))
    padded = resized(fit, 64, 8)
    assert (padded.coef.shape, padded.cov.shape, padded.effects.shape) == ((8,), (8, 8), (64, 1))
    assert padded.history.shape == fit.history.shape and not padded.coef[2:].any()
    back = resized(padded, 40, 2)
    jax.tree.map(np.testing.assert_array_equal, back, fit)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import BETA, KEY, N, P, sample
from scipy import stats

import grr_jax as grr
from grr_jax._core.bootstrap.heights import quantile_rows
from grr_jax._core.bootstrap.multipliers import kept_rows


@pytest.mark.slow
@pytest.mark.parametrize("grouped", [False, True])
def test_draws_are_refits_on_random_halves(path, rng, grouped):
    X, y = sample(rng)
    X += [5, -20, 0]
    fit, groups = grr.fit(X, y), np.arange(N) // 5 if grouped else None
    draws = grr.bootstrap(KEY, fit, X, y, groups=groups).draws
    ranks = stats.rankdata(y - fit.predict(X), "ordinal").astype(int) - 1
    if grouped:  # Groups take their coins in the order of their total leverage.
        leverage = np.sum(np.linalg.qr(X - X.mean(axis=0))[0] ** 2, axis=1)
        ranks = np.argsort(np.argsort(np.bincount(groups, leverage)))[groups]
    for b in range(10):
        coins = np.asarray(kept_rows(jax.random.fold_in(KEY, b), N))
        move = grr.fit(X, y, where=coins[ranks]).coef - fit.coef
        gaps = (np.abs(draws[b] - fit.coef - mirror * move) / fit.std_error for mirror in (1, -1))
        assert min(map(np.max, gaps)) < 0.4  # Twice the step at which a draw stops.


@pytest.mark.slow
def test_weighted_quantile_of_the_kept_rows(rng):
    for _ in range(5):
        weights = rng.integers(0, 3, 200) * (np.arange(200) < 170)
        for level in (0.5, 0.25, 0.9):
            expected = np.quantile(
                np.repeat(np.arange(200), weights), level, method="averaged_inverted_cdf"
            )
            assert (
                np.mean(quantile_rows(jnp.asarray(weights, float), jnp.asarray(level))) == expected
            )


@pytest.mark.parametrize("score", ["wilcoxon", "sign", "sinusoidal"])
@pytest.mark.study
def test_spread_of_draws_matches_spread_of_estimates(rng, score):
    estimates, errors = [], []
    for _ in range(60):
        X, y = sample(rng)
        X, y = X + 5, y + 5 * BETA.sum()
        fit = grr.fit(X, y, score)
        draws = grr.bootstrap(KEY, fit, X, y)
        estimates.append([*(fit.coef - BETA), fit.intercept])
        errors.append([*draws.std_error, draws.intercept_std_error])
    z = np.array(estimates) / np.array(errors)
    # Three standard errors of a root mean square of 180 values, and of 60.
    assert np.sqrt(np.mean(z[:, :P] ** 2)) == pytest.approx(1, abs=0.16)
    assert np.sqrt(np.mean(z[:, P] ** 2)) == pytest.approx(1, abs=0.28)


def test_a_draw_depends_on_the_key_and_its_number_alone(rng):
    X, y = sample(rng)
    fit = grr.fit(X, y)
    many, few = (
        grr.bootstrap(KEY, fit, X, y),
        grr.bootstrap(jax.random.PRNGKey(0), fit, X, y, n_draws=7),
    )
    np.testing.assert_allclose(few.draws, many.draws[:7], rtol=1e-12)
    assert not np.allclose(grr.bootstrap(jax.random.key(1), fit, X, y).draws, many.draws)
    np.testing.assert_allclose(many.conf_int(0.8), np.quantile(many.draws, [0.1, 0.9], axis=0).T)


def test_intervals_move_with_units_and_not_with_row_order_or_padding(rng):
    X, y = sample(rng)
    fit, order = grr.fit(X, y), rng.permutation(N)
    expected = grr.bootstrap(KEY, fit, X, y).conf_int()
    with jax.enable_x64(False):
        moved = 10 * X[order] + 1.7e9, y[order]
        scaled = 10 * grr.bootstrap(KEY, grr.fit(*moved), *moved).conf_int()
    padded = np.pad(X, ((0, 20), (0, 0)), constant_values=np.nan), np.pad(y, (0, 20))
    masked = grr.bootstrap(KEY, grr.fit(*padded, where=np.arange(N + 20) < N), *padded).conf_int()
    for found in (scaled, masked):
        assert np.max(np.abs(found - expected) / fit.std_error[:, None]) < 0.1


def test_draws_that_lose_a_rare_category_are_counted(rng):
    X, y = sample(rng)
    X[:, 2] = np.arange(N) >= 2  # The rare category is the baseline.
    fit = grr.fit(X, y)
    with pytest.warns(RuntimeWarning, match=r"\d+ of 1000 bootstrap draws did not settle"):
        draws = grr.bootstrap(KEY, fit, X, y)
    assert draws.n_unsettled == pytest.approx(250, abs=55) and np.isfinite(draws.draws).all()


def test_a_perfect_fit_has_no_spread(rng):
    X, y = sample(rng, 0)
    draws = grr.bootstrap(KEY, grr.fit(X, y), X, y)
    assert draws.converged.all() and np.abs(draws.draws - BETA).max() < 1e-12


@pytest.mark.slow
def test_memory_does_not_grow_with_draws(rng):
    X, y = sample(rng, n=5000)

    def scratch(n_draws):
        run = jax.jit(lambda fit, X, y: grr.bootstrap(KEY, fit, X, y, n_draws=n_draws))
        return (
            run.lower(jax.eval_shape(grr.fit, X, y), X, y)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert scratch(10_000) < 1.2 * scratch(500)


def test_bad_arguments(rng):
    X, y = sample(rng)
    fit = grr.fit(X, y)
    for call, message in (
        (lambda: grr.bootstrap(0, fit, X, y), "random key"),
        (lambda: grr.bootstrap(KEY, fit, X, y, n_draws=0), "n_draws must be at least 1"),
        (lambda: grr.bootstrap(KEY, fit, X[1:], y[1:]), "made on 300 rows"),
        (lambda: grr.bootstrap(KEY, fit, *sample(rng)), "not the data of this fit"),
        (lambda: grr.bootstrap(KEY, fit, X, y * np.nan), "NaN in y"),
        (lambda: grr.bootstrap(KEY, fit, X, y).conf_int(1.0), "level must lie"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.slow
def test_the_batch_size_changes_no_draw(rng):
    X, y = sample(rng, rng.standard_cauchy(N))
    fit = grr.fit(X, y, "sign")  # Its draws take uneven numbers of steps.
    usual, wide = (
        grr.bootstrap(KEY, fit, X, y, n_draws=300, batch_size=size) for size in (None, 130)
    )
    np.testing.assert_allclose(wide.draws, usual.draws, atol=1e-10)
    np.testing.assert_array_equal(wide.converged, usual.converged)
    with pytest.raises(ValueError, match="batch_size must be at least 1"):
        grr.bootstrap(KEY, fit, X, y, batch_size=0)


@pytest.mark.slow
def test_a_gpu_gets_all_its_draws_in_one_batch():
    X, y = jax.ShapeDtypeStruct((8100, 3), "float32"), jax.ShapeDtypeStruct((8100,), "float32")
    traced = jax.jit(grr.bootstrap).trace(KEY, jax.eval_shape(grr.fit, X, y), X, y)
    for platform in ("cuda", "cpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("tensor<1000x8100x" in text) == (platform == "cuda")

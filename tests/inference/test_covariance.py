import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import BETA, KEY, N, P, population, sample
from scipy import stats
from scipy.signal import lfilter

import grr_jax as grr

GROUPS = np.repeat(np.arange(30), N // 30)


def errors(*arguments, **options):
    return np.sqrt(np.diag(grr.robust_cov(*arguments, **options)))


def root_mean_square(z):
    return np.sqrt(np.mean(np.square(z), axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_quantiles_match_koenkers_sandwich(rng, tau):
    n = 200_000
    x = rng.exponential(size=n)
    scale, X = 0.2 + x, sm.add_constant(x)
    y = scale * rng.normal(size=n)
    bread = np.linalg.inv(X.T * (stats.norm.pdf(stats.norm.ppf(tau)) / scale) @ X)
    found = grr.robust_cov(grr.fit(x, y, grr.scores.quantile(tau)), x, y)
    # The density rests on about 1,000 rows, so each variance has a standard error of 8%.
    np.testing.assert_allclose(
        found[1, 1], (tau * (1 - tau) * bread @ X.T @ X @ bread)[1, 1], rtol=0.25
    )


@pytest.mark.slow
def test_two_samples_match_the_variance_of_hodges_and_lehmann(rng):
    n, share, wide = 100_000, 0.2, 4
    x = np.arange(n) < share * n
    y = np.where(x, wide, 1) * rng.normal(size=n)
    placements = [np.arcsin(s**2 / (1 + wide**2)) / (2 * np.pi) for s in (wide, 1)]
    variance = (placements[0] / share + placements[1] / (1 - share)) / n * 2 * np.pi * (1 + wide**2)
    fit = grr.fit(x, y)
    assert errors(fit, x, y)[1] == pytest.approx(variance**0.5, rel=0.06)
    assert fit.std_error[0] < 0.6 * variance**0.5


@pytest.mark.slow
@pytest.mark.parametrize("score", ["wilcoxon", "sign", "sinusoidal"])
def test_independent_noise_gives_about_the_classical_errors(rng, score):
    ratios = []
    for n, p in [(N, P), (400, 20)] * 20:
        X, y = rng.normal(3, 1, (n, p)), rng.standard_t(3, n)
        fit = grr.fit(X, y, score)
        ratios.append(
            np.mean(errors(fit, X, y) / np.append(fit.intercept_std_error, fit.std_error))
        )
    assert np.all(np.abs(np.mean(np.reshape(ratios, (-1, 2)), axis=0) - 1.02) < 0.1)


@pytest.mark.parametrize("kind", ["groups", "lags"])
@pytest.mark.study
def test_correlated_rows(rng, kind):
    z, classical = [], []
    for _ in range(150):
        values, rows = (
            rng.normal(size=(N, P + 1)),
            {"groups": GROUPS} if kind == "groups" else {"lags": 8},
        )
        if kind == "groups":
            values += rng.normal(size=(30, P + 1))[GROUPS]
        else:
            values = lfilter([1], [1, -0.6], values, axis=0)
        X, y = values[:, 1:], values[:, 0]
        fit = grr.fit(X, y)
        found = [errors(fit, X, y, **rows)]
        if kind == "groups":
            drawn = grr.bootstrap(KEY, fit, X, y, n_draws=100, **rows)
            found.append(np.append(drawn.intercept_std_error, drawn.std_error))
        z += [np.append(fit.intercept, fit.coef) / np.array(found)]
        classical += [*(fit.coef / fit.std_error)]
    # Three standard errors of 600 values, and the spread of a t with some 30 degrees of freedom.
    np.testing.assert_allclose(root_mean_square(np.hstack(z).T), 1.04, atol=0.12)
    assert root_mean_square(classical) > 1.3


@pytest.mark.slow
def test_real_noise_that_depends_on_x(shared, rng):
    coef, robust, classical = [], [], []
    for X, y in population(shared, "Ecdat.HI", rng, 200):
        fit = grr.fit(X, y)
        coef.append(fit.coef), classical.append(fit.std_error)
        robust.append(errors(fit, X, y)[1:])
    misses = np.abs(coef - np.median(coef, axis=0))
    assert (
        np.mean(misses < 1.97 * np.array(robust))
        > 0.9
        > np.mean(misses < 1.97 * np.array(classical))
    )


@pytest.mark.slow
def test_labels_of_any_type_units_row_order_and_masks(rng):
    X, y = sample(rng, rng.normal(size=30)[GROUPS] + rng.normal(size=N))
    fit, order = grr.fit(X, y), rng.permutation(N)
    expected = grr.robust_cov(fit, X, y, groups=GROUPS)
    dates = np.datetime64("2020-01-01") + GROUPS
    mixed = [(g, "a") if g % 3 else str(g) if g % 2 else g for g in GROUPS.tolist()]
    for labels in (GROUPS * 10**15 + 1, GROUPS.astype(str), pd.Categorical(GROUPS), dates, mixed):
        np.testing.assert_allclose(grr.robust_cov(fit, X, y, groups=labels), expected, rtol=1e-9)
    A = np.array([[1e3, 0, 0], [2, -1, 0], [0, 5, 1e-3]])
    moved = (X @ A)[order], y[order]
    found = grr.robust_cov(grr.fit(*moved), *moved, groups=GROUPS[order])[1:, 1:]
    np.testing.assert_allclose(A @ found @ A.T, expected[1:, 1:], rtol=1e-3, atol=1e-6)
    holes = np.insert(X, 50, np.nan, axis=0), np.insert(y, 50, np.nan)
    masked = grr.fit(*holes, where=np.arange(N + 1) != 50)
    for rows, own in (
        ({"groups": np.insert(GROUPS * 1.0, 50, np.nan)}, {"groups": GROUPS}),
        [{"lags": 3}] * 2,
    ):
        np.testing.assert_allclose(
            errors(masked, *holes, **rows), errors(fit, X, y, **own), rtol=1e-3
        )


@pytest.mark.slow
def test_single_rows_as_groups_and_no_lags_change_nothing(rng):
    X, y = sample(rng)
    fit = grr.fit(X, y, "sign")
    singly = errors(fit, X, y, groups=np.arange(N))
    np.testing.assert_allclose(errors(fit, X, y, lags=0), singly, rtol=1e-9)
    # The two corrections for leverage agree to first order, and it averages 4 / 300 here.
    np.testing.assert_allclose(errors(fit, X, y), singly, rtol=0.005)


@pytest.mark.slow
def test_under_jit_and_vmap_bad_groups_give_nan(rng):
    X, y = sample(rng)
    fit = grr.fit(X, y)
    labels = np.stack([7.5 * GROUPS, np.where(GROUPS == 3, np.nan, GROUPS), np.ones(N)])

    def both(groups):
        drawn = grr.bootstrap(KEY, fit, X, y, groups=groups, n_draws=50)
        return grr.robust_cov(fit, X, y, groups=groups), drawn.conf_int()

    for found, expected in zip(jax.jit(jax.vmap(both))(labels), both(GROUPS), strict=True):
        np.testing.assert_allclose(found[0], expected, rtol=1e-6)
        assert jnp.isnan(found[1:]).all()


@pytest.mark.slow
def test_few_groups_widen_the_draws_and_warn(rng):
    X, y = sample(rng)
    fit, few = grr.fit(X, y), GROUPS // 3
    with pytest.warns(RuntimeWarning, match="only 10 groups"):
        drawn = grr.bootstrap(KEY, fit, X, y, groups=few)
    plain = np.diff(np.quantile(drawn.draws, [0.025, 0.975], axis=0).T)
    np.testing.assert_allclose(np.diff(drawn.conf_int()), plain * stats.t.ppf(0.975, 9) / 1.959964)
    for rows, message in (
        ({"groups": few}, "only 10 groups"),
        ({"groups": np.maximum(np.arange(N), 200)}, "so uneven"),
        ({"lags": 100}, "few for 100 lags"),
    ):
        with pytest.warns(RuntimeWarning, match=message):
            grr.robust_cov(fit, X, y, **rows)


def test_degenerate_fits(rng):
    X, y = sample(rng)
    assert not np.any(errors(grr.fit(X, X @ BETA), X, X @ BETA) > 1e-9)
    alone = grr.fit(X[:, :0], y)
    assert errors(alone, X[:, :0], y) == pytest.approx(float(alone.intercept_std_error), rel=0.02)


@pytest.mark.slow
def test_bad_arguments(rng):
    X, y = sample(rng)
    fit = grr.fit(X, y)
    for rows, message in (
        ({"groups": GROUPS[1:]}, "one label for each of 300 rows"),
        ({"groups": [*"ab" * 149, "a", None]}, "group of row 299 is missing"),
        ({"groups": [np.nan, *"abc" * 99, "a", "b"]}, "group of row 0 is missing"),
        ({"groups": pd.array([*range(299), None])}, "group of row 299 is missing"),
        ({"groups": np.ones(N)}, "only one group"),
        ({"groups": GROUPS, "lags": 2}, "not both"),
        ({"lags": -1}, "lags must be at least 0"),
        ({"lags": 2.5}, "lags must be an integer"),
        ({"lags": N}, "less than the 300 rows"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            grr.robust_cov(fit, X, y, **rows)
    with pytest.raises(ValueError, match="not the data of this fit"):
        grr.robust_cov(fit, *sample(rng))
    with pytest.raises(ValueError, match="selected by fit_sparse"):
        grr.robust_cov(grr.fit_sparse(KEY, X, y), X, y)

import jax
import numpy as np
import pytest
from oracles import BETA, KEY, P, population, sample

import grr_jax as grr

ROWS = 1500


def mean_errors(rng, respond, repetitions=40):
    errors = []
    for _ in range(repetitions):
        X, signal = sample(rng, 0, ROWS)
        y = respond(signal)
        fits = grr.fit_adaptive(KEY, X, y), grr.fit(X, y)
        assert fits[0].converged
        errors.append([np.linalg.norm(fit.coef - BETA) for fit in fits])
    return np.mean(errors, axis=0)


@pytest.mark.slow
def test_nears_the_cramer_rao_bound_on_narrow_modes(rng):
    learned, wilcoxon = mean_errors(
        rng, lambda s: s + rng.choice([-1.5, 1.5], ROWS) + rng.normal(0, 0.1, ROWS)
    )
    bound = 0.1 / np.sqrt(ROWS) * np.sqrt(8 / np.pi)  # The mean of a chi with 3 degrees of freedom.
    assert learned < 1.3 * bound and learned < 0.65 * wilcoxon


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["logistic", "rounded", "coded"])
def test_loses_little_where_there_is_nothing_to_learn(rng, noise):
    respond = {
        "logistic": lambda s: s + rng.logistic(size=ROWS),
        "rounded": lambda s: np.round(s + rng.logistic(size=ROWS)),
        "coded": lambda s: np.where(rng.random(ROWS) < 0.15, -999, s + rng.logistic(size=ROWS)),
    }
    learned, wilcoxon = mean_errors(rng, respond[noise])
    assert learned < 1.1 * wilcoxon


@pytest.mark.slow
def test_equivalent_data_gives_the_same_fit(rng):
    X, y = sample(rng, rng.standard_cauchy(ROWS), ROWS)
    fit, order, scale = grr.fit_adaptive(KEY, X, y), rng.permutation(ROWS), np.array([1e-6, -2, 9])
    moved = grr.fit_adaptive(KEY, (X * scale + 2000)[order], (y + 30 * X.sum(axis=1))[order])
    assert np.max(np.abs(moved.coef * scale - 30 - fit.coef) / fit.std_error) < 0.1
    assert fit.learned and not grr.theory.is_convex(fit.score)
    np.testing.assert_allclose(fit.loss, grr.grr_loss(y - fit.predict(X), fit.score))
    np.testing.assert_allclose(grr.bootstrap(KEY, fit, X, y).std_error, fit.std_error, rtol=0.2)
    np.testing.assert_allclose(fit.tau, 2**0.5, rtol=0.12)


@pytest.mark.slow
def test_monotone_learns_an_increasing_score(rng):
    X, y = sample(rng, rng.standard_cauchy(ROWS), ROWS)
    fit = grr.fit_adaptive(KEY, X, y, monotone=True, n_folds=5)
    assert grr.theory.is_convex(fit.score) and fit.tau < grr.fit(X, y).tau


def test_too_few_rows_give_wilcoxons_fit_and_say_so(rng):
    X, y = sample(rng, n=30)
    with pytest.warns(RuntimeWarning, match="too few rows"):
        fit = grr.fit_adaptive(KEY, X, y)
    assert not fit.learned and "Wilcoxon" in fit.message
    np.testing.assert_allclose(fit.coef, grr.fit(X, y).coef, atol=1e-6)


@pytest.mark.slow
def test_vmap_with_masks(rng):
    X, y = sample(rng, rng.standard_cauchy(ROWS + 50), ROWS + 50)
    masks = np.arange(ROWS + 50) < np.array([[ROWS], [30], [P]])
    fits = jax.vmap(lambda m: grr.fit_adaptive(KEY, X, y, where=m))(masks)
    alone = grr.fit_adaptive(KEY, X[:ROWS], y[:ROWS])
    assert np.max(np.abs(fits.coef[0] - alone.coef) / alone.std_error) < 0.1
    np.testing.assert_allclose(fits.coef[1], grr.fit(X[:30], y[:30]).coef, atol=1e-6)
    assert fits.learned.tolist() == [True, False, False] and np.isnan(fits.coef[2]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too heavily tied")
def test_degenerate_and_bad_data(rng):
    X, y = sample(rng, 0, ROWS)
    np.testing.assert_allclose(grr.fit_adaptive(KEY, X, y).coef, BETA, rtol=1e-12)
    for tied in (np.ones(ROWS), rng.poisson(np.exp(X[:, 0])).astype(float)):
        with pytest.warns(RuntimeWarning, match="too heavily tied"):
            fit = grr.fit_adaptive(KEY, X, tied)
        assert not fit.learned and np.all(abs(fit.coef - grr.fit(X, tied).coef) <= fit.std_error)
    with pytest.raises(ValueError, match="NaN in y"):
        grr.fit_adaptive(KEY, X, np.append(y[1:], np.nan))
    with pytest.raises(ValueError, match="n_folds must be at least 2"):
        grr.fit_adaptive(KEY, X, y, n_folds=1)


@pytest.mark.slow
def test_the_fall_back_is_wilcoxons_fit_under_jit_too(rng):
    X, _ = sample(rng)
    counts = rng.poisson(np.exp(X[:, 0])).astype(float)
    fit, plain = jax.jit(grr.fit_adaptive)(KEY, X, counts), grr.fit(X, counts)
    assert not fit.learned and "too heavily tied" in fit.message
    np.testing.assert_allclose([*fit.coef, fit.tau], [*plain.coef, plain.tau], rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_the_key_does_not_move_the_fit(rng):
    X, y = sample(rng)
    first, second = (grr.fit_adaptive(jax.random.key(seed), X, y) for seed in (0, 1))
    assert np.array_equal(first.coef, second.coef) and first.message == "The fit converged."


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too heavily tied")
@pytest.mark.parametrize(
    ("name", "most"),
    [("causaldata.cps_mixtape", 1.25), ("Ecdat.Computers", 1.25), ("DAAG.nassCDS", 0.7)],
)
def test_real_tables_lose_little_and_keep_their_gains(shared, rng, name, most):
    samples = population(shared, name, rng, 100)
    fits = [grr.fit_adaptive(KEY, X, y) for X, y in samples]
    assert all(fit.converged and np.isfinite(fit.tau) for fit in fits)
    coef = np.array([fit.coef for fit in fits])
    wilcoxon = np.std([grr.fit(X, y).coef for X, y in samples], axis=0)
    assert np.all(coef.std(axis=0) < most * wilcoxon)
    errors = [
        np.diag(grr.robust_cov(f, *rows))[1:] ** 0.5 for f, rows in zip(fits, samples, strict=True)
    ]
    assert np.mean(np.abs(coef - np.median(coef, axis=0)) < 1.97 * np.array(errors)) > 0.9


@pytest.mark.slow
def test_a_learned_scores_robust_errors_are_never_far_wider_than_wilcoxons(shared, rng):
    ratios = []
    for X, y in population(shared, "Ecdat.VietNamI", rng, 60):
        if not np.ptp(X, axis=0).all():  # The sample lacks a rare value.
            continue
        covs = [grr.robust_cov(f, X, y) for f in (grr.fit_adaptive(KEY, X, y), grr.fit(X, y))]
        ratios.append(np.max(np.diag(covs[0]) / np.diag(covs[1])) ** 0.5)
    # The bound is 1.5 at the learned fit's own residuals, which are not quite Wilcoxon's.
    assert np.quantile(ratios, 0.95) < 2

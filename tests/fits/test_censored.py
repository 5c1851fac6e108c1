"""`fit_censored` and `gehan_loss`, against sums over pairs, a linear program and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import BETA, KEY, sample
from scipy import stats
from scipy.optimize import linprog, minimize

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def known_pairs(above, below):
    """The rows i and j of each pair in which j could be known to exceed i."""
    return np.nonzero(np.outer(~above, ~below))


def loss_by_pairs(r, above, below, w=None):
    (i, j), n = known_pairs(above, below), len(r)
    w = np.ones(n) if w is None else w / w.mean()
    return np.sqrt(3 / (n**2 - 1)) / n * jnp.sum(w[i] * w[j] * jnp.maximum(r[j] - r[i], 0))


def least_loss(X, y, above, below):
    """The dual of the linear program."""
    (i, j), n = known_pairs(above, below), len(y)
    found = linprog(y[i] - y[j], A_eq=(X[j] - X[i]).T, b_eq=np.zeros(X.shape[1]), bounds=(0, 1))
    return -found.fun * np.sqrt(3 / (n**2 - 1)) / n


def censored(rng, n=150):
    """Rows censored both ways, at limits that differ by row."""
    X, y = sample(rng, n=n)
    upper, lower = rng.uniform(0.5, 4, n), rng.uniform(-5, -1, n)
    return X, np.clip(y, lower, upper), y > upper, y < lower


@pytest.mark.slow
def test_the_loss_and_its_gradient_are_those_of_the_sum_over_pairs(rng, path):
    _, r, above, below = censored(rng, 40)
    w = rng.uniform(0.2, 3, 40)
    ours = jax.jit(
        jax.value_and_grad(lambda r: grr.gehan_loss(r, above=above, below=below, weights=w))
    )
    theirs = jax.jit(jax.value_and_grad(lambda r: loss_by_pairs(r, above, below, w)))
    for residuals in (r, r.round()):
        for found, expected in zip(ours(residuals), theirs(residuals), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.slow
def test_the_loss_takes_axes_and_masks_as_grr_loss_does(rng):
    r, above = rng.normal(size=(12, 3)), rng.random((12, 3)) < 0.3
    where = rng.random((12, 3)) < 0.8
    found = grr.gehan_loss(np.where(where, r, np.nan), above=above, where=where, axis=0)
    for k, kept in enumerate(where.T):
        expected = loss_by_pairs(r[kept, k], above[kept, k], np.zeros(kept.sum(), bool))
        np.testing.assert_allclose(found[k], expected)
    np.testing.assert_allclose(grr.gehan_loss(r, axis=None), grr.grr_loss(r.ravel()))


def test_a_bad_flag_is_an_error_or_under_jit_nan():
    r, flags = np.arange(4.0), np.array([0, 1, 2, 0])
    with pytest.raises(ValueError, match="is 2 in row 2"):
        grr.gehan_loss(r, above=flags)
    assert np.isnan(jax.jit(lambda flags: grr.gehan_loss(r, above=flags))(flags))


@pytest.mark.slow
def test_the_fit_reaches_the_linear_programs_optimum(rng):
    X, y, above, below = censored(rng)
    fit = grr.fit_censored(X, y, above=above, below=below)
    reached = loss_by_pairs(y - X @ np.asarray(fit.coef), above, below)
    assert fit.converged and reached == pytest.approx(least_loss(X, y, above, below), rel=1e-8)
    assert fit.loss == pytest.approx(reached)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cancer", "stanford2"])
def test_survival_times_reach_the_optimum_and_kaplan_and_meiers_median(shared, name):
    table = np.loadtxt(shared / f"censored/survival.{name}.csv", delimiter=",", skiprows=1)
    X, y, above = table[:, 2:], np.log(table[:, 0]), table[:, 1] == 1
    fit, nowhere = grr.fit_censored(X, y, above=above), np.zeros(len(y), bool)
    r = y - X @ np.asarray(fit.coef)
    least = least_loss(X, y, above, nowhere)
    assert loss_by_pairs(r, above, nowhere) == pytest.approx(least, rel=1e-8)
    law = stats.ecdf(stats.CensoredData.right_censored(r.round(6), above)).cdf
    assert fit.intercept == pytest.approx(law.quantiles[law.probabilities >= 0.5][0], abs=1e-5)


@pytest.mark.slow
def test_the_intercept_under_both_kinds_is_the_median_of_the_likeliest_law(rng):
    X, y, above, below = censored(rng, 80)
    fit = grr.fit_censored(X, y, above=above, below=below)
    r = (y - X @ np.asarray(fit.coef)).round(6)
    places = np.r_[-np.inf, np.unique(r), np.inf]
    over, under = places > r[:, None], places < r[:, None]
    possible = np.where(above[:, None], over, np.where(below[:, None], under, ~over & ~under))

    def less_likelihood(mass):
        """Its minimum has masses that sum to 1."""
        chances = possible @ mass
        return mass.sum() - np.log(chances).mean(), 1 - possible.T @ (1 / chances) / len(r)

    start, bounds = np.full(len(places), 1 / len(places)), [(1e-12, 1)] * len(places)
    mass = minimize(less_likelihood, start, jac=True, bounds=bounds, tol=1e-14).x
    assert fit.intercept == pytest.approx(places[np.cumsum(mass) >= 0.5][0], abs=1e-5)


def test_with_no_row_censored_it_is_fit(rng):
    X, y = sample(rng)
    plain, found = grr.fit(X, y), grr.fit_censored(X, y, above=np.zeros(len(y)))
    for name in ("coef", "intercept", "std_error", "loss"):
        np.testing.assert_array_equal(getattr(found, name), getattr(plain, name))


@pytest.mark.slow
def test_the_fit_does_not_depend_on_order_units_masked_rows_or_which_way_is_up(rng):
    X, y, above, below = censored(rng)
    fit, order = grr.fit_censored(X, y, above=above, below=below), rng.permutation(len(y))
    junk = np.full(10, np.nan)
    other = grr.fit_censored(
        np.r_[X[order] * 1e3 + 7, np.full((10, 3), np.nan)],
        np.r_[-1e-4 * y[order], junk],
        above=np.r_[below[order], junk],
        below=np.r_[above[order], junk],
        where=np.arange(len(y) + 10) < len(y),
    )
    np.testing.assert_allclose(-1e7 * other.coef, fit.coef, atol=1e-5)
    np.testing.assert_allclose(1e7 * other.std_error, fit.std_error, rtol=1e-3)
    np.testing.assert_allclose(-1e4 * other.predict(X * 1e3 + 7), fit.predict(X), atol=1e-4)


@pytest.mark.slow
def test_whole_weights_repeat_rows(rng):
    (X, y, above, below), w = censored(rng), rng.integers(1, 4, 150)
    weighted, rows = grr.fit_censored(X, y, above=above, below=below, weights=w), np.arange(150)
    rows = rows.repeat(w)
    repeated = grr.fit_censored(X[rows], y[rows], above=above[rows], below=below[rows])
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-5)
    np.testing.assert_allclose(weighted.intercept, repeated.intercept, atol=1e-4)


@pytest.mark.slow
def test_estimates_are_centred_and_errors_match_their_spread(rng):
    tables = [(*sample(rng), rng.uniform(-1, 4, 300)) for _ in range(200)]
    fits = [grr.fit_censored(X, np.minimum(y, limit), above=y > limit) for X, y, limit in tables]
    gaps = np.array([np.append(fit.intercept, fit.coef - BETA) for fit in fits])
    errors = np.array([np.append(fit.intercept_std_error, fit.std_error) for fit in fits])
    # The standard deviation of 200 values has a relative error of 1 / sqrt(400). This allows 4.
    np.testing.assert_allclose(errors.mean(axis=0), gaps.std(axis=0), rtol=0.2)
    assert np.all(np.abs(gaps.mean(axis=0)) < 4 * gaps.std(axis=0) / np.sqrt(200))


@pytest.mark.slow
def test_draws_agree_with_the_errors_and_copies_of_a_row_count_once_in_a_group(rng):
    X, y, above, below = censored(rng, 600)
    fit = grr.fit_censored(X, y, above=above, below=below)
    drawn = grr.bootstrap(KEY, fit, X, y, n_draws=400)
    np.testing.assert_allclose(drawn.std_error, fit.std_error, rtol=0.2)
    rows = np.arange(600).repeat(3)
    thrice = grr.fit_censored(X[rows], y[rows], above=above[rows], below=below[rows])
    clustered = np.sqrt(np.diag(grr.robust_cov(thrice, X[rows], y[rows], groups=rows)))
    np.testing.assert_allclose(clustered[1:], fit.std_error, rtol=0.15)


@pytest.mark.slow
def test_absorbed_effects_are_dummies(rng):
    (X, y, above, below), level = censored(rng), np.arange(150) % 6
    absorbed = grr.fit_censored(X, y, above=above, below=below, absorb=level)
    dummies = grr.fit_censored(np.c_[X, np.eye(6)[level, 1:]], y, above=above, below=below)
    assert np.all(np.abs(absorbed.coef - dummies.coef[:3]) < 0.1 * dummies.std_error[:3])
    with pytest.raises(ValueError, match="Every row is censored above in 1 absorbed level"):
        grr.fit_censored(X, y, above=above | (level == 2), absorb=level)


@pytest.mark.slow
def test_jit_and_vmap_give_the_same_fits_and_nan_for_a_table_with_no_exact_row(rng):
    X, y, above, _ = censored(rng)
    flags = np.stack([above, np.zeros(150, bool), np.ones(150, bool)])
    fits = jax.jit(jax.vmap(lambda above: grr.fit_censored(X, y, above=above)))(flags)
    for k in (0, 1):
        alone = grr.fit_censored(X, y, above=flags[k])
        np.testing.assert_allclose(fits.coef[k], alone.coef, atol=1e-5)
        np.testing.assert_allclose(fits.intercept[k], alone.intercept, atol=1e-4)
    assert np.isnan(fits.coef[2]).all() and not fits.converged[2]


def test_a_hidden_median_leaves_only_the_intercept_nan(rng):
    x, noise = rng.normal(size=(2, 1000))
    y = 0.1 * x + noise
    fit = grr.fit_censored(x, np.minimum(y, -0.8), above=y > -0.8)
    assert np.isnan(fit.intercept) and "median of the residuals" in fit.message
    assert abs(fit.coef[0] - 0.1) < 3 * fit.std_error[0] < 0.3


@pytest.mark.slow
def test_bad_flags_and_slopes_that_bounds_leave_open_are_errors(rng):
    X, y, above, _ = censored(rng)
    for options, message in [
        ({"above": np.ones(150)}, "Every row is censored"),
        ({"above": above, "below": above}, "both above and below"),
        ({"above": 3.0}, "For a limit, pass y >= limit"),
        ({"below": above * 0.5}, "is 0.5 in row"),
    ]:
        with pytest.raises(ValueError, match=message):
            grr.fit_censored(X, y, **options)
    with pytest.raises(ValueError, match="among the rows that are not censored"):
        grr.fit_censored(np.c_[X, above & (X[:, 0] > 0)], y, above=above)

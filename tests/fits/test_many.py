"""`fit_many` and `rank_test`, against single fits, linear programs and SciPy's rank tests."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from oracles import BETA, N, P, least_wilcoxon_loss
from scipy import stats

import grr_jax as grr

K = 57  # No multiple of a batch, so the last one overlaps.


def design(rng):
    return np.column_stack([np.arange(N) % 2, rng.normal(size=(N, P - 1))])


def responses(rng, X, k=K):
    return (X @ BETA)[:, None] + rng.standard_t(3, (len(X), k))


def one(fits, j):
    return jax.tree.map(lambda leaf: leaf[j], fits)


def assert_like_single_fits(fits, X, Y, score="wilcoxon", where=None):
    assert np.all(fits.converged)
    for j, y in enumerate(Y.T):
        single = grr.fit(X, y, score, where=None if where is None else where[:, j])
        if np.any(np.abs(fits.coef[j] - single.coef) > 0.1 * single.std_error):
            # The minimum is flat. Where it is not, 0.05 errors away the loss has risen by this.
            assert fits.loss[j] - single.loss < 0.05**2 * single.tau / (2 * single.nobs)


def test_the_fits_and_their_intervals_are_those_of_single_fits(rng):
    X = design(rng)
    Y = responses(rng, X)
    fits = grr.fit_many(X, Y)
    assert {leaf.shape[0] for leaf in jax.tree.leaves(fits)} == {K}
    for j in (0, 30, K - 1):
        single = grr.fit(X, Y[:, j])
        assert np.all(np.abs(fits.conf_int()[j] - single.conf_int()).T < 0.1 * single.std_error)
        assert abs(fits.intercept[j] - single.intercept) < 0.1 * single.intercept_std_error


NOISES = {
    "cauchy": lambda rng, X: rng.standard_cauchy((N, K)),
    "uneven": lambda rng, X: rng.normal(size=(N, K)) * (1 + 99 * X[:, :1]),
    "two modes": lambda rng, X: rng.normal(size=(N, K)) + 20 * rng.integers(0, 2, (N, K)),
    "gross": lambda rng, X: rng.normal(size=(N, K)) + 1e6 * (rng.random((N, K)) < 0.1),
    "faint": lambda rng, X: 1e-4 * rng.standard_cauchy((N, K)),
    "counts": lambda rng, X: rng.poisson(3, (N, K)) - (X @ BETA).round()[:, None],
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("columns", ["normal", "rare", "skewed"])
def test_converged_is_earned_on_hard_noise_and_designs(rng, noise, columns):
    X = design(rng)
    X[:, 1] = {"normal": X[:, 1], "rare": np.arange(N) < 3, "skewed": np.exp(2 * X[:, 1])}[columns]
    signal = (X @ BETA)[:, None]
    Y = (signal.round() if noise == "counts" else signal) + NOISES[noise](rng, X)
    assert_like_single_fits(grr.fit_many(X, Y), X, Y)


def test_a_response_does_not_depend_on_its_units_or_its_neighbours(rng):
    X = design(rng)
    Y, units = responses(rng, X), 10.0 ** rng.integers(-9, 9, K)
    first, second = grr.fit_many(X, Y), grr.fit_many(X, ((Y + 5) * units)[:, ::-1])
    np.testing.assert_allclose(
        second.conf_int()[::-1] / units[:, None, None], first.conf_int(), 1e-4
    )


def test_a_constant_or_empty_response_is_nan_and_spoils_no_other(rng):
    X = design(rng)
    Y = responses(rng, X)
    clean = grr.fit_many(X, Y)
    Y[:, 0], Y[:, 1] = 7, np.nan
    fits = grr.fit_many(X, Y)
    assert np.isnan(fits.conf_int()[:2]).all() and not fits.converged[:2].any()
    np.testing.assert_array_equal(fits.conf_int()[2:], clean.conf_int()[2:])


def test_bad_data_is_named(rng):
    X = design(rng)
    Y = responses(rng, X)
    with pytest.raises(ValueError, match="transpose"):
        grr.fit_many(X, Y.T)
    with pytest.raises(ValueError, match="where must have shape"):
        grr.fit_many(X, Y, where=np.ones(K, bool))
    with pytest.raises(ValueError, match="column 2 is collinear with column 1"):
        grr.fit_many(X[:, [0, 1, 1]], Y)
    for columns in (3, "age", [], [0, 0], [True, False, False], 0.5):
        with pytest.raises(ValueError, match="columns must"):
            grr.rank_test(X, Y, columns)
    Y[4, 9] = np.nan
    with pytest.raises(ValueError, match="response 9 of Y, first in row 4"):
        grr.fit_many(X, Y)


def test_one_binary_column_gives_mann_and_whitneys_test(rng):
    treated, Y = np.arange(N) < 100, rng.normal(size=(N, K))
    Y[:, ::2], Y[:, 1] = Y[:, ::2].round(), 0
    test = grr.rank_test(treated, Y)
    expected = stats.mannwhitneyu(Y[treated], Y[~treated], use_continuity=False).pvalue
    expected[1] = np.nan
    np.testing.assert_allclose(test.pvalue, expected, rtol=1e-3)
    assert np.all(test.df_num == 1) and np.isinf(test.df_denom).all()


@pytest.mark.slow
def test_one_factor_gives_kruskal_and_wallis_test(rng):
    level = np.arange(N) % 4
    y = rng.poisson(2 + level / 4)
    test = grr.rank_test(level[:, None] == [1, 2, 3], y)
    expected = stats.kruskal(*(y[level == k] for k in range(4)))
    np.testing.assert_allclose([3 * test.statistic, test.pvalue], expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Of ties.
@pytest.mark.parametrize("grouped", [False, True])
def test_it_is_the_score_test_of_results(rng, grouped):
    frame = pd.DataFrame(design(rng), columns=["a", "b", "c"])
    Y = np.column_stack([rng.standard_t(3, N) + 0.2 * frame.a, rng.poisson(np.exp(frame.b - 1))])
    groups = np.arange(N) // 6 if grouped else None
    tests = grr.rank_test(frame, Y, ["c", "a"], groups=groups)
    errors = {"groups": "g"} if grouped else {"cov_type": "classical"}
    for j, y in enumerate(Y.T):
        results = grr.regress("y ~ a + b + c", frame.assign(y=y, g=groups), **errors)
        expected = results.score_test(["a", "c"])
        np.testing.assert_allclose(tests.statistic[j], expected.statistic, rtol=0.01)
        np.testing.assert_allclose(tests.df_denom[j], expected.df_denom, rtol=0.05)


@pytest.mark.slow
def test_each_response_may_have_its_own_gaps(rng):
    X = design(rng)
    Y, where = responses(rng, X, 8), rng.random((N, 8)) < 0.7
    where[:, 6], where[:, 7], where[0], X[0] = False, X[:, 0] == 1, False, np.nan
    Y[~where] = np.nan
    fits, tests = grr.fit_many(X, Y, where=where), grr.rank_test(X, Y, 0, where=where)
    assert np.isnan(fits.coef[6:]).all() and np.isnan(tests.pvalue[6:]).all()
    assert_like_single_fits(one(fits, slice(6)), X, Y[:, :6], where=where)
    kept = where[:, 3]
    alone = grr.rank_test(X[kept], Y[kept, 3], 0)
    np.testing.assert_allclose(tests.statistic[3], alone.statistic, rtol=0.01)
    single = grr.robust_cov(grr.fit(X, Y[:, 3], where=kept), X, Y[:, 3])
    np.testing.assert_allclose(
        np.diag(grr.robust_cov(one(fits, 3), X, Y[:, 3])), np.diag(single), 0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("score", ["sign", "normal", "sinusoidal"])
def test_other_scores(rng, score):
    X = design(rng)
    Y = responses(rng, X, 16)
    assert_like_single_fits(grr.fit_many(X, Y, score), X, Y, score)


@pytest.mark.slow
def test_on_few_rows_the_loss_is_near_the_linear_programs(rng):
    X = rng.normal(size=(20, P))
    Y = responses(rng, X, 40)
    fits = grr.fit_many(X, Y)
    excess = fits.loss - np.array([least_wilcoxon_loss(X, y) for y in Y.T])
    assert fits.converged.all() and np.all(excess < 0.1**2 * fits.tau / (2 * 20))


@pytest.mark.slow
def test_float32_and_a_gradient_under_jit(rng):
    X = design(rng).astype(np.float32)
    Y = responses(rng, X, 4).astype(np.float32)
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda Y: grr.fit_many(X, Y).coef[2, 1]))(Y)
    # Adding X c to a response adds c to its slopes, and to no other's.
    np.testing.assert_allclose(X.T @ gradient, np.outer([0, 1, 0], [0, 0, 1, 0]), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_y_sharded_by_response_is_not_gathered(rng, kind):
    X = design(rng)
    Y, mesh = responses(rng, X), jax.make_mesh((3,), ("responses",), (kind,))
    sharded = jax.device_put(Y, NamedSharding(mesh, PartitionSpec(None, "responses")))

    def both(Y):
        return grr.fit_many(X, Y).conf_int(), grr.rank_test(X, Y, 0).statistic

    program = jax.jit(both).lower(sharded).compile()
    chex.assert_trees_all_close(*jax.device_get((program(sharded), both(Y))), atol=1e-4)
    assert f"[{N},{K}]" not in program.as_text()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_responses(rng):
    X, k = design(rng), 200_000
    Y = jax.ShapeDtypeStruct((N, k), np.float64)
    program = jax.jit(lambda Y: grr.rank_test(X, Y, 0)).lower(Y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.05 * 8 * N * k


def assert_size(pvalues, level):
    """Chance fails a test of the right size once in 1,000."""
    assert np.isfinite(pvalues).all()
    assert np.sum(pvalues < level) <= stats.binom.isf(0.001, np.size(pvalues), level)


@pytest.mark.study
def test_the_size_on_counts_with_mostly_zeros_beside_a_confounder(rng):
    pvalues = []
    for _ in range(40):
        confounder = rng.normal(size=N)
        treated = rng.random(N) < stats.norm.cdf(confounder)
        Y = rng.poisson(np.exp(confounder - 2)[:, None], (N, K))
        pvalues.append(grr.rank_test(np.column_stack([treated, confounder]), Y, 0).pvalue)
    assert_size(np.array(pvalues), 0.05)


@pytest.mark.study
@pytest.mark.parametrize("treated", [15, 4])
def test_the_size_where_whole_groups_are_treated(rng, treated):
    groups = np.arange(N) // 10
    X = np.column_stack([groups < treated, rng.normal(size=N)])
    Y = rng.normal(size=(30, 2000))[groups] + rng.standard_t(3, (N, 2000))
    assert_size(grr.rank_test(X, Y, 0, groups=groups).pvalue, 0.05)
    if treated == 15:  # With 4 it has no power, as docs/many.md says.
        assert np.mean(grr.rank_test(X, Y + 3 * X[:, :1], 0, groups=groups).pvalue < 0.05) > 0.9

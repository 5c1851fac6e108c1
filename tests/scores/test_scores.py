import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import KEY, least_check_loss, profiled_check_loss, sample, standardised
from scipy import stats
from scipy.optimize import isotonic_regression

import grr_jax as grr
from grr_jax import scores, theory

U = np.arange(1, 42) / 42
MIXTURE = stats.Mixture([stats.Normal(mu=-1.5, sigma=0.1), stats.Normal(mu=1.5, sigma=0.1)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("score", "raw"),
    [
        (scores.wilcoxon(), U),
        (scores.sign(), np.sign(np.arange(41) - 20)),
        (scores.quantile(0.3), 0.3 - np.clip(41 * 0.3 - np.arange(41), 0, 1)),
        (scores.sinusoidal(), np.sin((2 * U - 1) * np.pi)),
        (scores.normal(), stats.norm.ppf(U)),
        (scores.from_function(lambda u: jnp.exp(3 * u)), np.exp(3 * U)),
        (scores.from_values(U**3), U**3),
        (scores.winsorize("normal", 0.1), stats.norm.ppf(np.clip(U, 0.1, 0.9))),
        (scores.trim("wilcoxon", 0.1), np.where(abs(U - 0.5) > 0.4, 0, U - 0.5)),
        (scores.monotone("sinusoidal"), isotonic_regression(np.sin((2 * U - 1) * np.pi)).x),
    ],
)
def test_values_follow_their_formulas(score, raw):
    np.testing.assert_allclose(score.values(41), standardised(raw), atol=1e-12)
    np.testing.assert_allclose(
        jax.jit(lambda s: s.values(41))(score), standardised(raw), atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "score",
    [
        scores.quantile(0.2),
        scores.sinusoidal(),
        scores.from_cqr([0.7, 0.2], [2, -0.5]),
        scores.winsorize("normal", 0.05),
        scores.trim(scores.quantile(0.3), 0.1),
        scores.monotone("sinusoidal"),
    ],
)
def test_phi_is_standardised_and_generates_the_values(score):
    phi = np.asarray(score((np.arange(4000) + 0.5) / 4000))
    np.testing.assert_allclose([phi.mean(), phi.std()], [0, 1], atol=1e-3)
    assert np.mean(np.abs(phi - score.values(4000))) < 2e-3


def test_different_scores_never_share_a_compiled_program():
    kinds = [scores.wilcoxon(), scores.sinusoidal(), scores.normal()]
    kinds += [scores.trim("sign", 0.1), scores.winsorize("sign", 0.1)]
    for first, second in itertools.combinations(map(jax.tree.structure, kinds), 2):
        assert first != second


def test_trimmed_ends_are_exactly_zero_for_a_lopsided_score():
    a = scores.trim(scores.from_function(lambda u: u**4), 0.2).values(49)
    assert not a[:9].any() and not a[-9:].any() and abs(a.sum()) < 1e-12


@pytest.mark.slow
def test_monotone_matches_scipy_on_rough_values(rng):
    for _ in range(10):
        a = rng.normal(size=200) + np.linspace(0, 3, 200)
        found = scores.monotone(scores.from_values(a)).values(200)
        np.testing.assert_allclose(found, standardised(isotonic_regression(a).x), atol=1e-10)


@pytest.mark.slow
def test_functions_that_jax_cannot_trace_and_that_hold_parameters(rng):
    np.testing.assert_allclose(
        scores.from_function(stats.norm.ppf).values(41), scores.normal().values(41), atol=1e-4
    )
    r = rng.normal(size=41)

    def loss(power):
        return grr.grr_loss(
            r, scores.from_function(jax.tree_util.Partial(lambda k, u: u**k, power))
        )

    np.testing.assert_allclose(jax.grad(loss)(2.0), (loss(2.0001) - loss(1.9999)) / 2e-4, rtol=1e-6)


def test_quantile_and_cqr_losses_are_profiled_check_losses(rng):
    taus, weights = [0.13, 0.5, 0.77], [1.0, -0.4, 2.0]
    ratios = [
        grr.grr_loss(r, scores.from_cqr(taus, weights))
        / np.dot(weights, [profiled_check_loss(r, tau) for tau in taus])
        for r in rng.standard_cauchy((5, 41))
    ]
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-10)
    np.testing.assert_allclose(
        scores.from_cqr([0.3], [5]).values(41), scores.quantile(0.3).values(41), atol=1e-12
    )


def test_cqr_fit_reaches_the_linear_programs_optimum(rng):
    (X, y), taus, weights = sample(rng), [0.101, 0.5, 0.85], [1.0, 3.0, 0.5]
    r = y - grr.fit(X, y, scores.from_cqr(taus, weights)).predict(X)
    reached = np.dot(weights, [profiled_check_loss(np.asarray(r), tau) for tau in taus])
    np.testing.assert_allclose(reached, least_check_loss(X, y, taus, weights), rtol=1e-8)


def test_to_cqr_inverts_from_cqr():
    taus, weights = scores.to_cqr("sinusoidal", 41)
    assert weights.min() < 0
    again = scores.from_cqr(taus, weights).values(41)
    np.testing.assert_allclose(again, scores.sinusoidal().values(41), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dist", "name"),
    [
        (stats.logistic(5, 3), "wilcoxon"),
        (stats.laplace(), "sign"),
        (stats.cauchy(), "sinusoidal"),
        (stats.norm(1000, 0.01), "normal"),
        (stats.Normal(), "normal"),
        (lambda x: 7 - jnp.log1p(x**2), "sinusoidal"),
        (lambda x: -((x - 1000) ** 2) * 1e4, "normal"),
        (lambda x: float(-abs(x)), "sign"),
    ],
)
def test_optimal_matches_the_closed_forms(dist, name):
    found, exact = scores.optimal(dist), getattr(scores, name)()
    np.testing.assert_allclose(found.values(500), exact.values(500), atol=1e-3)
    np.testing.assert_allclose(found(U[:20]), exact(U[:20]), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dist", [MIXTURE, lambda x: jax.nn.logsumexp(-50 * (x - jnp.array([-1.5, 1.5])) ** 2)]
)
def test_optimal_across_an_empty_gap_is_normal_scores_in_each_mode(dist):
    score = scores.optimal(dist)
    np.testing.assert_allclose(score(U / 2), stats.norm.ppf(U), atol=1e-3)
    np.testing.assert_allclose(score(0.5 + U / 2), stats.norm.ppf(U), atol=1e-3)
    expected = [
        np.mean(score(stats.beta(i, 1802 - i).ppf(np.arange(1, 500) / 500))) for i in (885, 901)
    ]
    np.testing.assert_allclose(score.values(1801)[np.array([884, 900])], expected, atol=0.2)


def test_optimal_for_a_jumping_density_rests_on_the_extremes():
    np.testing.assert_allclose(
        scores.optimal(stats.uniform()).values(8), [-2, *[0] * 6, 2], atol=1e-6
    )
    np.testing.assert_allclose(scores.optimal(stats.expon()).values(5), [-2, *[0.5] * 4], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dist", [stats.cauchy(), stats.norm(), stats.gumbel_r(), stats.t(3)])
def test_estimate_approaches_the_optimal_score(rng, dist):
    score = scores.estimate(dist.rvs(size=20_000, random_state=rng))
    assert theory.relative_efficiency(score, dist, "mle") > 0.95


@pytest.mark.slow
def test_estimate_ignores_units_and_masked_values_and_can_be_monotone(rng):
    r = rng.standard_cauchy(2000)
    plain = scores.estimate(r)
    np.testing.assert_allclose(scores.estimate(1e6 * r + 3e7)(U), plain(U), atol=1e-6)
    padded = np.append(r, np.full(30, np.nan))
    np.testing.assert_allclose(
        scores.estimate(padded, where=~np.isnan(padded))(U), plain(U), atol=0.01
    )
    assert theory.is_convex(scores.estimate(r, monotone=True)) and not theory.is_convex(plain)
    with pytest.warns(RuntimeWarning, match="too few"):
        np.testing.assert_allclose(scores.estimate(r[:41]).values(41), standardised(U), atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scores.quantile(1.0), r"level tau must lie in \(0, 1\)"),
        (lambda: scores.from_values([2, 2, 2]), "constant"),
        (lambda: scores.from_values([1, np.nan]), "NaN"),
        (lambda: scores.from_function(lambda u: 0.1), "constant"),
        (lambda: scores.from_cqr([0.5, 0.5], [1, -1]), "constant"),
        (lambda: scores.from_cqr([0.0], [1]), "must lie in"),
        (lambda: scores.trim("sign", 0.5), "eps must lie in"),
        (lambda: scores.winsorize(scores.quantile(0.05), 0.1), "constant"),
        (lambda: scores.monotone(scores.from_function(lambda u: -u)), "constant"),
        (lambda: scores.optimal(stats.poisson(3)), "continuous"),
        (lambda: scores.optimal(stats.norm.pdf), "does not integrate"),
        (lambda: scores.optimal(stats.norm(0, -1)), "nowhere finite"),
        (lambda: scores.estimate([1.0, np.nan, 2.0]), "NaN"),
    ],
)
def test_bad_scores_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_bad_scores_give_nan_under_jit():
    r = jax.random.normal(KEY, (9,))
    assert np.isnan(jax.jit(lambda t: grr.grr_loss(r, scores.quantile(t)))(1.5))
    assert np.isnan(jax.jit(lambda a: grr.grr_loss(r, scores.from_values(a)))(jnp.full(9, 0.1)))

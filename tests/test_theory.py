import numpy as np
import pytest
from scipy import stats

from grr_jax import scores, theory


@pytest.mark.parametrize(
    ("score", "dist", "reference", "expected"),
    [
        ("wilcoxon", stats.norm(), "least_squares", 3 / np.pi),
        ("wilcoxon", lambda x: -(x**2), "least_squares", 3 / np.pi),
        ("wilcoxon", stats.uniform(), "least_squares", 1),
        ("wilcoxon", stats.laplace(), "least_squares", 1.5),
        ("wilcoxon", stats.cauchy(), "least_squares", np.inf),
        ("wilcoxon", stats.cauchy(), "mle", 6 / np.pi**2),
        ("sign", stats.norm(), "wilcoxon", 2 / 3),
        ("normal", stats.norm(3, 2), "mle", 1),
    ],
)
def test_known_efficiencies(score, dist, reference, expected):
    assert theory.relative_efficiency(score, dist, reference) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("dist", "expected"),
    [
        (stats.t(3), 2 / 3),
        (stats.logistic(), 1 / 3),
        (stats.gamma(5), 1 / 3),
        (stats.expon(), np.inf),
    ],
)
def test_fisher_information(dist, expected):
    assert theory.fisher_information(dist) == pytest.approx(expected, rel=1e-4)


def test_quantile_variance_and_influence():
    dist, score = stats.gumbel_r(), scores.quantile(0.2)
    density = dist.pdf(dist.ppf(0.2))
    assert theory.c_H(score, dist) == pytest.approx(density / 0.4, rel=1e-4)
    assert theory.asymptotic_variance(score, dist) == pytest.approx(0.16 / density**2, rel=1e-4)
    found = theory.influence(score, dist, [-3.0, 9.0], [1.0, 4.0], np.diag([1.0, 2.0]))
    np.testing.assert_allclose(found, np.outer([-0.8, 0.2], [1, 2]) / density, rtol=1e-4)


def test_cqr_variance_follows_its_formula_and_tends_to_the_grr_variance():
    taus, w, dist = np.array([0.6, 0.1, 0.9]), np.array([2.0, 1.0, -0.3]), stats.cauchy()
    kernel = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    exact = w @ kernel @ w / (w @ dist.pdf(dist.ppf(taus))) ** 2
    assert theory.cqr_variance(taus, w, dist) == pytest.approx(exact, rel=1e-4)
    gaps = [theory.cqr_variance(*scores.to_cqr("sinusoidal", K), dist) - 2 for K in (5, 20, 500)]
    assert gaps[0] > gaps[1] > 1e-3 > abs(gaps[2])


def test_breakdown_points():
    cases = ["sign", "wilcoxon", scores.quantile(0.8), scores.trim("normal", 0.1)]
    assert [theory.breakdown_point(score) for score in cases] == [0.5, 0, 0.2, 0.1]

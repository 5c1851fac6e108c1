import numpy as np
import pytest
from oracles import KEY, least_check_loss, least_wilcoxon_loss, standardised

import grr_jax as grr


@pytest.mark.parametrize("penalty", [0.3, 0.1])
def test_penalised_optimum_matches_a_linear_program(rng, penalty):
    X = rng.normal(size=(40, 90)) * rng.lognormal(size=90)
    y, weights = X[:, :3].sum(axis=1) + rng.standard_cauchy(40), penalty * X.std(axis=0)
    exact = {
        "wilcoxon": least_wilcoxon_loss(X, y, weights),
        "sign": least_check_loss(X, y, [0.5], [2], weights),
    }
    for score, optimum in exact.items():
        fit = grr.fit_sparse(KEY, X, y, score, penalty=penalty, debias=False)
        reached = grr.grr_loss(y - fit.predict(X), score) + weights @ np.abs(fit.coef)
        assert fit.converged and np.count_nonzero(fit.coef) < 40
        assert reached == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("score", ["wilcoxon", "sinusoidal"])
def test_finds_five_of_a_thousand_without_shrinking_them(rng, score):
    false = 0
    for _ in range(5):
        X = rng.normal(size=(400, 1000))
        y = 2 * X[:, 100:105].sum(axis=1) + rng.standard_cauchy(400)
        fit = grr.fit_sparse(KEY, X, y, score)
        assert fit.converged and np.abs(fit.coef[100:105] - 2).max() < 0.5
        false += np.count_nonzero(fit.coef) - 5
    assert false <= 5

    a, Z = np.asarray(fit.score.values(400)), np.apply_along_axis(standardised, 0, X)
    largest = np.abs(rng.permuted(np.tile(a, (3000, 1)), axis=1) @ Z).max(axis=1) / 400
    assert fit.penalty == pytest.approx(1.01 * np.quantile(largest, 0.9), rel=0.03)


@pytest.mark.slow
def test_a_selected_model_refuses_inference(rng):
    X = rng.normal(size=(60, 8))
    y = 3 * X[:, 0] + rng.normal(size=60)
    fit = grr.fit_sparse(KEY, X, y)
    np.testing.assert_allclose(fit.loss, least_wilcoxon_loss(X[:, np.flatnonzero(fit.coef)], y))
    for call in (lambda: fit.std_error, fit.conf_int, lambda: grr.bootstrap(KEY, fit, X, y)):
        with pytest.raises(ValueError, match="selected"):
            call()
    with pytest.raises(ValueError, match="penalty must lie"):
        grr.fit_sparse(KEY, X, y, penalty=-1)
    X[:, 5] = 1
    with pytest.raises(ValueError, match="column 5 is constant"):
        grr.fit_sparse(KEY, X, y)


@pytest.mark.slow
def test_cross_validation_predicts_where_the_default_finds_too_few(rng):
    X, beta = rng.normal(size=(100, 200)), np.arange(200) < 15
    y = X @ beta + rng.standard_t(3, 100)
    y[0] = 1e12
    chosen, default = (grr.fit_sparse(KEY, X, y, penalty=penalty) for penalty in ("cv", "auto"))
    errors = [np.sum((fit.coef - beta) ** 2) for fit in (chosen, default)]
    assert chosen.converged and chosen.penalty < default.penalty and errors[0] < errors[1] / 2
    with pytest.raises(ValueError, match="'auto', 'cv' or a number"):
        grr.fit_sparse(KEY, X, y, penalty="best")
    with pytest.raises(ValueError, match="each of 5 folds"):
        grr.fit_sparse(KEY, X[:4], y[:4], penalty="cv")

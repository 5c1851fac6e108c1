import jax
import numpy as np
import pytest
from oracles import N, check_loss, least_check_loss, sample

import grr_jax as grr

TAUS = [0.1, 0.5, 0.9]


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_each_row_is_the_single_fit_and_predictions_never_cross(rng, weighted):
    X, y = sample(rng)
    rows = {"where": rng.random(N) < 0.9, "weights": rng.random(N) if weighted else None}
    found = grr.fit_quantiles(X, y, TAUS, **rows)
    singles = [grr.fit(X, y, grr.scores.quantile(tau), **rows) for tau in TAUS]
    np.testing.assert_allclose(found.coef, [fit.coef for fit in singles], atol=1e-6)
    lines = np.column_stack([fit.predict(100 * X) for fit in singles])
    assert found.converged.all() and np.any(np.diff(lines) < 0)
    np.testing.assert_allclose(found.predict(100 * X), np.sort(lines), atol=1e-3)


@pytest.mark.slow
def test_under_jit_and_vmap_bad_quantiles_give_nan(rng):
    X, y = sample(rng)
    taus = np.array([TAUS, TAUS[::-1], [0.1, 0.5, 1.5]])
    found = jax.jit(jax.vmap(lambda taus: grr.fit_quantiles(X, y, taus)))(taus)
    np.testing.assert_allclose(
        found.predict(X)[0], grr.fit_quantiles(X, y, TAUS).predict(X), atol=1e-5
    )
    assert np.isnan(found.coef[1:]).all() and not found.converged[1:].any()


@pytest.mark.parametrize(
    ("taus", "message"), [([0.5, 0.2], "increase"), ([0, 0.5], "lie in"), ([], "a list")]
)
def test_bad_quantiles(rng, taus, message):
    with pytest.raises(ValueError, match=message):
        grr.fit_quantiles(*sample(rng), taus)


@pytest.mark.slow
def test_absorbed_effects_reach_the_check_loss_of_their_dummies(rng):
    labels = np.column_stack([np.arange(N) % 6, rng.integers(0, 3, N)])
    X, y = sample(rng, rng.standard_t(3, N) + 5 * labels[:, 0])
    found = grr.fit_quantiles(X, y, TAUS, absorb=labels)
    residuals = y - found.intercept[:, None] - found.coef @ X.T - found.effects.sum(axis=2)
    dummies = np.hstack([column[:, None] == np.unique(column)[1:] for column in labels.T])
    for tau, e in zip(TAUS, residuals, strict=True):
        least = least_check_loss(np.hstack([X, dummies]), y, [tau], [1])
        assert check_loss(e, tau) == pytest.approx(least, rel=1e-4)
    assert found.converged.all()
    with pytest.raises(ValueError, match="have absorbed effects"):
        found.predict(X)
    with pytest.raises(ValueError, match="column 3 does not vary within"):
        grr.fit_quantiles(np.column_stack([X, labels[:, 0]]), y, TAUS, absorb=labels)

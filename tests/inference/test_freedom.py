"""Degrees of freedom and leverage, against their definitions by n-by-n matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from grr_jax._calls.correlations import clustered_by
from grr_jax._calls.data import take_data
from grr_jax._calls.fit import estimated
from grr_jax._calls.linearisation import linearisation
from grr_jax._core.correlation import Independent
from grr_jax._core.freedom import DegreesOfFreedom
from grr_jax._core.hat import EffectsLeverage


def linearised(X, weights=None, factors=()):
    """Degrees of freedom do not depend on the response."""
    y = np.random.default_rng(1).normal(size=len(X))
    data = take_data(X, y, None, weights, absorb=np.column_stack(factors) if factors else None)
    return linearisation(data, estimated(data, "wilcoxon")).on_host


def freedom_of(fit, groups=None):
    correlation = Independent() if groups is None else clustered_by(groups[:, None])
    return DegreesOfFreedom(fit, correlation)


def by_definition(X, groups, R, weights=None):
    """Pustejovsky and Tipton's, for weighted least squares on noise of one variance."""
    X = np.column_stack([np.ones(len(X)), X])
    weighted = X.T * (1 if weights is None else weights)
    estimator = np.linalg.pinv(weighted @ X, rtol=1e-11) @ weighted
    residual, P = np.eye(len(X)) - X @ estimator, []
    for rows in (groups == g for g in np.unique(groups)):
        values, vectors = np.linalg.eigh(residual[rows] @ residual[rows].T)
        root = vectors * (values > 1e-9) / np.sqrt(np.maximum(values, 1e-9)) @ vectors.T
        P.append(residual[rows].T @ root @ (R @ estimator)[:, rows].T)
    P = np.array(P) @ np.linalg.inv(np.linalg.cholesky(sum(p.T @ p for p in P))).T
    W = np.einsum("gis,hit->ghst", P, P)
    total = np.sum(np.einsum("ghst,ghts->gh", W, W) + np.einsum("ghss->gh", W) ** 2)
    return len(R) * (len(R) + 1) / total


def dummies(factors, n):
    return np.hstack([np.zeros((n, 0)), *(np.eye(own.max() + 1)[own][:, 1:] for own in factors)])


def within(X, factors, weights):
    D = np.column_stack([np.ones(len(X)), dummies(factors, len(X))])
    root = np.sqrt(weights)[:, None]
    return X - D @ np.linalg.lstsq(root * D, root * X)[0]


def panel(rng, units=12, times=7):
    """Unbalanced, with every unit and every time present."""
    unit, time = np.divmod(np.arange(units * times), times)
    kept = (rng.random(len(unit)) < 0.8) | (unit < 2) | (time < 2)
    return unit[kept], time[kept]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "own", "rtol"), [(12, False, 1e-7), (12, True, 1e-7), (300, False, 0.02)]
)
def test_they_are_those_of_the_definition(rng, count, own, rtol):
    groups = np.repeat(np.arange(count), rng.integers(2, 12 if count < 99 else 4, count))
    X = rng.lognormal(size=(len(groups), 3)) * np.column_stack(
        [groups >= 0, groups < 3, groups % 2]
    )
    X = np.column_stack([X, dummies([groups] * own, len(X))])
    found, R = freedom_of(linearised(X), groups), np.eye(X.shape[1] + 1)[1:]
    contrasts = np.vstack([R[:3], R[0] - 2 * R[2]])
    np.testing.assert_allclose(
        found.each(contrasts), [by_definition(X, groups, r[None]) for r in contrasts], rtol
    )
    assert found.together(R[:3]) == pytest.approx(by_definition(X, groups, R[:3]), rel=rtol)
    assert found.n_dummies == count * own and np.isnan(found.together(R)) == own


@pytest.mark.slow
@pytest.mark.parametrize("absorbed", ["", "unit", "time", "unit time"])
@pytest.mark.parametrize("grouped", ["row", "unit", "time"])
@pytest.mark.parametrize("weighted", ["not", "by group", "by row"])
def test_under_any_weights_groups_and_absorbed_factors(rng, weighted, grouped, absorbed):
    unit, time = panel(rng)
    n = len(unit)
    codes = {"unit": unit, "time": time, "row": np.arange(n)}
    groups, factors = codes[grouped], [codes[name] for name in absorbed.split()]
    drawn = rng.lognormal(size=n)
    weights = {"not": np.ones(n), "by group": drawn[groups], "by row": drawn}[weighted]
    X, own = rng.normal(size=(n, 2)), None if grouped == "row" else groups
    whole = np.column_stack([X, dummies(factors, n)])
    R = np.eye(whole.shape[1] + 1)[1:3]

    def of(freedom, R):
        return [*freedom.each(R), freedom.together(R)]

    found = of(freedom_of(linearised(X, weights, factors), own), R[:, :3])
    # Where weights vary within a group that has an effect, that effect is taken out first.
    effect_first = weighted == "by row" and grouped in absorbed
    expected = of(freedom_of(linearised(whole, weights), own), R)
    np.testing.assert_allclose(found, expected, rtol=0.05 if effect_first else 1e-6)
    if not effect_first:
        dense = [by_definition(whole, groups, r, weights) for r in (R[:1], R[1:], R)]
        np.testing.assert_allclose(found, np.minimum(dense, groups.max()), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("absorbed", ["time", "unit time"])
@pytest.mark.parametrize("units", [3, 20])
def test_one_treated_unit_has_none_and_one_heavy_unit_has_few(rng, units, absorbed):
    unit, time = panel(rng, units)
    factors = [{"unit": unit, "time": time}[name] for name in absorbed.split()]
    weights = np.where(unit == 1, 12.0, 1)
    X = np.column_stack([(unit == 0) & (time > 3), rng.normal(size=len(unit))])
    found = freedom_of(linearised(X, weights, factors), unit)
    law, x = found.each(np.eye(3)[1:])
    assert np.isnan(law) and 1 <= x < 5


def test_the_effects_leverage_is_that_of_their_dummies(rng):
    factors = [*panel(rng)]
    factors.append(rng.integers(0, 3, len(factors[0])))
    codes, n = np.column_stack(factors), len(factors[0])
    weights = rng.lognormal(size=n)
    weights /= weights.mean()
    new = np.column_stack([rng.permutation(own) for own in factors])
    D, d = (np.column_stack([np.ones(n), dummies(own.T, n)]) for own in (codes, new))
    expected = np.sum(d @ np.linalg.inv(D.T * weights @ D) * d, axis=1) - 1 / n
    np.testing.assert_allclose(EffectsLeverage(codes, weights).at(new), expected)


def test_one_treated_unit_is_found_alone_though_the_effects_were_taken_out_roughly(rng):
    unit, time = panel(rng)
    treated = ((unit == 0) & (time > 3))[:, None] * 1.0
    left_in = 1e-4 * rng.normal(size=time.max() + 1)[time, None]
    left_in = within(left_in, [unit], np.ones(len(unit)))
    fit = linearised(treated, None, [unit, time])
    for sign in (1, -1):
        rough = replace(fit, Z=replace(fit.Z, values=fit.Z.values + sign * left_in))
        assert np.isnan(freedom_of(rough, unit).each(np.eye(2)[1:])).all()


@pytest.mark.slow
def test_light_groups_leave_every_contrast_ample_degrees_of_freedom(rng):
    groups = np.arange(4000) // 4
    X = rng.normal(size=(4000, 2))
    X[:, 0] = groups < 80  # Each of those has a leverage of over 1 / 80, and 1 / 50 is light.
    freedom = freedom_of(linearised(X), groups)
    assert freedom.are_ample and freedom.each(np.eye(3)).min() > 20
    X[:, 0] = groups < 5
    assert not freedom_of(linearised(X), groups).are_ample


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 8, 30])
def test_leaving_out_crossed_effects_barely_moves_an_interval(rng, monkeypatch, size):
    groups, years = np.arange(6000) // size, rng.integers(12, size=6000)
    fit = linearised(rng.uniform(size=(6000, 2)), None, [years])
    exact = freedom_of(fit, groups).each(np.eye(3))
    monkeypatch.setattr("grr_jax._core.hat._MOST_DUMMIES", 0)
    spared = freedom_of(fit, groups).each(np.eye(3))
    np.testing.assert_allclose(stats.t.ppf(0.975, spared), stats.t.ppf(0.975, exact), rtol=1e-4)

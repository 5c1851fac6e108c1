"""The shortcuts that finish wide and long problems."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import check_loss
from scipy import sparse, stats
from scipy.optimize import linprog

import grr_jax as grr
from grr_jax._core.loss import scoring_of
from grr_jax.solvers._smoothing import smoothed


def least_check_loss(X, y, tau, weights):
    """By the dual, as in `oracles`, but sparse."""
    design = sparse.csr_array(np.column_stack([np.ones(len(y)), X]).T)
    bounds = np.outer(weights, [tau - 1, tau]) / weights.sum()
    return -linprog(-y, A_eq=design, b_eq=np.zeros(design.shape[0]), bounds=bounds).fun


def panel(rng, groups=120, size=8):
    """A dummy for each group, whose noise has a scale of its own."""
    member = np.repeat(np.arange(groups), size)
    X = np.column_stack([rng.normal(size=(len(member), 3)), np.eye(groups)[member, 1:]])
    noise = rng.lognormal(0, 1, groups)[member] * rng.standard_t(3, len(member))
    return X, X @ rng.normal(size=X.shape[1]) + noise


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "rounded", "weighted", "huge outliers"])
def test_many_categories_reach_the_linear_programs_optimum_in_few_steps(rng, kind):
    X, y = panel(rng)
    y, weights = y.round() if kind == "rounded" else y, np.ones(len(y))
    weights = rng.uniform(0.1, 3, len(y)) if kind == "weighted" else weights
    spoiled = np.where((np.arange(len(y)) % 97 == 0) & (kind == "huge outliers"), 1, 0)
    for tau in (0.5, 0.8):
        given = weights if kind == "weighted" else None
        fit = grr.fit(X, y + 1e10 * spoiled, grr.scores.quantile(tau), weights=given)
        # A quantile fit does not move when a row above it goes further up.
        e = np.asarray(y + 1e3 * spoiled - fit.predict(X))
        reached = np.average(e * (tau - (e < 0)), weights=weights)
        assert fit.converged and fit.n_iter < 600
        assert reached == pytest.approx(
            least_check_loss(X, y + 1e3 * spoiled, tau, weights), rel=1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize("digits", [8, 0])
def test_wilcoxon_agrees_with_the_r_algorithm_alone(rng, monkeypatch, digits):
    X, y = panel(rng)
    fit = grr.fit(X, y := y.round(digits))
    monkeypatch.setattr("grr_jax.solvers._two_stages.shortcut_for", lambda *_: None)
    with jax.numpy_rank_promotion("raise"):  # A setting of its own gets it a program of its own.
        slow = jax.jit(grr.fit)(X, y)
    assert fit.converged and slow.converged and fit.n_iter < slow.n_iter / 4
    assert fit.loss == pytest.approx(float(slow.loss), rel=1e-8)
    assert np.max(np.abs(fit.coef - slow.coef)[:3] / fit.std_error[:3]) < 0.01


def test_smoothed_scores_are_those_of_rows_spread_over_their_windows(rng):
    e, weights = rng.normal(size=20).round(1), rng.uniform(0.2, 2, 20)
    scoring = scoring_of(grr.scores.wilcoxon(), 20, e).weighted(weights)
    # The difference of two windows' uniform noises has a triangular law.
    below = stats.triang.cdf(e[:, None] - e, 0.5, -0.6, 1.2) @ weights / weights.sum()
    expected = weights / weights.mean() * (below - 0.5) * np.sqrt(12 * 20**2 / (20**2 - 1))
    np.testing.assert_allclose(jax.jit(smoothed)(e, scoring, 0.3).scores, expected, atol=1e-12)


@pytest.mark.slow
def test_the_wage_panel(shared):
    frame = pd.read_csv(shared / "wagepan.csv")
    dummies = [pd.get_dummies(frame[name], drop_first=True) for name in ("year", "nr")]
    X, y = (
        np.column_stack([frame[["expersq", "married", "union"]], *dummies]),
        frame.lwage.to_numpy(),
    )
    X = X.astype(float)
    wilcoxon, sign = grr.fit(X, y), grr.fit(X, y, "sign")
    assert wilcoxon.converged and sign.converged and max(wilcoxon.n_iter, sign.n_iter) < 400
    reached = check_loss(np.asarray(y - sign.predict(X)), 0.5)
    assert reached == pytest.approx(least_check_loss(X, y, 0.5, np.ones(len(y))), rel=1e-8)


@pytest.mark.slow
def test_a_wide_quantile_is_exact_on_thinned_rows(rng, monkeypatch):
    monkeypatch.setattr("grr_jax.solvers._interior.LONG", 0)
    monkeypatch.setattr("grr_jax.solvers._interior._ROWS_PER_COLUMN", 40)
    level, x = rng.choice(40, 7000, p=np.arange(2, 42) / 860), rng.exponential(size=7000)
    X = np.column_stack([x, np.eye(40)[level, 1:]])
    y = np.round(20 * (1 + x) * rng.lognormal(size=7000))
    fit = jax.jit(lambda X, y: grr.fit(X, y, grr.scores.quantile(0.9)))(X, y)
    reached = check_loss(np.asarray(y - fit.predict(X)), 0.9)
    assert fit.converged and fit.n_iter < fit.stage_one_steps + 40
    assert reached == pytest.approx(least_check_loss(X, y, 0.9, np.ones(7000)), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "heavy columns", "tied"])
def test_a_quantile_of_long_data_is_screened_exactly(rng, kind):
    n = 70_000
    x = rng.standard_t(1.5, n) if kind == "heavy columns" else rng.integers(0, 5, n) * 1.0
    y = 2 * x + rng.normal(size=n) * (1 + np.abs(x))
    y = y.round() if kind == "tied" else y
    fit = grr.fit(x, y, grr.scores.quantile(0.7))

    def profiled(slope):
        e = y - slope * x
        return check_loss(e - np.quantile(e, 0.7, method="inverted_cdf"), 0.7)

    # Neither way does the loss fall faster than it would at 0.05 standard errors from its minimum.
    slope, step, pull = float(fit.coef[0]), 1e-4, 0.05 * x.std() * np.sqrt(0.7 * 0.3 / n)
    falls = [(profiled(slope) - profiled(slope + s)) / step for s in (-step, step)]
    assert fit.converged and max(falls) < pull

"""The seam between the kinds of fit and the kinds of error."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import KEY, N, sample
from scipy.optimize import linprog

import grr_jax as grr
from grr_jax._calls.correlations import clustered_by
from grr_jax._calls.data import data_program, take_data
from grr_jax._calls.diagnosis import vetted
from grr_jax._calls.fit_result import as_fit
from grr_jax._calls.labels import labels_of
from grr_jax._core.conclusion import conclude
from grr_jax._core.correlation import Independent, Serial
from grr_jax._core.problem import linear_problem
from grr_jax.solvers._loop import new_log
from grr_jax.solvers._solver import Outcome

ROWS = np.arange(N)
KINDS = [{}, {"groups": ROWS // 6}, {"groups": np.c_[ROWS // 6, ROWS % 30]}, {"lags": 3}]


@data_program
def _fit_at(data, score, coef):
    problem = linear_problem(data)
    theta = problem.design.to_theta(coef)
    outcome = Outcome(theta, jnp.bool(True), new_log(theta.dtype), jnp.int32(0), jnp.bool(False))
    return conclude(problem, score, outcome)


def median_by_linear_program(X, y):
    """A whole new kind of fit: it finds its slopes in its own way, and says nothing of errors."""
    design = np.column_stack([np.ones(len(y)), X])
    dual = linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1))
    data, score = take_data(X, y), grr.scores.sign()
    found = data.run(_fit_at, score, data.by_column(-dual.eqlin.marginals[1:]))
    return as_fit(vetted(data, found, score), data)


@pytest.mark.slow
def test_a_new_kind_of_fit_has_every_kind_of_error(rng):
    X, y = sample(rng)
    new, usual = median_by_linear_program(X, y), grr.fit(X, y, "sign")
    for kind in KINDS:
        found, expected = (grr.robust_cov(fit, X, y, **kind) for fit in (new, usual))
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-8)
    found, expected = (grr.bootstrap(KEY, fit, X, y).std_error for fit in (new, usual))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_each_correlation_sums_the_pairs_of_rows_that_it_allows(rng):
    """The meat is g'Kg, for the matrix K of which rows may be correlated."""
    n, lags = 60, 3
    terms = rng.normal(size=(n, 3))
    terms += rng.normal(size=(12, 3))[np.arange(n) // 5]
    first, second = np.arange(n) // 5, rng.integers(0, 6, n)
    same_first, same_second = (codes[:, None] == codes for codes in (first, second))
    bartlett = np.maximum(1 - np.abs(first[:, None] - first) / (lags + 1), 0)
    rows = SimpleNamespace(
        products=lambda: terms.T @ terms,
        totals=lambda groups: jnp.zeros((groups.size, 3)).at[groups.codes].add(terms),
    )
    cases = [
        (Independent(), np.eye(n), 1),
        (clustered_by(first[:, None]), same_first, 1),
        (Serial(labels_of(first), np.int32(lags)), bartlett, 1 - lags / 12),
    ]
    for correlation, allowed, left_by_the_fit in cases:
        expected = terms.T @ allowed @ terms
        np.testing.assert_allclose(jax.jit(lambda c: c.meat(rows))(correlation), expected)
        assert correlation.share_left(np.float64) == pytest.approx(left_by_the_fit)
    values, vectors = np.linalg.eigh(terms.T @ (same_first | same_second) @ terms)
    two_way = jax.jit(lambda c: c.meat(rows))(clustered_by(np.c_[first, second]))
    np.testing.assert_allclose(two_way, vectors * np.maximum(values, 0) @ vectors.T)


def test_lags_over_a_single_time_are_refused(rng):
    X, y = sample(rng)
    with pytest.raises(ValueError, match="same time"):
        grr.robust_cov(grr.fit(X, y), X, y, lags=0, time=np.ones(N))
